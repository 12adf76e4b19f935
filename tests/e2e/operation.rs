//! The specification, the pages, metrics, logs and the examples.

use std::{fs, process::Command};

use chronoloc_tests::{Process, Service, chronoloc};
use serde_json::Value;

use crate::{lab, repository};

#[test]
fn the_committed_specification_is_the_served_one() {
    let served = Service::start(&[]).get("/openapi.json").ok().text;
    assert!(
        served == fs::read_to_string(repository("api-spec/openapi.json")).unwrap(),
        "it is stale; run: cargo run -- generate openapi > api-spec/openapi.json"
    );
    let spec: Value = serde_json::from_str(&served).unwrap();
    let stream = fs::read_to_string(repository("api-spec/asyncapi.yaml")).unwrap();
    let own = served.split("\"$ref\": \"#").skip(1);
    for reference in own.chain(stream.split("\"openapi.json#").skip(1)) {
        let pointer = reference.split('"').next().unwrap();
        assert!(spec.pointer(pointer).is_some(), "{pointer} is not defined");
    }
}

#[test]
fn the_pages_and_all_that_they_load_come_from_the_binary() {
    let service = Service::start(&[]);
    for path in ["/", "/docs"] {
        let page = service.get(path).ok();
        assert!(page.header("content-type").starts_with("text/html"));
        assert!(
            page.header("content-security-policy")
                .contains("script-src 'self';")
        );
        let links = ["src=\"", "href=\""]
            .iter()
            .flat_map(|key| page.text.split(key).skip(1));
        let links = links.map(|rest| rest.split('"').next().unwrap());
        for link in links.filter(|link| !link.starts_with("data:") && !link.starts_with('#')) {
            service
                .get(&format!(
                    "/{}",
                    link.trim_start_matches("./").trim_start_matches('/')
                ))
                .ok();
        }
    }
    assert_eq!(
        service.get("/assets/index.html").text,
        service.get("/").text
    );
    service
        .get("/assets/..%2FCargo.toml")
        .refused(404, "no such file");
    service.get("/v2").refused(404, "/docs");
    assert_eq!(
        service
            .delete("/v1/networks")
            .refused(405, "Allow")
            .header("allow"),
        "GET,HEAD"
    );
}

#[test]
fn metrics_follow_what_happens() {
    let (service, _) = lab(&[], 20);
    service.upload("lab", &service.rounds("lab")[..3]).ok();
    let mut stream = service.stream("lab", "").unwrap();
    let link = stream.estimate_at(20).links.remove(0);
    let residual = format!(
        r#"link_residual_meters{{network="lab",a="{}",b="{}"}}"#,
        link.a, link.b
    );
    for (series, value) in [
        (r#"rounds_total{network="lab"}"#, 20.0),
        (r#"duplicate_rounds_total{network="lab"}"#, 3.0),
        (r#"receptions_total{network="lab"}"#, 1120.0),
        (r#"subscribers{network="lab"}"#, 1.0),
        (r#"nodes{network="lab",status="located"}"#, 8.0),
        (r#"links{network="lab"}"#, 28.0),
        (r#"rigid{network="lab",kind="global"}"#, 1.0),
        (&residual, link.residual_m.unwrap()),
        ("live_solve_seconds_count", 1.0),
        ("ingest_seconds_count", 2.0),
    ] {
        assert_eq!(service.metric(series), Some(value), "{series}");
    }
}

#[test]
fn the_log_can_be_json() {
    let (mut service, _) = lab(&["--log-format", "json", "--log-level", "debug"], 1);
    service.stop();
    let lines: Vec<Value> = service
        .process
        .output()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["message"] == "created a network")
    );
    assert!(lines.iter().any(|line| line["status"] == 201));
}

#[test]
#[ignore = "needs curl, and Python with websockets"]
fn the_examples_run() {
    let mut script = Command::new(repository("examples/run.sh"));
    let mut process = Process::start(script.env("CHRONOLOC", chronoloc().get_program()));
    assert!(process.wait().success());
    assert!(
        process.output().contains("located at"),
        "{}",
        process.output()
    );
}
