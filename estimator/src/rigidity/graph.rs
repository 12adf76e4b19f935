//! Who hears whom, and the generic tests on it.

use chronoloc_api::Rank;

use super::{MAX_LINKS, global, joint, pebble::Game, structure::Structure};
use crate::{Error, MAX_NODES, groups::Groups};

/// Two nodes by number. In a one-way link the sender is first.
pub type Link = [usize; 2];

/// The space that nodes are placed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dimensions {
    /// A plane.
    Two = 2,
    /// Space.
    Three = 3,
}

impl Dimensions {
    /// 2 or 3.
    pub fn count(self) -> usize {
        self as usize
    }

    /// The distance rank of a rigid graph, which is also the fewest two-way links that one has.
    pub fn least_links(self, nodes: usize) -> usize {
        let d = self.count();
        if nodes <= d {
            nodes * nodes.saturating_sub(1) / 2
        } else {
            d * nodes - d * (d + 1) / 2
        }
    }

    /// The joint rank of a rigid graph, which is also the fewest directed links that one has:
    /// (d + 2)n − d(d + 1)/2 − 2 from d nodes on.
    pub fn least_directed_links(self, nodes: usize) -> usize {
        self.least_links(nodes) + clock_needed(nodes)
    }
}

impl TryFrom<usize> for Dimensions {
    type Error = Error;

    fn try_from(count: usize) -> Result<Self, Error> {
        match count {
            2 => Ok(Self::Two),
            3 => Ok(Self::Three),
            _ => Err(Error::Invalid(format!(
                "dimensions must be 2 or 3, not {count}"
            ))),
        }
    }
}

pub(super) fn clock_needed(nodes: usize) -> usize {
    2 * nodes.saturating_sub(1)
}

/// Nodes numbered from 0, with two-way and one-way links. Only the joint rank counts the latter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Graph {
    /// By two-way links, sorted.
    pub(super) neighbours: Vec<Vec<usize>>,
    pub(super) one_way: Vec<Link>,
}

impl Graph {
    /// Repeated links count once, and opposite one-way links make a two-way link.
    ///
    /// # Errors
    /// A self-link, an unknown node, or more than [`MAX_NODES`] nodes or [`MAX_LINKS`] links.
    pub fn new(nodes: usize, links: &[Link], one_way_links: &[Link]) -> Result<Self, Error> {
        let too_many = |count, what, limit| {
            Err(Error::TooLarge(format!(
                "{count} {what} are over the limit of {limit}"
            )))
        };
        if nodes > MAX_NODES {
            return too_many(nodes, "nodes", MAX_NODES);
        }
        if let Some([a, b]) = links
            .iter()
            .chain(one_way_links)
            .find(|&&[a, b]| a == b || a.max(b) >= nodes)
        {
            return Err(Error::Invalid(format!(
                "the link {a}–{b} does not join two of {nodes} nodes"
            )));
        }
        let mut one_way = one_way_links.to_vec();
        one_way.sort_unstable();
        one_way.dedup();
        let answered = one_way
            .iter()
            .filter(|&&[a, b]| one_way.binary_search(&[b, a]).is_ok());
        let mut graph = Self::two_way(nodes, links.iter().chain(answered).copied());
        one_way.retain(|&[a, b]| !graph.has_link([a, b]));
        graph.one_way = one_way;
        let count = graph.link_count() + graph.one_way.len();
        if count > MAX_LINKS {
            return too_many(count, "links", MAX_LINKS);
        }
        Ok(graph)
    }

    /// The graph in which all hear all.
    ///
    /// # Errors
    /// If it is too large.
    pub fn complete(nodes: usize) -> Result<Self, Error> {
        let pairs: Vec<Link> = (0..nodes.min(MAX_NODES))
            .flat_map(|b| (0..b).map(move |a| [a, b]))
            .collect();
        Self::new(nodes, &pairs, &[])
    }

    pub(super) fn two_way(nodes: usize, links: impl IntoIterator<Item = Link>) -> Self {
        let mut neighbours = vec![Vec::new(); nodes];
        for [a, b] in links {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        for own in &mut neighbours {
            own.sort_unstable();
            own.dedup();
        }
        Self {
            neighbours,
            one_way: Vec::new(),
        }
    }

    /// How many nodes it has.
    pub fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    /// The two-way links in order, each with its lower node first.
    pub fn links(&self) -> impl Iterator<Item = Link> + '_ {
        let lists = self.neighbours.iter().enumerate();
        lists.flat_map(|(a, own)| own.iter().filter(move |&&b| a < b).map(move |&b| [a, b]))
    }

