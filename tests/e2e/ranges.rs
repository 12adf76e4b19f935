//! Rounds of ranges, through the API, the store, export and the bridge.

use chronoloc_api::{Coordinates, Range, Round, read_rounds};
use chronoloc_tests::{Gateway, Service, jsonl, tiny_round, wait_until};
use serde_json::json;

const ROUNDS: &str = "/v1/networks/lab/rounds";

fn ranged(second: i64, m: f64) -> Round {
    let time = jiff::Timestamp::from_second(1_800_000_000 + second).ok();
    let to = |b: &str, m| Range::new("=tag".parse().unwrap(), b.parse().unwrap(), m);
    Round::of_ranges(time, vec![to("A", m), to("B", -0.125)])
}

fn placed(second: i64) -> Round {
    let mut round = ranged(second, 1.0 / 3.0);
    let position = Coordinates(vec![0.0, 1.5, 2.4]);
    round.positions.insert("A".parse().unwrap(), position);
    round
}

#[test]
fn ranges_are_stored_once_and_exported_whole() {
    let mut service = Service::start(&[]);
    let csv = "time,a,b,m\n1800000000,'=tag,B,-0.125\n1800000000,'=tag,A,2.8\n";
    let mut rounds = vec![ranged(0, 2.8), ranged(0, 2.801)];
    assert_eq!(service.upload("lab", &rounds).ok().json()["stored"], 2);
    let again = service.send("POST", ROUNDS, "text/csv", csv).ok().json();
    assert_eq!(again, json!({"stored": 0, "duplicates": 1}));
    assert_eq!(service.metric(r#"ranges_total{network="lab"}"#), Some(4.0));

    let mut mixed = placed(700);
    mixed.messages = tiny_round("A", "B", 1).messages;
    // More than a page of the export, so that the last kinds come after its header is sent.
    for (more, header) in [
        (
            (1..600).map(|s| ranged(s, 3.0)).collect(),
            "time,a,b,m,round",
        ),
        (vec![placed(600)], "time,a,b,m,round,node,x,y,z"),
        (
            vec![mixed],
            "round,time,sender,tx,receiver,rx,a,b,m,node,x,y,z",
        ),
    ] {
        service.upload("lab", &more).ok();
        rounds.extend(more);
        service.restart(&[]);
        assert!(service.rounds("lab") == rounds);
        let exported = service.get(&format!("{ROUNDS}?format=csv")).ok().text;
        assert_eq!(exported.lines().next(), Some(header));
        assert!(read_rounds(exported.as_bytes()).unwrap() == rounds);
    }
}

#[test]
fn a_bad_range_or_body_is_refused_and_nothing_of_its_request_is_stored() {
    let service = Service::start(&[]);
    let good = String::from_utf8(jsonl(&[ranged(0, 2.8)])).unwrap();
    for (bad, words) in [
        (r#"{"ranges":[{"a":"T","b":"A","m":NaN}]}"#, "finite number"),
        (
            r#"{"ranges":[{"a":"T","b":"T","m":1}]}"#,
            "joins T to itself",
        ),
        (r#"{"ranges":[],"positions":{"A":[1]}}"#, "positions.A"),
        (r#"{"range":[]}"#, "`messages` or `ranges`"),
    ] {
        let reply = service.send("POST", ROUNDS, "", format!("{good}{bad}"));
        reply.refused(422, "line 2").refused(422, words);
    }
    let mut large = ranged(0, 1.0);
    large.ranges = vec![large.ranges[0].clone(); 250_001];
    service
        .upload("lab", &[large.clone()])
        .refused(422, "ranges in a round");
    large.ranges = (1..2002)
        .map(|b| Range::new(0.into(), b.into(), 1.0))
        .collect();
    service.upload("lab", &[large]).by_limit("nodes");
    let lone = json!({"bodies": {"cart": {"tags": {"T": [0, 0]}}}});
    service
        .put("/v1/networks/lab", lone)
        .refused(422, "bodies.cart.tags");
    assert_eq!(service.get("/v1/networks/lab").status, 404);
}

#[test]
fn ranges_pass_through_the_bridge_and_its_spool() {
    let mut service = Service::start_on_a_lasting_port();
    let spool = service.folder.path().join("spool");
    let gateway = Gateway::start(service.address, "jsonl", &spool);
    gateway.wait_until_listening(&service);
    service.stop();
    let rounds = [ranged(0, 2.8), placed(1)];
    gateway.print(&jsonl(&rounds));
    service.restart(&[]);
    wait_until("the spool", || service.round_count("lab") == 2);
    assert_eq!(service.rounds("lab"), rounds);
}
