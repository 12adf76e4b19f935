//! The graph tests against known graphs, the paper's matrices, and each other.

use chronoloc_api::{NodeId, Rigidity, RigidityRequest};
use chronoloc_estimator::rigidity::{Dimensions::*, *};
use fastrand::Rng;

fn clique(nodes: &[usize]) -> Vec<Link> {
    (0..nodes.len())
        .flat_map(|b| (0..b).map(move |a| [nodes[a], nodes[b]]))
        .collect()
}

fn letter(node: usize) -> NodeId {
    char::from(b'A' + node as u8).to_string().parse().unwrap()
}

fn request(n: usize, d: Dimensions, links: &[Link], one_way: &[Link]) -> RigidityRequest {
    let mut request = RigidityRequest::default();
    request.dimensions = d.count();
    request.nodes = (0..n).map(letter).collect();
    request.links = links.iter().map(|link| link.map(letter)).collect();
    request.one_way_links = one_way.iter().map(|link| link.map(letter)).collect();
    request
}

fn report(n: usize, d: Dimensions, links: &[Link]) -> Rigidity {
    analyse(&request(n, d, links, &[])).unwrap()
}

fn ranks(report: &Rigidity) -> [(usize, usize); 3] {
    [report.clock, report.distance, report.joint].map(|rank| (rank.rank, rank.needed))
}

fn names(ids: &[NodeId]) -> String {
    ids.iter().map(NodeId::as_str).collect()
}

fn random_links(rng: &mut Rng, n: usize) -> Vec<Link> {
    let density = 0.15 + 0.7 * rng.f64();
    clique(&(0..n).collect::<Vec<_>>())
        .into_iter()
        .filter(|_| rng.f64() < density)
        .collect()
}

/// Seeded graphs of up to `most` nodes, in both dimensions.
fn random_graphs(
    count: u64,
    most: usize,
) -> impl Iterator<Item = (usize, Dimensions, Vec<Link>, Rng)> {
    (0..count).map(move |seed| {
        let mut rng = Rng::with_seed(seed);
        let n = rng.usize(1..=most);
        (
            n,
            [Two, Three][seed as usize % 2],
            random_links(&mut rng, n),
            rng,
        )
    })
}

#[test]
fn the_smallest_networks() {
    for d in [Two, Three] {
        assert_eq!(ranks(&report(0, d, &[])), [(0, 0); 3]);
        assert_eq!(ranks(&report(1, d, &[])), [(0, 0); 3]);
        assert_eq!(ranks(&report(2, d, &[[0, 1]])), [(1, 2), (1, 1), (2, 3)]);
        assert_eq!(report(2, d, &[]).suggested_links.len(), 1);
        let k3 = report(3, d, &clique(&[0, 1, 2]));
        assert_eq!(ranks(&k3), [(3, 4), (3, 3), (6, 7)]);
        assert!(k3.globally_rigid && !k3.laman_plus_one && k3.suggested_links.is_empty());
    }
}

#[test]
fn k4_is_the_least_jointly_rigid_graph() {
    let [flat, solid] = [Two, Three].map(|d| report(4, d, &clique(&[0, 1, 2, 3])));
    assert_eq!(ranks(&flat), [(6, 6), (5, 5), (11, 11)]);
    assert_eq!(ranks(&solid), [(6, 6), (6, 6), (12, 12)]);
    assert!(flat.laman_plus_one && flat.globally_rigid && solid.globally_rigid);
    assert_eq!(
        (flat.critical_links.len(), solid.critical_links.len()),
        (0, 6)
    );
}

#[test]
fn two_k4s_on_one_node_are_clock_rigid_with_no_laman_graph() {
    let report = report(
        7,
        Two,
        &[clique(&[0, 1, 2, 3]), clique(&[3, 4, 5, 6])].concat(),
    );
    assert_eq!(ranks(&report), [(12, 12), (10, 11), (22, 23)]);
    assert!(report.two_spanning_trees && !report.laman_plus_one);
    assert_eq!(
        report
            .rigid_components
            .iter()
            .map(|ids| names(ids))
            .collect::<Vec<_>>(),
        ["ABCD", "DEFG"]
    );
    assert_eq!(
        (
            names(&report.loose_nodes).len(),
            report.suggested_links.len()
        ),
        (3, 2)
    );
}

#[test]
fn the_double_banana_has_enough_links_and_still_turns() {
    let mut links = [clique(&[0, 1, 2, 3, 4]), clique(&[0, 1, 5, 6, 7])].concat();
    links.retain(|&link| link != [0, 1]);
    assert_eq!(links.len(), Three.least_links(8));
    let report = report(8, Three, &links);
    assert_eq!((report.distance.rank, report.distance.needed), (17, 18));
    assert_eq!(
        report
            .rigid_components
            .iter()
            .map(|ids| names(ids))
            .collect::<Vec<_>>(),
        ["ABCDE", "ABFGH"]
    );
    assert!(report.critical_links.is_empty());
}

