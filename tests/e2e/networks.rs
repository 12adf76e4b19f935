//! Descriptions, names, bridges and planned graphs.

use chronoloc_tests::{Service, tiny_round, wait_until};
use serde_json::json;

use crate::lab;

#[test]
fn a_description_is_created_replaced_and_sent_back_as_it_came() {
    let service = Service::start(&[]);
    service.get("/v1/networks/lab").refused(404, "lab");
    assert_eq!(service.put("/v1/networks/lab", json!({})).status, 201);
    let file = "dimensions = 2\n[nodes.A]\nposition = [1, 2]\n";
    assert_eq!(
        service
            .send("PUT", "/v1/networks/lab", "application/toml", file)
            .status,
        200
    );

    let stored = service.get("/v1/networks/lab").json();
    assert_eq!(stored["nodes"]["A"]["position"], json!([1.0, 2.0]));
    assert_eq!(stored["round_count"], 0);
    assert_eq!(
        service.put("/v1/networks/lab", stored.clone()).ok().json(),
        stored
    );
    assert_eq!(
        service.get("/v1/networks").json()["networks"][0]["name"],
        "lab"
    );
}

#[test]
fn a_bad_description_names_its_key_and_changes_nothing() {
    let service = Service::start(&[]);
    let path = "/v1/networks/lab";
    let before = service.put(path, json!({"dimensions": 2})).ok().json();
    service
        .put(path, json!({"dimensions": 4}))
        .refused(422, "dimensions");
    service
        .put(path, json!({"dimension": 3}))
        .refused(422, "dimension");
    service
        .put(path, json!({"nodes": {"A": {"position": [1]}}}))
        .refused(422, "position");
    service.send("PUT", path, "", "").refused(422, "object");
    service
        .send("PUT", path, "image/png", "x")
        .refused(415, "image/png");
    assert_eq!(service.get(path).json(), before);
}

#[test]
fn deleting_a_network_frees_its_name_and_its_rows() {
    let (service, mut room) = lab(&[], 1500);
    service.upload("other", &room.rounds(3)).ok();
    service.latest("lab");
    assert_eq!(service.delete("/v1/networks/lab").status, 204);
    service.delete("/v1/networks/lab").refused(404, "lab");

    service.upload("lab", &room.rounds(2)).ok();
    assert_eq!(service.latest("lab").last_round, 2);
    let counts = "SELECT (SELECT count(*) FROM rounds) || ' ' || (SELECT count(*) FROM networks)";
    wait_until("the rows to go", || service.sql(counts) == "5 2");
    assert_eq!(service.round_count("other"), 3);
}

#[test]
fn names_stay_text() {
    let mut service = Service::start(&[]);
    let (name, escaped) = ("a/b\"'; --<i>é", "a%2Fb%22%27%3B%20--%3Ci%3E%C3%A9");
    let rounds = [tiny_round("=1+1", "x\"\n,\\y", 1)];
    service.upload(escaped, &rounds).ok();
    assert_eq!(
        service.get("/v1/networks").json()["networks"][0]["name"],
        name
    );
    assert_eq!(service.rounds(escaped), rounds);

    let csv = service.get(&format!("/v1/networks/{escaped}/rounds?format=csv"));
    assert!(!csv.header("content-disposition").contains(['"', '/', '<']));
    assert!(
        !csv.text.contains(",=") && !csv.text.contains(",\"="),
        "a formula: {}",
        csv.text
    );
    service
        .send("POST", "/v1/networks/copy/rounds", "text/csv", csv.text)
        .ok();
    assert_eq!(service.rounds("copy"), rounds);

    service.latest(escaped);
    assert_eq!(
        service.metric(r#"rounds_total{network="a/b\"'; --<i>é"}"#),
        Some(1.0)
    );
    let metrics = service.get("/metrics").text;
    assert!(
        metrics
            .lines()
            .all(|line| line.starts_with("chronoloc_") || line.starts_with('#'))
    );

    service
        .put("/v1/networks/a%0Ab", json!({}))
        .refused(400, "control");
    service
        .put(&format!("/v1/networks/{}", "n".repeat(65)), json!({}))
        .refused(400, "64");
    service.stop();
    assert!(service.process.output().contains(&format!("{name:?}")));
}

#[test]
fn a_bridge_is_shown_with_its_health_until_it_falls_silent() {
    let service = Service::start(&[]);
    let health = json!({"report_interval_s": 1, "backlog_rounds": 7, "from_a_later_release": true});
    assert_eq!(
        service.put("/v1/networks/lab/bridges/pi", health).status,
        204
    );
    let bridge = || service.get("/v1/networks/lab/bridges").json()["bridges"][0].take();
    assert_eq!(
        (&bridge()["id"], &bridge()["health"]["backlog_rounds"]),
        (&json!("pi"), &json!(7))
    );
    assert_eq!(
        service.metric(r#"bridge_backlog_rounds{network="lab",bridge="pi"}"#),
        Some(7.0)
    );
    wait_until("the bridge to be missed", || bridge()["online"] == false);
    assert!(bridge()["silent_s"].as_f64().unwrap() >= 3.0);
}

#[test]
fn planned_and_heard_graphs_are_analysed() {
    let (service, _) = lab(&[], 10);
    let links = json!([
        ["A", "B"],
        ["A", "C"],
        ["A", "D"],
        ["B", "C"],
        ["B", "D"],
        ["C", "D"]
    ]);
    let k4 = service
        .post("/v1/rigidity", json!({"dimensions": 2, "links": links}))
        .ok()
        .json();
    assert_eq!(
        k4["joint"],
        json!({"rigid": true, "rank": 11, "needed": 11})
    );
    service
        .post("/v1/rigidity", json!({"links": [["A", "A"]]}))
        .refused(422, "A");
    service
        .post("/v1/rigidity", json!({"links": [["A"]]}))
        .refused(422, "links[0]");

    service.latest("lab");
    let k8 = service.get("/v1/networks/lab/rigidity").ok().json();
    assert_eq!(
        k8["distance"],
        json!({"rigid": true, "rank": 18, "needed": 18})
    );
    service.put("/v1/networks/empty", json!({})).ok();
    assert_eq!(
        service.get("/v1/networks/empty/rigidity").ok().json()["distance"]["rank"],
        0
    );
}

#[test]
fn a_dead_bridge_is_still_missed_after_a_restart_until_it_is_deleted() {
    let (mut service, _) = lab(&[], 1);
    let (path, series) = (
        "/v1/networks/lab/bridges/pi",
        r#"bridge_online{network="lab",bridge="pi"}"#,
    );
    service
        .put(path, json!({"report_interval_s": 1, "backlog_rounds": 7}))
        .ok();
    service.restart(&[]);
    wait_until("the alert", || service.metric(series) == Some(0.0));
    let bridges = service.get("/v1/networks/lab/bridges").json();
    assert_eq!(bridges["bridges"][0]["health"]["backlog_rounds"], 7);

    service.delete(path).ok();
    assert_eq!(service.metric(series), None);
    service.delete(path).refused(404, "no bridge");
}
