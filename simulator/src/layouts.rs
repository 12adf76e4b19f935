//! Ready-made scenes.

use crate::{Role, Scene, scene::random};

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
        let (mut rng, side) = (random(seed, 1), (nodes as f64).sqrt().ceil() as usize);
        let place = |index: usize| {
            let [x, y] =
                [index % side, index / side].map(|step| 8.0 * step as f64 + 6.0 * rng.f64() - 3.0);
            [x, y, 6.0 * rng.f64()]
        };
        let mut scene = Self::new(seed, dimensions, &(0..nodes).map(place).collect::<Vec<_>>());
        scene.reach_m = 22.0;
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
}
