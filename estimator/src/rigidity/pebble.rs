//! The (2, ℓ) pebble game of Jacobs and Hendrickson, and of Lee and Streinu.
//!
//! Each node has two pebbles. A link is independent if ℓ + 1 pebbles can be drawn to its ends, and
//! then keeps one. ℓ = 3 counts Laman graphs, and ℓ = 2 pairs of spanning trees.

use super::graph::{Graph, Link, members};

pub(super) struct Game {
    pub rank: usize,
    /// The far ends of the links that each node's pebbles cover, and whether each is redundant.
    covered: Vec<Vec<(usize, bool)>>,
    /// The nodes met by the last search, and for each node the search and node that met it.
    reached: Vec<usize>,
    met: Vec<(usize, usize)>,
    searches: usize,
}

impl Game {
    pub fn play(graph: &Graph, l: usize) -> Self {
        let n = graph.nodes();
        let mut game = Self {
            rank: 0,
            covered: vec![Vec::with_capacity(2); n],
            reached: Vec::new(),
            met: vec![(0, 0); n],
            searches: 0,
        };
        // A rigid set whose links are all known to be redundant. More links inside it tell nothing.
        let (mut block, mut block_size) = (vec![false; n], 0);
        for [a, b] in graph.links() {
            if block[a] && block[b] {
                continue;
            }
            if game.gather([a, b], l + 1) {
                let (from, to) = if game.covered[a].len() < 2 {
                    (a, b)
                } else {
                    (b, a)
                };
                game.covered[from].push((to, false));
                game.rank += 1;
                continue;
            }
            // The failed search met exactly the circuit that this link closes.
            for &node in &game.reached {
                game.covered[node].iter_mut().for_each(|link| link.1 = true);
            }
            if game.reached.iter().filter(|&&node| block[node]).count() < 2 {
                if game.reached.len() <= block_size {
                    continue;
                }
                block.fill(false);
                block_size = 0;
            }
            for &node in &game.reached {
                block_size += usize::from(!std::mem::replace(&mut block[node], true));
            }
        }
        game
    }

    /// Draws free pebbles to `ends` until they hold `wanted`.
    fn gather(&mut self, ends: Link, wanted: usize) -> bool {
        while 4 - self.covered[ends[0]].len() - self.covered[ends[1]].len() < wanted {
            let Some(mut node) = self.search(ends) else {
                return false;
            };
            while !ends.contains(&node) {
                let from = self.met[node].1;
                let at = usize::from(self.covered[from][0].0 != node);
                let (_, is_redundant) = self.covered[from].swap_remove(at);
                self.covered[node].push((from, is_redundant));
                node = from;
            }
        }
        true
    }

    fn search(&mut self, ends: Link) -> Option<usize> {
        self.searches += 1;
        self.reached.clear();
        self.reached.extend(ends);
        ends.iter().for_each(|&end| self.met[end].0 = self.searches);
        let mut next = 0;
        while let Some(&node) = self.reached.get(next) {
            next += 1;
            for &(other, _) in &self.covered[node] {
                if self.met[other].0 != self.searches {
                    self.met[other] = (self.searches, node);
                    if self.covered[other].len() < 2 {
                        return Some(other);
                    }
                    self.reached.push(other);
                }
            }
        }
        None
    }

    /// The links in no circuit, sorted.
    pub fn critical_links(&self) -> Vec<Link> {
        let lists = self.covered.iter().enumerate();
        let mut links: Vec<Link> = lists
            .flat_map(|(a, own)| {
                own.iter()
                    .filter(|link| !link.1)
                    .map(move |&(b, _)| [a.min(b), a.max(b)])
            })
            .collect();
        links.sort_unstable();
        links
    }

    /// For ℓ = 3. With three pebbles held on a link, its component is all that can reach no other.
    pub fn components(&mut self, graph: &Graph) -> Vec<Vec<usize>> {
        let mut components = Vec::new();
        let mut homes: Vec<Vec<usize>> = vec![Vec::new(); graph.nodes()];
        for [a, b] in graph.links() {
            if homes[a]
                .iter()
                .any(|home| homes[b].binary_search(home).is_ok())
            {
                continue;
            }
            self.gather([a, b], 3);
            let mut is_held: Vec<bool> = self.covered.iter().map(|own| own.len() == 2).collect();
            (is_held[a], is_held[b]) = (true, true);
            let mut loose: Vec<usize> = (0..graph.nodes()).filter(|&node| !is_held[node]).collect();
            while let Some(node) = loose.pop() {
                for &other in &graph.neighbours[node] {
                    if is_held[other] && self.covered[other].iter().any(|link| link.0 == node) {
                        is_held[other] = false;
                        loose.push(other);
                    }
                }
            }
            let component = members(&is_held);
            component
                .iter()
                .for_each(|&node| homes[node].push(components.len()));
            components.push(component);
        }
        components
    }
}
