//! Each limit refuses, names itself, and leaves the service working.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use chronoloc_tests::{Client, Service, tiny_round, wait_for, wait_until};
use serde_json::json;

use crate::lab;

const ROUNDS: &str = "/v1/networks/lab/rounds";

/// Sends the head of an upload with `more` headers, and `body`.
fn begin_upload(service: &Service, more: &str, body: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(service.address).unwrap();
    write!(
        socket,
        "POST {ROUNDS} HTTP/1.1\r\nhost: localhost\r\n{more}\r\n\r\n"
    )
    .unwrap();
    socket.write_all(body).unwrap();
    socket
}

fn status_line(mut socket: TcpStream) -> String {
    let mut line = [0; 12];
    socket.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line).into()
}

#[test]
fn body_size() {
    let service = Service::start(&["--max-body", "10kB"]);
    service
        .send("POST", ROUNDS, "", vec![b' '; 5_000_000])
        .refused(413, "10000 bytes")
        .by_limit("body");
    // From the length alone, before any of the body; and where no length is given.
    assert_eq!(
        status_line(begin_upload(&service, "content-length: 10001", b"")),
        "HTTP/1.1 413"
    );
    let chunk = [b"2711\r\n", &[b' '; 10_001][..], b"\r\n"].concat();
    assert_eq!(
        status_line(begin_upload(&service, "transfer-encoding: chunked", &chunk)),
        "HTTP/1.1 413"
    );
    let full = format!("{:10000}", json!(tiny_round("A", "B", 1)).to_string());
    service.send("POST", ROUNDS, "", full).ok();
}

#[test]
fn uploads_in_hand() {
    let service = Service::start(&["--max-body", "1MiB"]);
    let large = format!("{}{}", json!(tiny_round("A", "B", 1)), " ".repeat(900_000));
    let mut stalled = Vec::new();
    let refusal = wait_for("memory for uploads to run out", || {
        stalled.push(begin_upload(
            &service,
            "content-length: 1000001",
            &[b' '; 1_000_000],
        ));
        Some(service.send("POST", ROUNDS, "", &large)).filter(|reply| reply.status != 200)
    });
    refusal.refused(429, "uploads").by_limit("uploads");
    service.upload("lab", &[tiny_round("A", "B", 2)]).ok();
    drop(stalled);
    wait_until("room again", || {
        service.send("POST", ROUNDS, "", &large).status == 200
    });
}

