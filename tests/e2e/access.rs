//! Tokens, and foreign web pages.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use chronoloc_tests::{Client, Service, tiny_round};
use serde_json::json;

const WRITE: &str = "w/secret+(1)";
const READ: &str = "r-secret";

/// The status of each operation in the specification, but for the health check.
fn statuses(client: &Client) -> Vec<(bool, u16)> {
    let spec = client.get("/openapi.json").ok().json();
    let mut statuses = Vec::new();
    for (path, methods) in spec["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| *path != "/healthz")
    {
        for method in methods.as_object().unwrap().keys() {
            let url = path.replace("{name}", "scratch").replace("{id}", "pi");
            let writes = method != "get" && !["/v1/rigidity", "/v1/plans"].contains(&&**path);
            statuses.push((
                writes,
                client.send(&method.to_uppercase(), &url, "", "").status,
            ));
        }
    }
    assert!(statuses.len() >= 16);
    statuses
}

#[test]
fn every_operation_needs_the_right_token() {
    let service = Service::start(&["--token", WRITE, "--read-token", READ]);
    let strangers =
        ["", "w/secret+(1", "w/secret+(1)x", "W/SECRET+(1)"].map(|token| service.bearing(token));
    for stranger in strangers
        .iter()
        .chain([&*service, &service.with("authorization", WRITE)])
    {
        assert!(statuses(stranger).iter().all(|&(_, status)| status == 401));
    }
    for (writes, status) in statuses(&service.bearing(READ)) {
        assert!(status != 401 && writes == (status == 403));
    }
    assert!(
        statuses(&service.bearing(WRITE))
            .iter()
            .all(|(_, status)| ![401, 403].contains(status))
    );

    assert_eq!(
        service
            .get("/metrics")
            .refused(401, "Bearer")
            .header("www-authenticate"),
        "Bearer"
    );
    service
        .get(&format!("/v1/networks?access_token={READ}"))
        .refused(401, "token");
    for open in ["/", "/docs", "/healthz"] {
        service.get(open).ok();
    }
}

#[test]
fn a_browser_can_authenticate_to_the_stream_and_no_token_reaches_the_log() {
    let broker = "mqtt://me:m-secret@127.0.0.1:0";
    let mut service = Service::start(&[
        "--token",
        WRITE,
        "--read-token",
        READ,
        "--log-level",
        "trace",
        "--mqtt",
        broker,
    ]);
    service
        .bearing(WRITE)
        .upload("lab", &[tiny_round("A", "B", 1)])
        .ok();
    let encoded = |token| BASE64_URL_SAFE_NO_PAD.encode(token);
    let offering = |token| {
        service.with(
            "sec-websocket-protocol",
            &format!("chronoloc, bearer.{}", encoded(token)),
        )
    };
    for opened in [
        service.bearing(READ).stream("lab", ""),
        offering(READ).stream("lab", ""),
        offering(WRITE).stream("lab", ""),
        service.stream("lab", "?access_token=w%2Fsecret%2B(1)"),
    ] {
        assert_eq!(opened.unwrap().estimate().last_round, 1);
    }
    for refused in [
        service.stream("lab", ""),
        offering("wrong-secret").stream("lab", ""),
        service.stream("lab", "?access_token=wrong-secret"),
    ] {
        assert_eq!(refused.unwrap_err().status, 401);
    }
    service.stop();
    let log = service.process.output();
    assert!(
        log.contains("/v1/networks/{name}/stream"),
        "requests are logged:\n{log}"
    );
    assert!(
        !log.contains("secret") && !log.contains(&encoded(READ)),
        "{log}"
    );
}

#[test]
fn a_foreign_page_can_neither_read_nor_write() {
    let service = Service::start(&["--allow-host", "gateway.test"]);
    service.put("/v1/networks/lab", json!({})).ok();
    for origin in ["http://foreign.test", "null", "http://127.0.0.1:1"] {
        let page = service.with("origin", origin);
        assert_eq!(
            page.get("/v1/networks")
                .refused(403, "Origin")
                .header("access-control-allow-origin"),
            ""
        );
        page.upload("lab", &[tiny_round("A", "B", 1)])
            .refused(403, "--allow-origin");
        assert_eq!(page.stream("lab", "").unwrap_err().status, 403);
    }
    // After DNS rebinding the page's own name leads here, so Origin and Host agree.
    for host in [
        "foreign.test",
        "127.0.0.1.foreign.test",
        "localhost.foreign.test:80",
    ] {
        let rebound = service
            .with("host", host)
            .with("origin", &format!("http://{host}"));
        rebound.get("/v1/networks").refused(403, "--allow-host");
        assert_eq!(rebound.stream("lab", "").unwrap_err().status, 403);
    }
    assert_eq!(service.round_count("lab"), 0);
    for host in ["localhost:8080", "[::1]:8080", "Gateway.test"] {
        let own = service
            .with("host", host)
            .with("origin", &format!("http://{host}"));
        own.get("/v1/networks").ok();
        own.stream("lab", "").unwrap();
    }
}

#[test]
fn cors_is_opt_in() {
    let service = Service::start(&["--token", WRITE, "--allow-origin", "http://app.test/"]);
    let preflight = |origin| {
        let page = service
            .with("origin", origin)
            .with("access-control-request-method", "PUT");
        page.send("OPTIONS", "/v1/networks/lab", "", "")
    };
    let allowed = preflight("http://app.test").ok();
    assert_eq!(
        allowed.header("access-control-allow-origin"),
        "http://app.test"
    );
    assert!(
        allowed
            .header("access-control-allow-headers")
            .contains("authorization")
    );
    assert_eq!(
        preflight("http://other.test").header("access-control-allow-origin"),
        ""
    );

    let page = service.with("origin", "http://app.test");
    page.get("/v1/networks").refused(401, "token");
    assert_eq!(
        page.bearing(WRITE)
            .get("/v1/networks")
            .ok()
            .header("access-control-allow-origin"),
        "http://app.test"
    );
    service
        .with("origin", "http://other.test")
        .bearing(WRITE)
        .get("/v1/networks")
        .refused(403, "Origin");
}
