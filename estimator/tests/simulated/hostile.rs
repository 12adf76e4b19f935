//! Input that has no answer must still get one, with no NaN, hang or panic.

use chronoloc_api::{
    Estimate, Message, Method, Network, NodeId, Reception, Round, Status, TapeDistance,
};
use chronoloc_estimator::{Options, Tracker, solve_with};
use chronoloc_simulator::{Role, Scene};
use fastrand::Rng;

use crate::seeds;

/// JSON writes what is not finite as null, which does not read back as the same number.
fn assert_sound(estimate: &Estimate) {
    let json = serde_json::to_string(estimate).unwrap();
    assert!(
        serde_json::from_str::<Estimate>(&json).is_ok_and(|read| read == *estimate),
        "{estimate:?}"
    );
    for node in &estimate.nodes {
        assert_eq!(
            (node.position.is_none(), node.reason.is_some()),
            (
                node.status == Status::Unlocatable,
                node.status != Status::Located
            )
        );
        assert!(
            node.covariance
                .iter()
                .flatten()
                .enumerate()
                .all(|(axis, row)| row[axis] >= 0.0),
            "{node:?}"
        );
    }
}

fn survives(network: &Network, rounds: &[Round], method: Method) -> Estimate {
    let mut tracker = Tracker::new(network).unwrap();
    for round in rounds {
        tracker.push(round).unwrap();
        assert_sound(&tracker.estimate());
    }
    let mut options = Options::default();
    options.method = method;
    let estimate = solve_with(network, rounds, &options).unwrap();
    assert_sound(&estimate);
    estimate
}

#[test]
fn degenerate_layouts() {
    let line: Vec<_> = (0..6).map(|k| [f64::from(k), 0.0, 0.0]).collect();
    for (positions, dimensions) in [&[[1.0; 3]; 5][..], &line, &line[..2], &line[..1], &[]]
        .into_iter()
        .flat_map(|p| [(p, 2), (p, 3)])
    {
        for (rounds, noise_m, delay_ns, anchors) in [
            (0, 0.0, 0.0, 0),
            (1, 0.03, 0.0, 0),
            (8, 0.0, 0.0, 0),
            (8, 0.03, 40.0, 0),
            (8, 0.03, 0.0, 4),
        ] {
            let mut scene = Scene::new(1, dimensions, positions);
            // A stated delay that is too large makes the ranges negative.
            (scene.noise_m, scene.description.antenna_delay_ns) = (noise_m, Some(delay_ns));
            (0..anchors).for_each(|board| scene.survey(board));
            for method in [
                Method::Robust,
                if rounds == 1 {
                    Method::JointGradient
                } else {
                    Method::ClockGradient
                },
            ] {
                survives(&scene.description, &scene.rounds(rounds), method);
            }
        }
    }
}

#[test]
fn a_single_message() {
    let mut rounds = Scene::room(1, 4, 3).rounds(1);
    rounds[0].messages.truncate(1);
    let estimate = survives(&Network::default(), &rounds, Method::Robust);
    assert!(
        estimate.nodes.len() == 4
            && estimate
                .nodes
                .iter()
                .all(|node| node.status == Status::Unlocatable)
    );
}

fn random_network(rng: &mut Rng) -> Network {
    let mut network = Network::default();
    network.dimensions = rng.usize(2..=3);
    network.counter_bits = [16, 32, 40, 40, 64][rng.usize(..5)];
    network.tick_hz = [1e6, 63.8976e9, 63.8976e9, 1e13][rng.usize(..4)];
    network.link_bias_m = [0.0, 0.1, 100.0][rng.usize(..3)];
    for id in 0..6 {
        let scale = [0.0, 10.0, 1e8][rng.usize(..3)];
        let node = network.nodes.entry(NodeId::from(id)).or_default();
        match rng.u8(..7) {
            0 => node.position = Some((0..network.dimensions).map(|_| scale * rng.f64()).collect()),
            1 => node.mobile = true,
            2 if network.dimensions == 3 => node.height = Some(scale),
            3 if network.dimensions == 3 => {
                (node.height_range, node.mobile) = (Some([0.0, scale]), rng.bool())
            }
            4 => network
                .distances
                .push(TapeDistance::new(id.into(), 9.into(), scale.min(1e6))),
            _ => {}
        }
    }
    network
}

#[test]
fn random_stamps_locate_nothing() {
    for seed in seeds(150) {
        let mut rng = Rng::with_seed(seed);
        let (network, mask) = (
            random_network(&mut rng),
            [u64::MAX, (1 << 40) - 1, 0xFFFF, 0][rng.usize(..4)],
        );
        let message = |rng: &mut Rng| {
            let receptions = (0..rng.u8(..7))
                .map(|_| Reception::new(rng.u64(..7).into(), rng.u64(..) & mask))
                .collect();
            Message::new(
                rng.u64(..7).into(),
                (rng.u8(..5) > 0).then(|| rng.u64(..) & mask),
                receptions,
            )
        };
        let round = |_| {
            let time =
                jiff::Timestamp::from_millisecond(rng.i64(0..[1000, 1 << 46][seed as usize % 2]))
                    .ok()
                    .filter(|_| seed % 3 > 0);
            Round::new(time, (0..rng.u8(..8)).map(|_| message(&mut rng)).collect())
        };
        let rounds: Vec<Round> = (0..15).map(round).collect();
        let estimate = survives(
            &network,
            &rounds,
            if seed % 10 == 9 {
                Method::ClockGradient
            } else {
                Method::Robust
            },
        );
        if mask >> 32 > 0 && network.counter_bits >= 40 && network.distances.is_empty() {
            assert!(
                estimate
                    .nodes
                    .iter()
                    .filter(|node| !node.anchor && node.status == Status::Located)
                    .count()
                    == 0,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn scraps_of_rounds() {
    for seed in seeds(200) {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::room(seed, rng.usize(1..7), 3);
        (0..)
            .zip(&mut scene.boards)
            .for_each(|(id, board)| board.id = NodeId::from(id % rng.u64(4..7)));
        (scene.round_s, scene.shuffled) = (
            [0.001, 0.1, 0.1, 9.0, 500.0][rng.usize(..5)],
            rng.u8(..4) == 0,
        );
        let (mut rounds, kept) = (
            scene.rounds(rng.usize(1..25)),
            [(); 4].map(|()| rng.f64() + 0.2),
        );
        for round in &mut rounds {
            round.time = round.time.filter(|_| rng.f64() < kept[0]);
            round.messages.retain(|_| rng.f64() < kept[1]);
            for message in &mut round.messages {
                message.tx = message.tx.filter(|_| rng.f64() < 2.0 * kept[2] - 0.6);
                message
                    .receptions
                    .retain(|_| rng.f64() < 2.0 * kept[3] - 0.6);
            }
        }
        let network = if rng.bool() {
            random_network(&mut rng)
        } else {
            Network::default()
        };
        survives(
            &network,
            &rounds,
            [Method::Robust, Method::JointGradient][usize::from(seed % 20 == 0)],
        );
    }
}

#[test]
fn good_stamps_under_a_wrong_description() {
    for seed in seeds(24) {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::room(seed, 6, 3);
        for (id, board) in (0..).zip(&mut scene.boards) {
            (board.id, board.role) = (
                NodeId::from(id),
                [Role::Listener, Role::Blinker]
                    .get(rng.usize(..8))
                    .copied()
                    .unwrap_or(Role::Full),
            );
        }
        (scene.gross_errors, scene.loss) = (0.3 * rng.f64(), 0.5 * rng.f64());
        survives(&random_network(&mut rng), &scene.rounds(12), Method::Robust);
    }
}