    /// Both ways of each two-way link, then the one-way links.
    pub fn directed_links(&self) -> impl Iterator<Item = Link> + '_ {
        self.links()
            .flat_map(|[a, b]| [[a, b], [b, a]])
            .chain(self.one_way.iter().copied())
    }

    /// The rank of the clock rigidity matrix. It equals that of the (2, 2) pebble game.
    pub fn clock_rank(&self) -> Rank {
        Rank::new(Game::play(self, 2).rank, clock_needed(self.nodes()))
    }

    /// Whether there are two spanning trees with no link in common, which is clock rigidity.
    pub fn has_two_spanning_trees(&self) -> bool {
        self.clock_rank().rigid
    }

    /// Whether there is a spanning Laman graph and one more link, which is joint rigidity in 2D.
    /// It implies clock rigidity, but is not needed for it.
    pub fn is_laman_plus_one(&self) -> bool {
        let needed = Dimensions::Two.least_links(self.nodes());
        self.link_count() > needed && Game::play(self, 3).rank == needed
    }

    /// The rank of the distance rigidity matrix. In 2D it is also that of the bearing matrix.
    ///
    /// # Errors
    /// This and the tests below fail if a large graph has neither cliques nor narrow cuts, so that
    /// its matrix would take minutes.
    pub fn distance_rank(&self, dimensions: Dimensions) -> Result<Rank, Error> {
        Ok(Rank::new(
            Structure::of(self, dimensions)?.rank,
            dimensions.least_links(self.nodes()),
        ))
    }

    /// The rank of the joint rigidity matrix, for one broadcast round.
    ///
    /// # Errors
    /// As [`Self::distance_rank`].
    pub fn joint_rank(&self, dimensions: Dimensions) -> Result<Rank, Error> {
        let structure = Structure::of(self, dimensions)?;
        Ok(joint::Joint::of(self, dimensions, &structure, self.clock_rank().rank)?.rank)
    }

    /// The largest sets of nodes that move as one, largest first. A lone link is one too.
    ///
    /// # Errors
    /// As [`Self::distance_rank`].
    pub fn rigid_components(&self, dimensions: Dimensions) -> Result<Vec<Vec<usize>>, Error> {
        Ok(Structure::of(self, dimensions)?.components)
    }

    /// The links that can each be lost with no loss of distance rank.
    ///
    /// # Errors
    /// As [`Self::distance_rank`].
    pub fn redundant_links(&self, dimensions: Dimensions) -> Result<Vec<Link>, Error> {
        let critical = Structure::of(self, dimensions)?.critical;
        Ok(self
            .links()
            .filter(|link| critical.binary_search(link).is_err())
            .collect())
    }

    /// Whether the ranges allow one layout only, up to shifts, turns and mirroring.
    ///
    /// # Errors
    /// As [`Self::distance_rank`].
    pub fn is_globally_rigid(&self, dimensions: Dimensions) -> Result<bool, Error> {
        global::is_globally_rigid(self, dimensions, &[], &mut 0)
    }

    /// The paper's G′. Node n + k stands for link k and is joined to that link's ends, and those
    /// new nodes are joined by a spanning forest of the line graph.
    pub fn auxiliary(&self) -> Self {
        let n = self.nodes();
        let mut groups = Groups::new(self.link_count());
        let (mut first_link, mut links) = (vec![None; n], Vec::new());
        for (k, ends) in self.links().enumerate() {
            for end in ends {
                links.push([end, n + k]);
                let first = *first_link[end].get_or_insert(k);
                if groups.join(first, k) {
                    links.push([n + first, n + k]);
                }
            }
        }
        Self::two_way(n + self.link_count(), links)
    }

    pub(super) fn link_count(&self) -> usize {
        self.neighbours.iter().map(Vec::len).sum::<usize>() / 2
    }

    pub(super) fn has_link(&self, [a, b]: Link) -> bool {
        self.neighbours[a].binary_search(&b).is_ok()
    }

    pub(super) fn set_link(&mut self, [a, b]: Link, is_there: bool) {
        for (own, other) in [(a, b), (b, a)] {
            match self.neighbours[own].binary_search(&other) {
                Ok(at) if !is_there => drop(self.neighbours[own].remove(at)),
                Err(at) if is_there => self.neighbours[own].insert(at, other),
                _ => {}
            }
        }
    }

    /// The two-way links among sorted `nodes`, which are numbered anew in that order.
    pub(super) fn among(&self, nodes: &[usize]) -> Self {
        let numbers = numbering(nodes, self.nodes());
        let renumbered = |&node: &usize| {
            self.neighbours[node]
                .iter()
                .filter_map(|&other| numbers[other])
                .collect()
        };
        Self {
            neighbours: nodes.iter().map(renumbered).collect(),
            one_way: Vec::new(),
        }
    }

    /// With every one-way link made two-way.
    pub(super) fn undirected(&self) -> Self {
        Self::two_way(
            self.nodes(),
            self.links().chain(self.one_way.iter().copied()),
        )
    }

    pub(super) fn mask(&self, nodes: &[usize]) -> Vec<bool> {
        let mut mask = vec![false; self.nodes()];
        nodes.iter().for_each(|&node| mask[node] = true);
        mask
    }

    pub(super) fn mask_except(&self, nodes: &[usize]) -> Vec<bool> {
        self.mask(nodes).into_iter().map(|is_in| !is_in).collect()
    }
}

/// The indices at which `mask` holds.
pub(super) fn members(mask: &[bool]) -> Vec<usize> {
    (0..mask.len()).filter(|&index| mask[index]).collect()
}

/// For each of `count` nodes, its place in `order`.
pub(super) fn numbering(order: &[usize], count: usize) -> Vec<Option<usize>> {
    let mut numbers = vec![None; count];
    for (number, &node) in order.iter().enumerate() {
        numbers[node] = Some(number);
    }
    numbers
}
