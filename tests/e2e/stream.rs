//! The WebSocket.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use chronoloc_tests::{Room, Service, Stream};
use tungstenite::Message;

use crate::lab;

#[test]
fn it_sends_the_latest_at_once_and_then_each_new_one() {
    let (service, mut room) = lab(&[], 20);
    let latest = service.latest("lab");
    let mut stream = service.stream("lab", "").unwrap();
    assert_eq!(stream.estimate(), latest);
    for number in 21..30 {
        service.upload("lab", &room.rounds(1)).ok();
        assert_eq!(stream.estimate_at(number).last_round, number);
    }
    assert_eq!(service.stream("nowhere", "").unwrap_err().status, 404);
}

#[test]
fn it_can_be_narrowed_to_some_nodes() {
    let (service, room) = lab(&[], 20);
    let ids: Vec<_> = room.truth.keys().cloned().collect();
    let query = format!("?nodes={},{}&node={}", ids[0], ids[2], ids[5]);
    let estimate = service.stream("lab", &query).unwrap().estimate_at(20);
    let sent: Vec<_> = estimate.nodes.iter().map(|node| &node.id).collect();
    assert_eq!(sent, [&ids[0], &ids[2], &ids[5]]);
    // All 28 links, less the 10 among the other five nodes.
    assert_eq!(estimate.links.len(), 18);
    service
        .get("/v1/networks/lab/stream?max_hz=0")
        .refused(400, "max_hz");
}

#[test]
fn a_top_rate_skips_estimates_but_never_the_last() {
    let (service, mut room) = lab(&[], 1);
    let start = Instant::now();
    let mut stream = service.stream("lab", "?max_hz=2").unwrap();
    for round in room.rounds(39) {
        service.upload("lab", &[round]).ok();
        service.latest("lab");
    }
    let mut pauses = 0;
    while stream.estimate().last_round < 40 {
        pauses += 1;
    }
    assert!(
        start.elapsed() >= pauses * Duration::from_millis(500),
        "{pauses} pauses"
    );
}

/// Feeds a room of large estimates, one round at a time, until `done` with that many.
///
/// A reading client must get every one of them, whatever other clients do. Gives the round of each
/// estimate that it got, and then of those to come. A round that a search revises is there twice.
fn feed_until(service: &Service, done: impl Fn(u64) -> bool) -> impl Iterator<Item = u64> {
    let (mut room, mut reader) = (Room::new(1, 24), service.stream("lab", "").unwrap());
    let mut published = std::iter::repeat_with(move || {
        let message = reader.message().unwrap();
        message["estimate"]["last_round"].as_u64().unwrap()
    });
    let mut got = Vec::new();
    for count in (1..).take_while(|count| !done(count - 1)) {
        assert!(count < 10_000, "gave up feeding");
        service.upload("lab", &room.rounds(1)).ok();
        while got.last() != Some(&count) {
            got.extend(published.next());
        }
    }
    got.into_iter().chain(published)
}

fn stalled(flags: &[&str]) -> (Service, Stream) {
    let service = Service::start(flags);
    service.put("/v1/networks/lab", Room::description()).ok();
    let stream = service.stream("lab", "").unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(stream.0.get_ref(), 1 << 16).unwrap();
    (service, stream)
}

#[test]
fn a_client_that_never_reads_is_dropped_and_slows_no_one() {
    let (service, _stalled) = stalled(&["--max-stall", "2s"]);
    let _ = feed_until(&service, |_| {
        service.metric("dropped_subscribers_total") == Some(1.0)
    });
}

#[test]
fn a_client_that_pauses_is_told_exactly_what_it_missed() {
    let (service, mut paused) = stalled(&["--max-stall", "1h"]);
    // About 13 MB, which is three times what Linux lets a socket hold.
    const ROUNDS: u64 = 250;
    let mut published = feed_until(&service, |count| count == ROUNDS);
    let (mut last_round, mut gaps) = (0, 0);
    while last_round < ROUNDS {
        let message = paused.message().unwrap();
        if let Some(skipped) = message["skipped"].as_u64() {
            published.nth(skipped as usize - 1);
            gaps += 1;
        } else {
            last_round = published.next().unwrap();
            assert_eq!(message["estimate"]["last_round"], last_round);
        }
    }
    assert_eq!(gaps, 1);
}

#[test]
fn it_says_why_it_closes() {
    let (mut service, mut room) = lab(&[], 1);
    service.upload("other", &room.rounds(1)).ok();
    let reason = |mut stream: Stream| loop {
        if let Message::Close(Some(frame)) = stream.0.read().unwrap() {
            return (u16::from(frame.code), frame.reason.to_string());
        }
    };
    let [deleted, stopped] = ["lab", "other"].map(|name| service.stream(name, "").unwrap());
    service.delete("/v1/networks/lab").ok();
    assert_eq!(
        reason(deleted),
        (1000, "the network was deleted or renamed".into())
    );
    service.stop();
    assert_eq!(reason(stopped), (1001, "the service is stopping".into()));
}

#[test]
fn a_request_for_the_stream_is_told_how_to_upgrade() {
    let (service, _) = lab(&[], 1);
    let reply = service.get("/v1/networks/lab/stream");
    let headers = ["upgrade", "connection", "sec-websocket-version"].map(|name| reply.header(name));
    reply.refused(426, "WebSocket");
    assert_eq!(headers, ["websocket", "upgrade", "13"]);
}

#[test]
fn a_clients_bad_message_closes_the_stream_with_its_code() {
    let (service, _) = lab(&[], 1);
    let large = |bytes| Ok(Message::text("x".repeat(bytes)));
    let (not_utf8, unmasked) = ([0x81, 0x81, 0, 0, 0, 0, 0xff], [0x81, 0x05, 1, 2, 3, 4, 5]);
    for (message, code) in [
        (large(1025), 1009),
        (large(50_000), 1009),
        (Err(not_utf8), 1007),
        (Err(unmasked), 1002),
    ] {
        let mut stream = service.stream("lab", "").unwrap();
        match message {
            Ok(message) => stream.0.send(message).unwrap(),
            Err(bytes) => stream.0.get_mut().write_all(&bytes).unwrap(),
        }
        let frame = std::iter::repeat_with(|| stream.0.read().unwrap()).find(Message::is_close);
        assert!(
            matches!(frame, Some(Message::Close(Some(frame))) if u16::from(frame.code) == code)
        );
    }
}