#[test]
fn k5_5_passes_the_counts_but_is_not_globally_rigid_in_space() {
    let links: Vec<Link> = (0..25).map(|k| [k / 5, 5 + k % 5]).collect();
    let [flat, solid] = [Two, Three].map(|d| report(10, d, &links));
    assert!(
        flat.globally_rigid
            && solid.distance.rigid
            && solid.critical_links.is_empty()
            && !solid.globally_rigid
    );
}

#[test]
fn the_least_directed_counts_are_needed_but_not_enough() {
    // K4 less one direction, since K4 has one to spare, and four more for each further node.
    let mut base: Vec<Link> = Graph::complete(4)
        .unwrap()
        .directed_links()
        .skip(1)
        .collect();
    base.extend([[4, 0], [1, 4], [4, 2], [3, 4]]);
    let with = |n, more: &[Link]| {
        let graph = Graph::new(n, &[], &[&base, more].concat()).unwrap();
        (
            graph.directed_links().count(),
            graph.joint_rank(Two).unwrap().rank,
        )
    };
    assert_eq!(
        (Two.least_directed_links(5), Two.least_directed_links(6)),
        (15, 19)
    );
    assert_eq!(with(5, &[]), (15, 15));
    assert_eq!(with(6, &[[5, 0], [1, 5], [5, 2], [4, 5]]), (19, 19));
    // The same pairs, but a node that only sends shows its clock at one instant.
    assert_eq!(with(6, &[[5, 0], [5, 1], [5, 2], [5, 4]]), (19, 18));
}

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
fn suggested_links_always_mend_and_none_can_be_dropped() {
    for (n, d, links, _) in random_graphs(500, 14) {
        let plan = request(n, d, &links, &[]);
        let suggested = analyse(&plan).unwrap().suggested_links;
        for left_out in 0..=suggested.len() {
            let mut mended = plan.clone();
            mended.links.extend(
                suggested
                    .iter()
                    .enumerate()
                    .filter(|link| link.0 != left_out)
                    .map(|link| link.1.clone()),
            );
            let report = analyse(&mended).unwrap();
            assert_eq!(
                report.globally_rigid && (report.joint.rigid || n < 4),
                left_out == suggested.len(),
                "{plan:?}"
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

#[test]
fn a_node_that_can_flip_gets_the_shortest_link() {
    let mut plan = request(
        5,
        Two,
        &[clique(&[0, 1, 2, 3]), vec![[4, 0], [4, 3], [3, 4]]].concat(),
        &[],
    );
    plan.positions = [[0, 0], [4, 0], [9, 9], [0, 4], [3, 3]]
        .iter()
        .enumerate()
        .map(|(node, p)| (letter(node), p.map(f64::from).to_vec()))
        .collect();
    let report = analyse(&plan).unwrap();
    assert_eq!(
        report.advice[1],
        "E hears only A and D, so it could be on either side of them. A link from E to B would settle it."
    );
    assert_eq!(
        (names(&report.flips[0].nodes), names(&report.flips[0].hinge)),
        ("E".into(), "AD".into())
    );
    assert_eq!(
        report.critical_links,
        [[0, 4], [3, 4]].map(|link| link.map(letter))
    );
}

#[test]
fn a_sniffer_is_not_told_to_get_two_way_links() {
    let mut plan = request(
        5,
        Two,
        &clique(&[0, 1, 2, 3]),
        &[[0, 4], [1, 4], [2, 4], [3, 4]],
    );
    plan.anchors = (0..3).map(letter).collect();
    let expected = [
        "This network can be solved: its ranges allow one layout of the 5 nodes in 2D.",
        "E has one-way links only, but enough of them to be located.",
        "The anchors fix every node's position.",
    ];
    assert_eq!(analyse(&plan).unwrap().advice, expected);
    plan.one_way_links.pop();
    assert!(analyse(&plan).unwrap().advice[0].contains("cannot be solved whole"));
}

#[test]
fn anchors_and_heights_take_away_freedom() {
    let anchored = |links: &[Link], anchors: usize, heights: &[usize]| {
        let mut plan = request(7, Three, links, &[]);
        plan.anchors = (0..anchors).map(letter).collect();
        plan.heights = heights.iter().copied().map(letter).collect();
        let found = analyse(&plan).unwrap().anchoring;
        (
            found.freedom,
            names(&found.pinned_nodes),
            found.survey_next.len(),
        )
    };
    let k7 = clique(&[0, 1, 2, 3, 4, 5, 6]);
    assert_eq!(anchored(&k7, 0, &[]), (6, "".into(), 4));
    assert_eq!(anchored(&k7, 1, &[]), (3, "A".into(), 3));
    assert_eq!(anchored(&k7, 2, &[]), (1, "AB".into(), 2));
    assert_eq!(anchored(&k7, 3, &[]), (0, "ABC".into(), 1));
    assert_eq!(anchored(&k7, 4, &[]), (0, "ABCDEFG".into(), 0));
    assert_eq!(anchored(&k7, 3, &[6]), (0, "ABCDEFG".into(), 0));
    assert_eq!(anchored(&k7, 0, &[0, 1, 2, 3, 4, 5, 6]), (3, "".into(), 3));
    // The anchors need no links between them. F can flip unless its height is known, and G swings.
    let star = [
        [4, 0],
        [4, 1],
        [4, 2],
        [4, 3],
        [5, 0],
        [5, 1],
        [5, 4],
        [6, 0],
        [6, 1],
    ];
    assert_eq!(anchored(&star, 4, &[]).0, 1);
    assert_eq!(
        (anchored(&star, 4, &[]).1, anchored(&star, 4, &[5]).1),
        ("ABCDE".into(), "ABCDEF".into())
    );

    let mut ceiling = request(7, Three, &k7, &[]);
    ceiling.anchors = (0..4).map(letter).collect();
    ceiling.positions = (0..4)
        .map(|k| (letter(k), vec![(k / 2) as f64, (k % 2) as f64, 2.4]))
        .collect();
    assert_eq!(
        names(&analyse(&ceiling).unwrap().anchoring.pinned_nodes),
        "ABCD"
    );
}

#[test]
fn a_large_graph_with_no_cliques_is_told_from_its_loose_node() {
    // Two sides with links only between them, at random.
    let mut rng = Rng::with_seed(1);
    let mut links: Vec<Link> = (0..4000)
        .map(|k| [2 * (k % 200), 1 + 2 * rng.usize(..200)])
        .collect();
    for d in [Two, Three] {
        assert!(
            Graph::new(400, &links, &[])
                .unwrap()
                .is_globally_rigid(d)
                .unwrap()
        );
    }
    links.push([0, 400]);
    for d in [Two, Three] {
        let graph = Graph::new(401, &links, &[]).unwrap();
        assert_eq!(graph.distance_rank(d).unwrap().rank, d.least_links(400) + 1);
        assert_eq!(
            graph.rigid_components(d).unwrap(),
            [(0..400).collect(), vec![0, 400]]
        );
    }
}

#[test]
fn faulty_requests_are_named() {
    let error = |plan: &RigidityRequest| analyse(plan).unwrap_err().to_string();
    assert_eq!(
        error(&request(2, Two, &[[1, 1]], &[])),
        "B is linked to itself"
    );
    let mut plan = request(2, Two, &[[0, 1]], &[]);
    plan.anchors.push(letter(25));
    assert_eq!(error(&plan), "anchors: Z is in no link");
    plan.nodes = (0..2001).map(NodeId::from).collect();
    assert_eq!(error(&plan), "2003 nodes are over the limit of 2000");
}

#[test]
#[ignore = "needs ../shared"]
fn every_shared_graph_matches() {
    let text = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../shared/graphs.jsonl"
    ))
    .unwrap();
    assert_eq!(text.lines().count(), 1143);
    for line in text.lines() {
        let known: serde_json::Value = serde_json::from_str(line).unwrap();
        let mut plan: RigidityRequest = serde_json::from_value(serde_json::json!({"links": known["links"], "one_way_links": known.get("one_way_links").unwrap_or(&serde_json::json!([]))})).unwrap();
        plan.nodes = (0..known["nodes"].as_u64().unwrap())
            .map(NodeId::from)
            .collect();
        for (key, dimensions) in [("2d", 2), ("3d", 3)] {
            plan.dimensions = dimensions;
            let report = analyse(&plan).unwrap();
            let found = serde_json::json!({"joint_rank": report.joint.rank, "clock_rank": report.clock.rank, "distance_rank": report.distance.rank, "globally_rigid": report.globally_rigid});
            assert!(
                known[key]
                    .as_object()
                    .unwrap()
                    .iter()
                    .all(|(name, value)| found[name] == *value),
                "{found} for {line}"
            );
            assert!(
                known
                    .get("laman_plus_one")
                    .is_none_or(|value| *value == report.laman_plus_one),
                "{line}"
            );
        }
    }
}
