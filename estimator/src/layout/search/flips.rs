//! Tries the best layout with each node, each hinged part and the whole mirrored.

use chronoloc_api::Frame;

use super::{HOPELESS, Search};
use crate::layout::{
    grow::Hinge,
    loss::Stage,
    point::Plane,
    problem::{Guess, Problem},
};

impl Search<'_> {
    pub(super) fn try_flips(&mut self, hinges: &[Hinge]) {
        let best = self.minima[0].guess.clone();
        for mut guess in self
            .flipped_nodes(&best)
            .into_iter()
            .chain(self.flipped_parts(&best, hinges))
        {
            let descent = self
                .refiner
                .descend(&mut guess, Stage::FINAL, self.tolerance());
            self.keep(guess, descent);
        }
    }

    /// Mirrors the nodes nearest to `centre`, a random number of them, in the plane of the nodes
    /// that hold them. Wide flat layouts fold that way with little change to any length.
    pub(super) fn fold(&mut self, centre: usize) {
        let (problem, mut guess) = (self.problem, self.minima[0].guess.clone());
        let mut part: Vec<usize> = (0..problem.nodes)
            .filter(|&v| !problem.vertices[v].is_anchor())
            .collect();
        let distance = |v: &usize| (guess.points[*v] - guess.points[centre]).norm_squared();
        part.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        part.truncate((part.len() as f64 / 2.0).powf(self.random.f64()).round() as usize);
        let hinge = part
            .iter()
            .flat_map(|&v| problem.neighbours(v))
            .filter(|v| !part.contains(v));
        let hinge: Vec<_> = hinge.map(|v| guess.points[v]).collect();
        let upright = part.iter().any(|&v| problem.vertices[v].fixed[2].is_some());
        let mirror = Plane::fit(hinge.iter().copied(), [false, false, upright]);
        part.iter().for_each(|&v| {
            guess.points[v] = problem.vertices[v].pinned(mirror.mirror(guess.points[v]))
        });
        self.polish(guess, &[Stage::Squares(0.05)]);
    }

    fn flipped_nodes(&mut self, best: &Guess) -> Vec<Guess> {
        let (problem, count) = (self.problem, self.problem.vertices.len());
        let unknown = (0..problem.nodes)
            .filter(|&v| !problem.vertices[v].is_anchor() && count > problem.dimensions);
        // Each with its tries, its slack in metres, the cost that it may add, and the spots taken.
        let firm = unknown.map(|vertex| (vertex, usize::from(count <= 16), 0.02, HOPELESS, 2));
        // A weak node's neighbours are loosely held too, and may give way to its mirror image.
        let weak = self
            .weak_vertices()
            .into_iter()
            .map(|vertex| (vertex, 0, 0.1, 3.0, 1));
        let mut flips = Vec::new();
        for (vertex, tries, slack_m, margin, most) in firm.chain(weak) {
            let (here, others) = self.spots(best, vertex, tries, slack_m);
            for spot in others
                .iter()
                .filter(|spot| spot.cost < here.cost + margin)
                .take(most)
            {
                let mut flipped = best.clone();
                self.put(&mut flipped, vertex, spot);
                flips.push(flipped);
            }
        }
        flips
    }

    fn flipped_parts(&self, best: &Guess, hinges: &[Hinge]) -> Vec<Guess> {
        let vertices = &self.problem.vertices;
        let mirrored = |part: &[usize], through: &[usize], upright: bool| {
            let mirror = Plane::fit(
                through.iter().map(|&v| best.points[v]),
                [false, false, upright],
            );
            let mut flipped = best.clone();
            part.iter().for_each(|&v| {
                flipped.points[v] = vertices[v].pinned(mirror.mirror(best.points[v]))
            });
            flipped
        };
        let (anchors, unknown): (Vec<usize>, Vec<usize>) =
            (0..vertices.len()).partition(|&v| vertices[v].is_anchor());
        let levelled: Vec<usize> = (0..vertices.len())
            .filter(|&v| vertices[v].fixed[2].is_some())
            .collect();
        // A known height that is not an anchor's would be lost in any but an upright mirror.
        let upright = levelled.len() > anchors.len();
        let mut flips = Vec::new();
        for hinge in hinges {
            let part = hanging_part(self.problem, hinge).filter(|part| part.len() > 1);
            flips.extend(part.map(|part| mirrored(&part, &hinge.supports, upright)));
        }
        if self.gauge.frame() == Frame::Anchored && unknown.len() > 1 {
            flips.push(mirrored(&unknown, &anchors, upright));
        }
        if upright && vertices.len() > levelled.len() + 1 {
            flips.push(mirrored(&unknown, &levelled, false));
        }
        flips
    }
}

/// What is joined to the hinge's node other than through its supports, if that is not everything.
fn hanging_part(problem: &Problem, hinge: &Hinge) -> Option<Vec<usize>> {
    let mut seen = vec![false; problem.vertices.len()];
    hinge
        .supports
        .iter()
        .chain([&hinge.vertex])
        .for_each(|&vertex| seen[vertex] = true);
    let (mut part, mut next) = (vec![hinge.vertex], 0);
    while let Some(&vertex) = part.get(next) {
        part.extend(
            problem
                .neighbours(vertex)
                .filter(|&other| !std::mem::replace(&mut seen[other], true)),
        );
        next += 1;
    }
    seen.contains(&false).then_some(part)
}