#[test]
fn nesting() {
    let service = Service::start(&[]);
    let deep = format!(r#"{{"messages":[],"x":{}"#, "[".repeat(100_000));
    for (method, path) in [
        ("POST", ROUNDS),
        ("POST", "/v1/rigidity"),
        ("PUT", "/v1/networks/lab"),
    ] {
        service
            .send(method, path, "application/json", &deep)
            .refused(422, "32")
            .by_limit("nesting");
    }
    let toml = format!("x = {}", "[".repeat(100_000));
    assert_eq!(
        service
            .send("PUT", "/v1/networks/lab", "application/toml", toml)
            .status,
        422
    );
    service
        .upload(
            "lab",
            &[tiny_round(&format!("\"{}", "[".repeat(60)), "B", 1)],
        )
        .ok();
}

#[test]
fn nodes() {
    let service = Service::start(&[]);
    let pairs: Vec<_> = (0..1001)
        .map(|n| tiny_round(&format!("a{n}"), &format!("b{n}"), n))
        .collect();
    service
        .upload("lab", &pairs)
        .refused(422, "2000")
        .by_limit("nodes");
    service.get("/v1/networks/lab").refused(404, "lab");
    service.upload("lab", &pairs[..1]).ok();
    service
        .upload("lab", &pairs[1..])
        .refused(422, "2002 nodes")
        .by_limit("nodes");
    service.upload("lab", &pairs[1..2]).ok();

    let nodes: serde_json::Map<_, _> = (0..2001).map(|n| (n.to_string(), json!({}))).collect();
    service
        .put("/v1/networks/lab", json!({"nodes": nodes}))
        .refused(422, "2000");
}

#[test]
fn receptions() {
    let (service, _) = lab(&["--max-batch-receptions", "560"], 11);
    let mut round = tiny_round("A", "B", 1);
    round.messages = vec![round.messages[0].clone(); 250_001];
    service
        .upload("lab", &[round])
        .refused(422, "250000")
        .by_limit("receptions");

    let path = "/v1/networks/lab/estimates";
    service
        .post(path, json!({}))
        .refused(422, "560")
        .by_limit("batch_receptions");
    service
        .post(path, json!({"from": service.rounds("lab")[1].time}))
        .ok();
}

#[test]
fn networks_and_bridges() {
    let (service, mut room) = lab(&["--max-networks", "1"], 1);
    service
        .put("/v1/networks/more", json!({}))
        .refused(409, "--max-networks")
        .by_limit("networks");
    service
        .upload("more", &room.rounds(1))
        .refused(409, "--max-networks");
    let report = |id| {
        service.put(
            &format!("/v1/networks/lab/bridges/{id}"),
            json!({"report_interval_s": 600}),
        )
    };
    (0..64).for_each(|id| drop(report(id).ok()));
    report(64).refused(409, "64").by_limit("bridges");
    report(0).ok();
    service.delete("/v1/networks/lab").ok();
    service.put("/v1/networks/more", json!({})).ok();
}

#[test]
fn request_rate() {
    let service = Service::start(&["--max-request-rate", "2"]);
    let refusal = wait_for("a refusal", || {
        Some(service.get("/v1/networks")).filter(|reply| reply.status != 200)
    });
    refusal
        .refused(429, "2 requests a second")
        .by_limit("request_rate");
    assert_eq!(refusal.header("retry-after"), "1");
    wait_until("the limit to lift", || {
        service.get("/v1/networks").status == 200
    });
}

#[test]
fn connections() {
    let service = Service::start(&["--max-connections", "2"]);
    let idle = [(); 2].map(|()| TcpStream::connect(service.address).unwrap());
    service
        .get("/healthz")
        .refused(503, "--max-connections")
        .by_limit("connections");
    drop(idle);
    wait_until("a free connection", || {
        service.get("/healthz").status == 200
    });
}

#[test]
fn subscribers() {
    let (service, _) = lab(&["--max-subscribers", "2"], 1);
    let open = [(); 2].map(|()| service.stream("lab", "").unwrap());
    service
        .stream("lab", "")
        .unwrap_err()
        .refused(429, "--max-subscribers")
        .by_limit("subscribers");
    drop(open);
    wait_until("a free place", || service.stream("lab", "").is_ok());
}

#[test]
fn batch_jobs_while_ingest_and_the_stream_go_on() {
    let (service, mut room) = lab(&["--max-jobs", "1"], 1000);
    service.latest("lab");
    let mut stream = service.stream("lab", "").unwrap();
    let path = "/v1/networks/lab/estimates";
    let mut count = 1000;
    // Tries until a job has been seen to outlast a refusal and a live round.
    wait_until("a job that lasts", || {
        let client = Client::new(service.address);
        let job = std::thread::spawn(move || client.post(path, json!({})).status);
        wait_until("the job", || {
            job.is_finished() || service.metric("batch_jobs") == Some(1.0)
        });
        let second = service.post(path, json!({"to": "1999-01-01T00:00:00Z"}));
        service.upload("lab", &room.rounds(1)).ok();
        count += 1;
        stream.estimate_at(count);
        let outlasted = !job.is_finished() && second.status == 429;
        assert_eq!(job.join().unwrap(), 200);
        if outlasted {
            second.refused(429, "--max-jobs").by_limit("jobs");
        }
        outlasted
    });
}
