//! Walks and cuts.

use super::graph::Graph;

/// The nodes that `starts` reach through `open` ones, nearest first, with their hops. It closes them.
pub(super) fn walk(graph: &Graph, starts: &[usize], open: &mut [bool]) -> Vec<(usize, usize)> {
    let mut met: Vec<(usize, usize)> = starts.iter().map(|&node| (node, 0)).collect();
    starts.iter().for_each(|&node| open[node] = false);
    let mut next = 0;
    while let Some(&(node, hops)) = met.get(next) {
        next += 1;
        for &other in &graph.neighbours[node] {
            if std::mem::take(&mut open[other]) {
                met.push((other, hops + 1));
            }
        }
    }
    met
}

/// Hops from the nearest of `starts`; `usize::MAX` where there is no way.
pub(super) fn hops(graph: &Graph, starts: &[usize]) -> Vec<usize> {
    let mut hops = vec![usize::MAX; graph.nodes()];
    for (node, count) in walk(graph, starts, &mut vec![true; graph.nodes()]) {
        hops[node] = count;
    }
    hops
}

/// The connected parts of the `open` nodes, largest first. Each is in the order of a walk.
pub(super) fn parts(graph: &Graph, mut open: Vec<bool>) -> Vec<Vec<usize>> {
    let mut parts: Vec<Vec<usize>> = Vec::new();
    for start in 0..graph.nodes() {
        if open[start] {
            parts.push(
                walk(graph, &[start], &mut open)
                    .into_iter()
                    .map(|(node, _)| node)
                    .collect(),
            );
        }
    }
    parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
    parts
}

/// The `free` nodes in reverse Cuthill–McKee order, which keeps a matrix's rows short.
pub(super) fn band_order(graph: &Graph, free: &[bool]) -> Vec<usize> {
    // A node that most others hear would make every row long, unless it comes last.
    let is_hub = |node: usize| graph.neighbours[node].len() > 32 + graph.nodes() / 8;
    let mut open: Vec<bool> = (0..graph.nodes())
        .map(|node| free[node] && !is_hub(node))
        .collect();
    let mut order = Vec::new();
    for part in parts(graph, open.clone()) {
        order.extend(
            walk(graph, &part[part.len() - 1..], &mut open)
                .into_iter()
                .rev()
                .map(|(node, _)| node),
        );
    }
    order.extend((0..graph.nodes()).filter(|&node| free[node] && is_hub(node)));
    order
}

/// The nodes left when those with fewer than `degree` links are taken away, again and again.
pub(super) fn core(graph: &Graph, degree: usize) -> Vec<bool> {
    let mut left: Vec<usize> = graph.neighbours.iter().map(Vec::len).collect();
    let mut going: Vec<usize> = (0..graph.nodes())
        .filter(|&node| left[node] < degree)
        .collect();
    while let Some(node) = going.pop() {
        for &other in &graph.neighbours[node] {
            going.extend((left[other] == degree).then_some(other));
            left[other] -= 1;
        }
    }
    left.into_iter().map(|links| links >= degree).collect()
}

/// Whether it stays connected without any two nodes. It needs four nodes or more.
pub(super) fn is_three_connected(graph: &Graph) -> bool {
    let sparse = certificate(graph);
    let mut search = CutSearch::default();
    (0..graph.nodes()).all(|without| search.is_two_connected(&sparse, without))
}

/// Three breadth-first forests, each of the links left by the others. Their union is 3-connected
/// if the graph is (Cheriyan, Kao and Thurimella), and has under 3n links.
fn certificate(graph: &Graph) -> Graph {
    let mut kept = Graph::two_way(graph.nodes(), []);
    for _ in 0..3 {
        let mut open = vec![true; graph.nodes()];
        let mut queue = std::collections::VecDeque::new();
        for root in 0..graph.nodes() {
            queue.extend(std::mem::take(&mut open[root]).then_some(root));
            while let Some(node) = queue.pop_front() {
                for &other in &graph.neighbours[node] {
                    if open[other] && !kept.has_link([node, other]) {
                        open[other] = false;
                        kept.set_link([node, other], true);
                        queue.push_back(other);
                    }
                }
            }
        }
    }
    kept
}

/// Hopcroft and Tarjan's search for a cut node.
#[derive(Default)]
struct CutSearch {
    /// When each node was met, from 1.
    met: Vec<usize>,
    /// A node, its next link, and the earliest node that its subtree reaches.
    path: Vec<(usize, usize, usize)>,
}

impl CutSearch {
    fn is_two_connected(&mut self, graph: &Graph, without: usize) -> bool {
        let root = usize::from(without == 0);
        self.met.clear();
        self.met.resize(graph.nodes(), 0);
        (self.met[root], self.met[without]) = (1, usize::MAX);
        self.path.clear();
        let (mut count, (mut node, mut next, mut low)) = (1, (root, 0, 1));
        loop {
            if let Some(&other) = graph.neighbours[node].get(next) {
                next += 1;
                if self.met[other] == 0 {
                    self.path.push((node, next, low));
                    count += 1;
                    self.met[other] = count;
                    (node, next, low) = (other, 0, count);
                } else {
                    low = low.min(self.met[other]);
                }
            } else if self.path.len() <= 1 {
                // The root's first subtree must hold all the rest.
                return count == graph.nodes() - 1;
            } else if let Some(parent) = self.path.pop() {
                if low >= self.met[parent.0] {
                    return false;
                }
                (node, next, low) = (parent.0, parent.1, parent.2.min(low));
            }
        }
    }
}
