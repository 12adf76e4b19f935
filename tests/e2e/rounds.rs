//! Storing rounds and reading them back.

use chronoloc_api::Round;
use chronoloc_tests::{Client, Room, Service, jsonl, tiny_round};
use serde_json::json;

const ROUNDS: &str = "/v1/networks/lab/rounds";

/// Follows the cursors of a query to the end.
fn all_pages(client: &Client, query: &str) -> Vec<Round> {
    let (mut rounds, mut cursor) = (Vec::new(), String::new());
    loop {
        let mut page = client.get(&format!("{ROUNDS}?{query}{cursor}")).ok().json();
        rounds.extend(serde_json::from_value::<Vec<Round>>(page["rounds"].take()).unwrap());
        match page["next_cursor"].as_str() {
            Some(next) => cursor = format!("&cursor={next}"),
            None => return rounds,
        }
    }
}

#[test]
fn every_format_is_taken_and_repeats_are_counted() {
    let service = Service::start(&[]);
    let rounds = Room::new(1, 4).rounds(4);
    let receipt = |stored, duplicates| json!({"stored": stored, "duplicates": duplicates});
    assert_eq!(service.post(ROUNDS, json!(rounds[0])).json(), receipt(1, 0));
    assert_eq!(
        service
            .post(ROUNDS, json!([rounds[0], rounds[1], rounds[1]]))
            .json(),
        receipt(1, 2)
    );
    assert_eq!(
        service.send("POST", ROUNDS, "", jsonl(&rounds)).json(),
        receipt(2, 2)
    );

    let mut reordered = rounds[3].clone();
    reordered.messages.reverse();
    reordered.messages[0].receptions.reverse();
    assert_eq!(service.post(ROUNDS, json!(reordered)).json(), receipt(0, 1));
    assert_eq!(service.rounds("lab"), rounds);
    assert_eq!(service.upload("other", &rounds).json(), receipt(4, 0));

    let csv = "round,time,sender,tx,receiver,rx\n1,,A,5,B,1005\n";
    assert_eq!(
        service
            .send("POST", ROUNDS, "text/csv; charset=utf-8", csv)
            .json(),
        receipt(1, 0)
    );
    assert_eq!(
        service.upload("lab", &[tiny_round("A", "B", 5)]).json(),
        receipt(0, 1)
    );
}

#[test]
fn a_malformed_round_is_named_and_nothing_of_its_request_is_stored() {
    let service = Service::start(&[]);
    let good = tiny_round("A", "B", 1);
    let bad = |message| json!([good, {"messages": [message]}]);
    for (body, field) in [
        (
            bad(json!({"sender": "A", "receptions": [{"receiver": "B", "rx": -1}]})),
            "rx",
        ),
        (bad(json!({"sender": "", "receptions": []})), "sender"),
        (
            bad(json!({"sender": "A", "tx": 1.5, "receptions": []})),
            "tx",
        ),
        (json!([good, {"time": "noon", "messages": []}]), "time"),
        (json!([good, {}]), "messages"),
    ] {
        service.post(ROUNDS, body).refused(422, field);
    }
    let cut = [jsonl(&[good]), b"{\"messages\":[".into()].concat();
    service
        .send("POST", ROUNDS, "application/x-ndjson", cut)
        .refused(422, "line 2");
    service
        .send("POST", ROUNDS, "application/xml", "<a/>")
        .refused(415, "text/csv");
    service.get("/v1/networks/lab").refused(404, "lab");
}

#[test]
fn pages_cover_the_history_once_in_every_order() {
    let service = Service::start(&[]);
    let mut rounds = Room::new(1, 3).rounds(30);
    // Equal times, which a cursor must not skip or repeat.
    for index in 11..16 {
        rounds[index].time = rounds[10].time;
    }
    let stored = [&rounds[20..], &[tiny_round("A", "B", 1)], &rounds[..20]].concat();
    service.upload("lab", &stored).ok();
    let reversed = |rounds: &[Round]| rounds.iter().rev().cloned().collect::<Vec<_>>();
    assert_eq!(all_pages(&service, "limit=4"), stored);
    assert_eq!(all_pages(&service, "limit=4&order=desc"), reversed(&stored));

    let span = format!(
        "from={}&to={}",
        rounds[5].time.unwrap(),
        rounds[25].time.unwrap()
    );
    assert_eq!(
        all_pages(&service, &format!("limit=4&{span}")),
        rounds[5..=25]
    );
    assert_eq!(
        all_pages(&service, &format!("limit=4&{span}&order=desc")),
        reversed(&rounds[5..=25])
    );

    let first = service.get(&format!("{ROUNDS}?format=jsonl&limit=30"));
    let rest = service.get(&format!(
        "{ROUNDS}?format=jsonl&cursor={}",
        first.header("next-cursor")
    ));
    assert_eq!((first.text + &rest.text).into_bytes(), jsonl(&stored));
    for (query, name) in [
        ("limit=0", "limit"),
        ("cursor=1", "cursor"),
        ("from=noon", "from"),
        ("form=x", "form"),
    ] {
        service.get(&format!("{ROUNDS}?{query}")).refused(400, name);
    }
}

#[test]
fn exported_rounds_import_again_unchanged() {
    let service = Service::start(&[]);
    // More than one page of the export, and rounds with no time on both sides of a page's end.
    let mut rounds = Room::new(1, 3).rounds(490);
    rounds.extend((0..600).map(|number| tiny_round("007", "1e3", u64::MAX - 2000 + number)));
    rounds[3].messages[0].tx = None;
    service.upload("lab", &rounds).ok();
    for (copy, media_type) in [("a", "text/csv"), ("b", "application/x-ndjson")] {
        let file = service.with("accept", media_type).get(ROUNDS).ok();
        assert!(file.header("content-type").starts_with(media_type));
        service
            .send(
                "POST",
                &format!("/v1/networks/{copy}/rounds"),
                media_type,
                &file.text,
            )
            .ok();
        assert!(
            service.rounds(copy) == rounds,
            "{media_type} changed the rounds"
        );
        assert_eq!(
            service.send("POST", ROUNDS, media_type, &file.text).json()["stored"],
            0
        );
    }
}

#[test]
fn concurrent_senders_of_the_same_rounds_store_each_once() {
    let service = Service::start(&[]);
    let rounds = Room::new(1, 4).rounds(60);
    let send = || {
        let client = Client::new(service.address);
        let stored = rounds
            .chunks(3)
            .map(|part| client.upload("lab", part).json()["stored"].as_u64());
        stored.sum::<Option<u64>>().unwrap()
    };
    let stored: u64 = std::thread::scope(|scope| {
        [(); 6]
            .map(|()| scope.spawn(send))
            .map(|sender| sender.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!((stored, service.latest("lab").last_round), (60, 60));
    assert_eq!(service.rounds("lab"), rounds);
}
