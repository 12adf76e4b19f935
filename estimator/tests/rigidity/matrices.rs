//! The paper's matrices against finite differences, and the graph tests against those matrices.

use chronoloc_estimator::rigidity::{Dimensions::*, *};
use fastrand::Rng;

use crate::{clique, random_graphs, random_links, ranks, request};

#[test]
fn one_round_is_almost_singular_and_two_are_not() {
    let round = |start_s: f64| {
        // In light-seconds: a 20 m room and 2 ms slots. The time unit is then scaled to 10 ms.
        let positions = [[0.0, 0.0], [20.0, 1.0], [17.0, 15.0], [2.0, 11.0]]
            .map(|p| p.map(|m| m / 3e8 / 0.01).to_vec());
        let clocks = vec![
            AffineClock {
                alpha: 1.0,
                beta: 0.0
            };
            4
        ];
        let times = (0..4)
            .map(|slot| (start_s + 0.002 * f64::from(slot)) / 0.01)
            .collect();
        Framework::new(
            Graph::complete(4).unwrap(),
            Two,
            positions.to_vec(),
            clocks,
            times,
        )
        .unwrap()
        .clock_matrix()
    };
    let condition = |matrix: Matrix| matrix.singular_values()[0] / matrix.singular_values()[5];
    assert!(condition(round(-0.003)) > 1e6);
    assert!(condition(round(-0.008).stacked(&round(0.002)).unwrap()) < 100.0);
}

#[test]
fn the_games_and_exact_ranks_agree_with_the_papers_matrices() {
    for (n, d, links, mut rng) in random_graphs(600, 10) {
        let one_way: Vec<Link> = random_links(&mut rng, n)
            .into_iter()
            .filter_map(|[a, b]| [Some([a, b]), Some([b, a]), None, None][rng.usize(..4)])
            .collect();
        for one_way in [&one_way[..], &[]] {
            let graph = Graph::new(n, &links, one_way).unwrap();
            let framework = Framework::random(graph.clone(), d, rng.u64(..));
            let report = analyse(&request(n, d, &links, one_way)).unwrap();
            let matrices = [
                framework.clock_matrix(),
                framework.distance_matrix(),
                framework.joint_matrix(),
            ];
            assert_eq!(
                ranks(&report).map(|rank| rank.0),
                matrices.each_ref().map(Matrix::rank),
                "{graph:?}"
            );
            assert_eq!(
                (graph.clock_rank(), graph.is_laman_plus_one()),
                (report.clock, report.laman_plus_one)
            );
            assert_eq!(graph.is_globally_rigid(d).unwrap(), report.globally_rigid);
            if one_way.is_empty() && n >= 4 {
                // The paper's theorems for 2D and for 3D.
                assert_eq!(
                    report.joint.rigid,
                    if d == Two {
                        report.laman_plus_one
                    } else {
                        report.distance.rigid
                    }
                );
                assert!(report.clock.rigid || !report.laman_plus_one);
            }
        }
    }
}

#[test]
fn critical_links_and_components_agree_with_their_definitions() {
    for (n, d, links, _) in random_graphs(300, 11) {
        let rank = |links: &[Link]| {
            Framework::random(Graph::new(n, links, &[]).unwrap(), d, 1)
                .distance_matrix()
                .rank()
        };
        let (graph, whole) = (Graph::new(n, &links, &[]).unwrap(), rank(&links));
        let (redundant, components) = (
            graph.redundant_links(d).unwrap(),
            graph.rigid_components(d).unwrap(),
        );
        for link in &links {
            let others: Vec<Link> = links
                .iter()
                .copied()
                .filter(|other| other != link)
                .collect();
            assert_eq!(
                redundant.contains(link),
                rank(&others) == whole,
                "{link:?} of {graph:?}"
            );
            assert!(
                components
                    .iter()
                    .any(|nodes| link.iter().all(|end| nodes.contains(end)))
            );
        }
        for (index, nodes) in components.iter().enumerate() {
            let is_rigid =
                |nodes: &[usize]| rank(&[clique(nodes), links.clone()].concat()) == whole;
            assert!(is_rigid(nodes) && !components[..index].contains(nodes));
            assert!(
                (0..n)
                    .all(|other| nodes.contains(&other)
                        || !is_rigid(&[&nodes[..], &[other]].concat())),
                "{graph:?}"
            );
        }
    }
}

