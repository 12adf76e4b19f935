//! Ready-made scenes.

use chronoloc_api::Network;
use fastrand::Rng;

use crate::{Motion, Role, Scene, Schedule, random, scene::HALL_M};

impl Scene {
    /// Boards at random in a room of 20 × 20 × 6 m, where all hear all.
    pub fn room(seed: u64, nodes: usize, dimensions: usize) -> Self {
        let mut rng = random(seed, 1);
        let positions: Vec<_> = (0..nodes)
            .map(|_| [20.0, 20.0, 6.0].map(|size| size * rng.f64()))
            .collect();
        Self::new(seed, dimensions, &positions)
    }

    /// Boards on a square grid of 8 m, jittered by ±3 m and 0 to 6 m up, with a reach of 22 m.
    pub fn grid(seed: u64, nodes: usize, dimensions: usize) -> Self {
        let positions = jittered_grid(nodes, 3.0, [0.0, 6.0], &mut random(seed, 1));
        let mut scene = Self::new(seed, dimensions, &positions);
        scene.reach_m = 22.0;
        scene
    }

    /// Surveyed anchors round the walls of a hall of 20 × 14 m, by turns about 0.5 and 3.8 m up.
    /// They never hear each other, and wait for moving boards to poll them.
    pub fn hall(seed: u64, anchors: usize, dimensions: usize) -> Self {
        let (mut rng, [width, depth]) = (random(seed, 1), HALL_M);
        let corners = [[0.0, 0.0], [width, 0.0], [width, depth], [0.0, depth]];
        let place = |index: usize| {
            let round_walls = 4.0 * index as f64 / anchors as f64;
            let [from, to] = [0, 1].map(|next| corners[(round_walls as usize + next) % 4]);
            let [x, y] = [0, 1].map(|k| from[k] + (to[k] - from[k]) * round_walls.fract());
            [x, y, [3.8, 0.5][index % 2]].map(|m| m + 0.8 * (rng.f64() - 0.5))
        };
        let positions: Vec<_> = (0..anchors).map(place).collect();
        let mut scene = Self::new(seed, dimensions, &positions);
        (0..anchors).for_each(|anchor| scene.survey(anchor));
        scene.schedule = Schedule::Polling;
        scene
    }

    /// A [hall](Scene::hall) of which no anchor is surveyed, through which someone carries `T`.
    pub fn walk(seed: u64, anchors: usize, dimensions: usize) -> Self {
        let mut scene = Self::hall(seed, anchors, dimensions);
        scene.description.nodes.clear();
        scene.add_mover("T", Motion::WALK);
        scene
    }

    /// Boards `S1`, `S2`… that all move over a floor of 20 × 14 m, and all hear all.
    pub fn swarm(seed: u64, nodes: usize, dimensions: usize, motion: Motion) -> Self {
        let mut scene = Self::new(seed, dimensions, &[]);
        for number in 1..=nodes {
            scene.add_mover(&format!("S{number}"), motion);
        }
        scene.polling.tag_links = true;
        scene
    }

    /// A wide, flat site of which nothing is stated: an 8 m grid jittered by ±2 m and 2 to 4 m up,
    /// with a reach of 20 m. Of its links, 15 % read 0.5 to 2.5 m long.
    pub fn flat(seed: u64, nodes: usize) -> Self {
        let mut rng = random(seed, 1);
        let mut scene = Self::new(seed, 3, &jittered_grid(nodes, 2.0, [2.0, 4.0], &mut rng));
        for pair in (0..nodes).flat_map(|b| (0..b).map(move |a| [a, b])) {
            if rng.f64() < 0.15 {
                scene.excess_m.insert(pair, 0.5 + 2.0 * rng.f64());
            }
        }
        (scene.reach_m, scene.description) = (20.0, Network::default());
        scene
    }

    /// A workshop with realistic radios: four anchors, four boards that locate themselves, a moving
    /// tag, a blocked link, and a board in a side room that can flip.
    pub fn showcase() -> Self {
        let mut scene = Self::new(
            7,
            3,
            &[
                [0.0, 0.0, 3.6],
                [16.0, 0.0, 0.5],
                [16.0, 10.0, 3.8],
                [0.0, 10.0, 0.4],
            ],
        );
        (0..4).for_each(|anchor| scene.survey(anchor));
        for (name, position) in [
            ("E", [8.5, -0.6, 3.9]),
            ("F", [7.0, 10.6, 3.7]),
            ("G", [16.2, 4.6, 2.9]),
            ("H", [10.6, 5.4, 0.3]),
        ] {
            scene.add_board(name, position);
        }
        scene.add_tag("cart", Role::Full);
        scene.describe(8).height_range = Some([0.0, 2.0]);
        scene.add_board("shed", [19.0, 6.5, 1.4]);
        scene
            .excess_m
            .extend([0, 3, 4, 5, 7, 8].map(|other| ([other, 9], f64::INFINITY)));
        scene.excess_m.insert([3, 4], 1.4);
        scene.make_realistic(1.2);
        scene
    }

    /// The [showcase](Scene::showcase) with a `trolley`, whose tags `front` and `rear` give its heading.
    pub fn showcase_with_body() -> Self {
        let mut scene = Self::showcase();
        let tags = [("front", [0.6, 0.0, 0.0]), ("rear", [-0.6, 0.0, 0.0])];
        scene.add_body("trolley", &tags, Motion::CART);
        for tag in 10..12 {
            let node = scene.describe(tag);
            (node.mobile, node.height_range) = (true, Some([0.0, 2.0]));
            scene.excess_m.insert([9, tag], f64::INFINITY);
        }
        scene.make_realistic(1.2);
        scene
    }
}

/// Points on a square grid of 8 m, each up to `jitter_m` off it, and between two heights.
fn jittered_grid(
    nodes: usize,
    jitter_m: f64,
    [low_m, high_m]: [f64; 2],
    rng: &mut Rng,
) -> Vec<[f64; 3]> {
    let side = (nodes as f64).sqrt().ceil() as usize;
    let place = |index: usize| {
        let [x, y] = [index % side, index / side]
            .map(|step| 8.0 * step as f64 + 2.0 * jitter_m * rng.f64() - jitter_m);
        [x, y, low_m + (high_m - low_m) * rng.f64()]
    };
    (0..nodes).map(place).collect()
}
