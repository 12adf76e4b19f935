//! Redraws the paper's two K4 experiments, with our estimator beside its gradient descents.
//!
//! `cargo run --release -p chronoloc-estimator --example k4 > docs/k4.svg`

mod figure;

use std::collections::BTreeMap;

use chronoloc_api::{Estimate, LIGHT_M_PER_S, Round};
use chronoloc_estimator::{
    Error,
    gradient::{Descent, Flight},
    rigidity::AffineClock,
    solve,
};
use chronoloc_simulator::Scene;
use figure::Figure;

/// Fine ticks, so that rounding does not hide the descents' tails.
const TICK_HZ: f64 = 1e13;
const METRES_PER_TICK: f64 = LIGHT_M_PER_S / TICK_HZ;
const STEPS: u32 = 1000;

fn main() -> Result<(), Error> {
    let (scene, truth) = experiment();
    let rounds = scene.rounds(2);
    let (flights, ours) = (flights(&rounds), solve(&scene.description, &rounds)?);
    let (our_clocks, our_places) = answer(&ours);

    let mut rng = fastrand::Rng::with_seed(4);
    let mut off = |size: f64| size * (2.0 * rng.f64() - 1.0);
    let clocks: Vec<_> = truth
        .iter()
        .map(|clock| AffineClock {
            alpha: clock.alpha + off(4e-8),
            beta: clock.beta + off(1.5),
        })
        .collect();
    let true_places: Vec<Vec<f64>> = scene
        .boards
        .iter()
        .map(|board| board.position[..2].to_vec())
        .collect();
    let places: Vec<Vec<f64>> = true_places
        .iter()
        .map(|place| place.iter().map(|m| m + off(2.5)).collect())
        .collect();

    let mut figure = Figure::default();
    let in_plane = |clocks: &[AffineClock]| {
        clocks
            .iter()
            .map(|clock| vec![1e6 * (clock.alpha - 1.0), clock.beta])
            .collect()
    };
    for (row, name, mut theirs, our_end) in [
        (
            0,
            "Clock descent",
            Descent::on_clocks(&flights, &clocks)?,
            Descent::on_clocks(&flights, &our_clocks)?,
        ),
        (
            1,
            "Joint descent",
            Descent::joint(&flights, &clocks, &places)?,
            Descent::joint(&flights, &our_clocks, &our_places)?,
        ),
    ] {
        let history = descend(&mut theirs);
        figure.errors(
            [2, row],
            &format!("{name}: error by link"),
            &history,
            (ours.solver.iterations, by_link(&our_end)),
        );
        let sets = [&clocks, &theirs.clocks(), &truth, &our_clocks].map(|clocks| in_plane(clocks));
        figure.nodes(
            [1, row],
            &format!("{name}: clocks"),
            ["α − 1 (ppm)", "β (m)"],
            &sets,
        );
        if row == 1 {
            figure.nodes(
                [0, row],
                &format!("{name}: positions"),
                ["x (m)", "y (m)"],
                &[
                    places.clone(),
                    theirs.positions(),
                    true_places.clone(),
                    our_places.clone(),
                ],
            );
        }
    }
    println!("{}", figure.finish());
    Ok(())
}

/// Four noise-free boards, and their true clocks.
fn experiment() -> (Scene, Vec<AffineClock>) {
    let mut scene = Scene::new(
        1,
        2,
        &[
            [0.0, 0.0, 0.0],
            [12.0, 0.0, 0.0],
            [14.0, 9.0, 0.0],
            [3.0, 11.0, 0.0],
        ],
    );
    (scene.noise_m, scene.wander_ppb, scene.counter_bits) = (0.0, 0.0, 64);
    (scene.description.tick_hz, scene.description.counter_bits) = (TICK_HZ, 64);
    let mut truth = Vec::new();
    for (board, (skew_ppm, ahead_m)) in
        scene
            .boards
            .iter_mut()
            .zip([(0.0, 0.0), (0.08, 3.0), (-0.1, 9.0), (0.04, 12.0)])
    {
        (board.skew_ppm, board.start_ticks) = (skew_ppm, (ahead_m / METRES_PER_TICK) as u64);
        let alpha = 1.0 / (1.0 + 1e-6 * skew_ppm);
        truth.push(AffineClock {
            alpha,
            beta: -alpha * ahead_m,
        });
    }
    (scene, truth)
}

/// Takes all the steps. Returns the misses at enough of them for a logarithmic axis.
fn descend(descent: &mut Descent) -> Vec<(u32, Vec<f64>)> {
    let mut history = Vec::new();
    for step in 1..=STEPS {
        descent.step();
        if step.is_multiple_of(step / 20 + 1)
            || history
                .last()
                .is_some_and(|(last, _)| step > last + last / 10)
        {
            history.push((step, by_link(descent)));
        }
    }
    history
}

fn flights(rounds: &[Round]) -> Vec<Flight> {
    let number = |id: &chronoloc_api::NodeId| usize::from(id.as_str().as_bytes()[0] - b'A');
    let messages = rounds.iter().flat_map(|round| &round.messages);
    let pairs = messages.flat_map(|message| {
        message
            .receptions
            .iter()
            .map(move |reception| (message, reception))
    });
    pairs
        .map(|(message, reception)| Flight {
            ends: [number(&message.sender), number(&reception.receiver)],
            stamps_m: [message.tx.unwrap_or(0), reception.rx]
                .map(|ticks| ticks as f64 * METRES_PER_TICK),
        })
        .collect()
}

fn answer(estimate: &Estimate) -> (Vec<AffineClock>, Vec<Vec<f64>>) {
    let clocks = estimate.nodes.iter().filter_map(|node| node.clock);
    let clocks = clocks.map(|clock| AffineClock {
        alpha: clock.alpha,
        beta: clock.beta_s * LIGHT_M_PER_S,
    });
    (
        clocks.collect(),
        estimate
            .nodes
            .iter()
            .filter_map(|node| node.position.clone())
            .collect(),
    )
}

/// The worst miss on each of the six links.
fn by_link(descent: &Descent) -> Vec<f64> {
    let mut worst = BTreeMap::new();
    for ([a, b], miss_m) in descent.misses_m() {
        let entry = worst.entry([a.min(b), a.max(b)]).or_insert(0.0f64);
        *entry = entry.max(miss_m.abs());
    }
    worst.into_values().collect()
}
