//! The report on graphs whose answers are known.

use chronoloc_api::{NodeId, Rigidity, RigidityRequest};
use chronoloc_estimator::rigidity::{Dimensions::*, *};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{clique, letter, random_graphs, ranks, request};

fn report(n: usize, d: Dimensions, links: &[Link]) -> Rigidity {
    analyse(&request(n, d, links, &[])).unwrap()
}

fn names(ids: &[NodeId]) -> String {
    ids.iter().map(NodeId::as_str).collect()
}

fn components(report: &Rigidity) -> Vec<String> {
    report
        .rigid_components
        .iter()
        .map(|ids| names(ids))
        .collect()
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
    assert_eq!(components(&report), ["ABCD", "DEFG"]);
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
    assert_eq!(components(&report), ["ABCDE", "ABFGH"]);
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
        let known: Value = serde_json::from_str(line).unwrap();
        let one_way = known.get("one_way_links").cloned().unwrap_or(json!([]));
        let links = json!({"links": known["links"], "one_way_links": one_way});
        let mut plan: RigidityRequest = serde_json::from_value(links).unwrap();
        plan.nodes = (0..known["nodes"].as_u64().unwrap())
            .map(NodeId::from)
            .collect();
        for (key, dimensions) in [("2d", 2), ("3d", 3)] {
            plan.dimensions = dimensions;
            let report = analyse(&plan).unwrap();
            let found = json!({
                "joint_rank": report.joint.rank,
                "clock_rank": report.clock.rank,
                "distance_rank": report.distance.rank,
                "globally_rigid": report.globally_rigid,
            });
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
