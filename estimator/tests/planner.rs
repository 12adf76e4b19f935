//! The planner's predictions against what the estimator makes of simulated boards.

use chronoloc_api::{Estimate, Forecast, Plan, Status};
use chronoloc_estimator::{planner::forecast, solve};
use chronoloc_simulator::{Role, Scene};

const TAG_HEIGHT_M: f64 = 1.0;
const RUNS: u64 = 60;
/// With this many runs, a root mean square is itself uncertain by about 8 %.
const AGREEMENT: std::ops::Range<f64> = 0.72..1.3;
const HALL: [[f64; 3]; 6] = [
    [0.0, 0.0, 2.5],
    [10.0, 0.0, 2.8],
    [20.0, 0.0, 2.5],
    [20.0, 14.0, 2.2],
    [9.0, 14.0, 2.5],
    [0.0, 14.0, 3.0],
];
const CORRIDOR: [[f64; 3]; 5] = [
    [0.0, 0.0, 2.5],
    [6.0, 4.0, 2.5],
    [12.0, 0.0, 2.5],
    [18.0, 4.0, 2.5],
    [24.0, 0.0, 2.5],
];

fn plan_of(positions: &[[f64; 3]]) -> Plan {
    let mut plan = Plan::default();
    let boards = Scene::new(0, 3, positions).boards.into_iter();
    plan.boards = boards
        .map(|board| (board.id, board.position.to_vec()))
        .collect();
    plan
}

fn predicted_at(mut plan: Plan, [x, y]: [f64; 2]) -> Option<f64> {
    (plan.area_m, plan.cells) = (Some([[x - 0.1, y - 0.1], [x + 0.1, y + 0.1]]), 1);
    forecast(&plan).unwrap().grid.sigma_m[0][0]
}

/// Radios with the errors that a plan assumes by default. All heights are stated.
fn scene_of(seed: u64, positions: &[[f64; 3]], tag: Option<([f64; 2], Role)>) -> Scene {
    let mut scene = Scene::new(seed, 3, positions);
    if let Some(([x, y], role)) = tag {
        let tag = scene.add_board("tag", [x, y, TAG_HEIGHT_M]);
        (tag.role, tag.lap) = (role, Some(([1e-3, 1e-3], 10.0)));
    }
    scene.make_realistic(2.0 * fastrand::Rng::with_seed(seed).f64());
    scene.link_bias_m = 0.1;
    for board in &scene.boards {
        let node = scene.description.nodes.entry(board.id.clone()).or_default();
        (node.height, node.mobile) = (Some(board.position[2]), board.moves());
    }
    scene
}

fn plan_position(estimate: &Estimate, id: &str) -> Option<[f64; 2]> {
    let node = estimate.nodes.iter().find(|node| node.id.as_str() == id)?;
    let position = node
        .position
        .as_ref()
        .filter(|_| node.status == Status::Located)?;
    Some([position[0], position[1]])
}

/// The errors of the runs in which the tag was located.
fn tag_errors_m(positions: &[[f64; 3]], place: [f64; 2], role: Role) -> Vec<f64> {
    let run = |seed| {
        let mut scene = scene_of(seed, positions, Some((place, role)));
        for board in 0..positions.len() {
            scene.survey(board);
            scene
                .description
                .nodes
                .get_mut(&scene.boards[board].id)?
                .height = None;
        }
        let estimate = solve(&scene.description, &scene.rounds(15)).unwrap();
        plan_position(&estimate, "tag").map(|[x, y]| (x - place[0]).hypot(y - place[1]))
    };
    (0..RUNS).filter_map(run).collect()
}

fn rms(errors: &[f64]) -> f64 {
    (errors.iter().map(|m| m * m).sum::<f64>() / errors.len() as f64).sqrt()
}

#[test]
fn a_tag_is_as_good_as_predicted() {
    let cases: [(&[[f64; 3]], _, _); 6] = [
        (&HALL, [10.0, 7.0], Role::Full),
        (&HALL, [1.5, 12.0], Role::Full),
        (&HALL, [30.0, 7.0], Role::Full),
        (&CORRIDOR, [11.0, 2.0], Role::Full),
        (&HALL, [10.0, 7.0], Role::Blinker),
        (&HALL, [17.0, 11.0], Role::Listener),
    ];
    for (positions, place, role) in cases {
        let mut plan = plan_of(positions);
        (plan.one_way, plan.reach_m) = (role != Role::Full, 100.0);
        let (predicted_m, errors) = (
            predicted_at(plan, place).unwrap(),
            tag_errors_m(positions, place, role),
        );
        let (count, found_m) = (errors.len(), rms(&errors));
        println!(
            "{place:?} {role:?}: predicted {predicted_m:.3} m, found {found_m:.3} m in {count} runs"
        );
        assert!(count as u64 >= RUNS * 9 / 10 && AGREEMENT.contains(&(found_m / predicted_m)));
    }
}