#[test]
fn trivial_motions_lie_in_the_kernels() {
    for d in [Two, Three] {
        let k6 = Framework::random(Graph::complete(6).unwrap(), d, 2);
        for (matrix, motions) in [
            (k6.clock_matrix(), k6.trivial_clock_motions()),
            (k6.distance_matrix(), k6.trivial_distance_motions()),
            (k6.bearing_matrix(), k6.trivial_bearing_motions()),
            (k6.joint_matrix(), k6.trivial_joint_motions()),
        ] {
            assert_eq!(matrix.rank() + motions.len(), matrix.rows()[0].len());
            assert!(
                motions
                    .iter()
                    .flat_map(|motion| matrix.times(motion).unwrap())
                    .all(|x| x.abs() < 1e-12)
            );
        }
    }
}

#[test]
fn the_matrices_match_finite_differences() {
    let mut rng = Rng::with_seed(4);
    // Two nodes: six coordinates, then α and β of each.
    let x: Vec<f64> = (0..10).map(|_| 0.5 + rng.f64()).collect();
    let clocks = [6, 8].map(|at| AffineClock {
        alpha: x[at],
        beta: x[at + 1],
    });
    let framework = Framework::new(
        Graph::complete(2).unwrap(),
        Three,
        vec![x[..3].to_vec(), x[3..6].to_vec()],
        clocks.to_vec(),
        vec![0.3, 0.9],
    )
    .unwrap();
    let length = |x: &[f64]| {
        (0..3)
            .map(|k| (x[k] - x[k + 3]).powi(2))
            .sum::<f64>()
            .sqrt()
    };
    let stamp = |node: usize, time: f64| (time - clocks[node].beta) / clocks[node].alpha;
    let flight = |y: &[f64], i: usize, sent: f64| {
        y[8 - 2 * i] * stamp(1 - i, sent + length(&x)) + y[9 - 2 * i]
            - y[6 + 2 * i] * stamp(i, sent)
            - y[7 + 2 * i]
    };
    let check = |row: &[f64], first: usize, function: &dyn Fn(&[f64]) -> f64| {
        for (column, analytic) in row.iter().enumerate() {
            let at = |step| {
                function(
                    &x.iter()
                        .enumerate()
                        .map(|(k, x)| x + if k == first + column { step } else { 0.0 })
                        .collect::<Vec<_>>(),
                )
            };
            assert!(
                (analytic - (at(1e-6) - at(-1e-6)) / 2e-6).abs() < 1e-7,
                "column {column} of {row:?}"
            );
        }
    };
    check(&framework.distance_matrix().rows()[0], 0, &|y| {
        length(y).powi(2) / 2.0
    });
    check(&framework.bearing_matrix().rows()[1], 0, &|y| {
        (y[1] - y[4]) / length(y)
    });
    check(&framework.clock_matrix().rows()[0], 6, &|y| {
        (flight(y, 1, 0.9) - flight(y, 0, 0.3)) / 2.0
    });
    check(&framework.joint_matrix().rows()[1], 0, &|y| {
        (length(y).powi(2) - flight(y, 1, 0.9).powi(2)) / 2.0
    });
}

#[test]
fn clocks_are_rigid_just_when_the_auxiliary_framework_is_bearing_rigid() {
    let mut verdicts = [0, 0];
    for (n, _, links, _) in random_graphs(120, 7).filter(|graph| graph.0 > 2) {
        let graph = Graph::new(n, &links, &[]).unwrap();
        let rank = Framework::random(graph.clone(), Two, 5)
            .auxiliary()
            .bearing_matrix()
            .rank();
        assert_eq!(
            rank == Two.least_links(graph.auxiliary().nodes()),
            graph.has_two_spanning_trees(),
            "{graph:?}"
        );
        verdicts[usize::from(graph.has_two_spanning_trees())] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 10));
}

#[test]
fn equivalent_clocks_need_not_be_congruent() {
    let path = Framework::random(Graph::new(3, &[[0, 1], [1, 2]], &[]).unwrap(), Two, 1);
    let scaled: Vec<_> = path
        .clocks()
        .iter()
        .map(|c| AffineClock {
            alpha: 2.0 * c.alpha,
            beta: 2.0 * c.beta + 1.0,
        })
        .collect();
    assert!(path.is_clock_equivalent(&scaled) && path.is_clock_congruent(&scaled));
    // The last clock turns about the one instant at which it is compared.
    let mut turned = path.clocks().to_vec();
    turned[2].alpha += 0.1;
    assert!(!path.is_clock_equivalent(&turned));
    turned[2].beta += 0.1 * path.clock_matrix().rows()[1][4];
    assert!(path.is_clock_equivalent(&turned) && !path.is_clock_congruent(&turned));
    assert!(!path.is_globally_clock_rigid());
    assert!(Framework::random(Graph::complete(3).unwrap(), Two, 1).is_globally_clock_rigid());
}
