//! Several tags on one cart or drone, and links between tags.

use chronoloc_api::Status;
use chronoloc_simulator::{Exchange, Motion, Scene, Style, Trouble};

use crate::{follow::*, judge::*, seeds};

const TAGS: [(&str, [f64; 3]); 4] = [
    ("T0", [0.45, 0.3, 0.0]),
    ("T1", [-0.45, -0.3, 0.1]),
    ("T2", [0.45, -0.3, 0.0]),
    ("T3", [-0.45, 0.3, 0.1]),
];

/// Bodies of 2 to 4 tags, in 2D and 3D, with stamps and with ranges.
fn carts(motion: Motion) -> impl Iterator<Item = Scene> {
    seeds(6).map(move |seed| {
        let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
        scene.add_body("cart", &TAGS[..2 + seed as usize % 3], motion);
        scene.polling.exchange = [Exchange::SecondReply, Exchange::Range][seed as usize / 3 % 2];
        (scene.noise_m, scene.loss) = (0.05, 0.02);
        scene
    })
}

#[derive(Default)]
struct Poses {
    due: usize,
    errors_m: Vec<f64>,
    errors_deg: Vec<f64>,
    /// Heading errors in their own sigmas.
    ratios: Vec<f64>,
    wrong: usize,
    /// Headings that are off by over 20° and 4 sigmas.
    turned: usize,
}

fn poses(scenes: impl Iterator<Item = Scene>, pass: Pass) -> Poses {
    let mut poses = Poses::default();
    for scene in scenes {
        let recording = Recording::of(&scene, 300);
        for (estimate, truth) in recording
            .estimates(pass)
            .iter()
            .zip(&recording.truths)
            .skip(20)
        {
            poses.due += 1;
            let Some(body) = estimate
                .bodies
                .first()
                .filter(|b| b.status == Status::Located)
            else {
                continue;
            };
            let truth = truth.poses[0];
            let error_m = (point(body.position.as_ref().unwrap()) - point(&truth.position)).norm();
            let turn_deg = body.heading_deg.unwrap() - truth.heading_deg;
            let error_deg = ((turn_deg + 180.0).rem_euclid(360.0) - 180.0).abs();
            let ratio = error_deg / body.heading_sigma_deg.unwrap();
            poses.wrong += usize::from(is_wrong(error_m, body.sigma_m().unwrap()));
            poses.turned += usize::from(error_deg > 20.0 && ratio > 4.0);
            poses.errors_m.push(error_m);
            poses.errors_deg.push(error_deg);
            poses.ratios.push(ratio);
        }
    }
    poses
}

#[test]
fn a_body_has_a_position_and_an_honest_heading() {
    for motion in [
        Motion::new(Style::Parked, 0.0, 0.0),
        Motion::CART,
        Motion::DRONE,
    ] {
        for pass in PASSES {
            let poses = poses(carts(motion), pass);
            let [error_m, error_deg] =
                [&poses.errors_m, &poses.errors_deg].map(|e| quantile(e, 0.5));
            let (ratio, located) = (quantile(&poses.ratios, 0.9), poses.ratios.len());
            let case = format!(
                "{:?} {pass:?}: {located} of {} located, {} wrong, {error_m:.3} m, {error_deg:.1}°, \
                 90 % within {ratio:.2} sigmas",
                motion.style, poses.due, poses.wrong
            );
            println!("{case}");
            assert!(
                100 * located >= 98 * poses.due && 1000 * poses.wrong <= located,
                "{case}"
            );
            assert!(
                500 * poses.turned <= located,
                "{case}: {} turned",
                poses.turned
            );
            // An honest sigma holds 90 % of errors within 1.64 of itself.
            assert!(
                error_m < 0.15 && error_deg < 6.0 && (0.5..2.5).contains(&ratio),
                "{case}"
            );
        }
    }
}

#[test]
fn a_body_carries_its_tags_through_blocked_links_better_than_they_go_alone() {
    let blocked = |is_body: bool| {
        let scenes = carts(Motion::CART).map(|mut scene| {
            scene.add(Trouble::BlockedSpells, 0.0);
            if !is_body {
                scene.description.bodies.clear();
                for tag in &scene.boards[8..] {
                    scene
                        .description
                        .nodes
                        .entry(tag.id.clone())
                        .or_default()
                        .mobile = true;
                }
            }
            scene
        });
        follow(scenes, 300, Pass::Live)
    };
    let (body, alone) = (blocked(true), blocked(false));
    println!("as a body: {body}\nalone: {alone}");
    assert!(body.wrong() <= 0.01 && body.withheld() <= 0.05, "{body}");
    assert!(body.error_m(0.9) < alone.error_m(0.9));
}

#[test]
fn a_tag_that_hears_one_anchor_is_placed_by_its_links_to_other_tags() {
    for exchange in [Exchange::DoubleSided, Exchange::Range] {
        for pass in PASSES {
            let mut tally = Tally::default();
            for seed in seeds(3) {
                let mut scene = Scene::hall(seed, 8, 2);
                for name in ["T0", "T1", "T2", "T3", "T4"] {
                    scene.add_mover(name, Motion::WALK);
                }
                (scene.polling.exchange, scene.polling.tag_links) = (exchange, true);
                scene
                    .excess_m
                    .extend((1..8).map(|anchor| ([anchor, 12], f64::INFINITY)));
                let recording = Recording::of(&scene, 200);
                let estimates = recording.estimates(pass);
                for (estimate, truth) in estimates.iter().zip(&recording.truths).skip(20) {
                    tally.add(find(estimate, "T4"), truth.positions[12]);
                }
            }
            tally.assert_good(&format!("{exchange:?} {pass:?}"), 0.1);
        }
    }
}

#[test]
fn the_trolley_of_the_demo_has_its_heading() {
    let poses = poses([Scene::showcase_with_body()].into_iter(), Pass::Live);
    assert!(100 * poses.ratios.len() >= 98 * poses.due && poses.wrong == 0);
    assert!(quantile(&poses.errors_deg, 0.5) < 8.0);
}