#[test]
fn boards_along_one_wall_give_no_position_in_plan_or_in_fact() {
    let wall = [0.0, 5.0, 10.0, 15.0].map(|x| [x, 0.0, 2.5]);
    assert_eq!(predicted_at(plan_of(&wall), [7.0, 5.0]), None);
    assert!(tag_errors_m(&wall, [7.0, 5.0], Role::Full).is_empty());

    let mut plan = plan_of(&wall);
    plan.area_m = Some([[0.0, 0.0], [15.0, 10.0]]);
    let forecast = forecast(&plan).unwrap();
    let next = forecast.next_board.unwrap();
    assert!(!forecast.self_survey.possible && forecast.coverage.covered_share < 0.2);
    assert!(
        next.position[1] > 5.0 && next.coverage.covered_share > 0.95,
        "{next:?}"
    );
}

/// The root mean square gap that the best turn, shift and mirroring leave.
fn aligned_rms_m(found: &[[f64; 2]], truth: &[[f64; 3]]) -> f64 {
    let count = found.len() as f64;
    let centred = |points: Vec<[f64; 2]>| {
        let mean = [0, 1].map(|k| points.iter().map(|point| point[k]).sum::<f64>() / count);
        points
            .iter()
            .map(|point| [point[0] - mean[0], point[1] - mean[1]])
            .collect::<Vec<_>>()
    };
    let (a, b) = (
        centred(found.into()),
        centred(truth.iter().map(|p| [p[0], p[1]]).collect()),
    );
    let sum = |i: usize, j: usize| a.iter().zip(&b).map(|(p, q)| p[i] * q[j]).sum::<f64>();
    let turned = (sum(0, 0) + sum(1, 1)).hypot(sum(0, 1) - sum(1, 0));
    let mirrored = (sum(0, 0) - sum(1, 1)).hypot(sum(0, 1) + sum(1, 0));
    let squares: f64 = a.iter().chain(&b).flatten().map(|m| m * m).sum();
    ((squares - 2.0 * turned.max(mirrored)) / count).sqrt()
}

fn surveyed(positions: &[[f64; 3]], reach_m: f64) -> (Forecast, Vec<f64>) {
    let mut plan = plan_of(positions);
    (plan.reach_m, plan.surveyed) = (reach_m, false);
    let run = |seed| {
        let mut scene = scene_of(seed, positions, None);
        scene.reach_m = reach_m;
        let estimate = solve(&scene.description, &scene.rounds(15)).unwrap();
        let found = scene
            .boards
            .iter()
            .map(|board| plan_position(&estimate, board.id.as_str()));
        Some(aligned_rms_m(
            &found.collect::<Option<Vec<_>>>()?,
            positions,
        ))
    };
    (
        forecast(&plan).unwrap(),
        (0..RUNS).filter_map(run).collect(),
    )
}

#[test]
fn boards_survey_themselves_as_predicted_or_not_at_all() {
    let (forecast, errors) = surveyed(&HALL, 30.0);
    let sigmas: Vec<f64> = forecast.self_survey.sigma_m.into_values().collect();
    let (predicted_m, found_m, count) = (rms(&sigmas), rms(&errors), errors.len());
    println!("self-survey: predicted {predicted_m:.3} m, found {found_m:.3} m in {count} runs");
    assert!(count as u64 >= RUNS * 9 / 10 && AGREEMENT.contains(&(found_m / predicted_m)));

    // The ends of the corridor then hear two boards each.
    let (forecast, errors) = surveyed(&CORRIDOR, 13.0);
    assert!(!forecast.self_survey.possible && errors.is_empty());
    assert_eq!(forecast.coverage.covered_share, 0.0);
}

#[test]
fn the_suggested_board_helps_a_simulated_tag_where_it_was_worst() {
    let three = [[0.0, 0.0, 2.5], [6.0, 0.0, 2.5], [0.0, 6.0, 2.5]];
    let mut plan = plan_of(&three);
    plan.area_m = Some([[0.0, 0.0], [20.0, 14.0]]);
    let next = forecast(&plan).unwrap().next_board.unwrap().position;
    let with = |board: [f64; 3]| {
        rms(&tag_errors_m(
            &[&three[..], &[board]].concat(),
            [16.0, 9.0],
            Role::Full,
        ))
    };
    assert!(
        with([next[0], next[1], next[2]]) < 0.85 * with([3.0, 3.0, 2.5]),
        "{next:?}"
    );
}

#[test]
fn odd_plans_give_an_answer_or_an_error() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..150 {
        let mut figure = || *rng.choice(&[0.0, 0.0, 1e-9, 1.0, 7.0, -20.0, 1e8]).unwrap();
        let positions = [(); 5].map(|()| [figure(), figure(), figure()]);
        let mut plan = plan_of(&positions[..rng.usize(1..=5)]);
        (plan.cells, plan.surveyed, plan.one_way) = (4, rng.bool(), rng.bool());
        plan.link_bias_m = *rng.choice(&[0.0, 0.1, 10.0]).unwrap();
        let forecast = forecast(&plan).unwrap();
        let mut sigmas = forecast
            .grid
            .sigma_m
            .iter()
            .flatten()
            .flatten()
            .chain(forecast.self_survey.sigma_m.values());
        assert!(sigmas.all(|m| m.is_finite()), "{plan:?}");
    }
    assert!(
        forecast(&Plan::default())
            .unwrap_err()
            .to_string()
            .starts_with("boards:")
    );
}
