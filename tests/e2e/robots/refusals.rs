//! What the relay will not send, and what it says instead.

use std::{
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    process::Command,
};

use chronoloc_tests::{PATIENCE, Process, relay};

use super::flight::{Flight, TAG, TOKEN, scene};

/// The relay, and the GGA sentences that a client gets from it.
fn nmea(mut command: Command, node: &str) -> (Process, impl Iterator<Item = String> + use<>) {
    let mut relay = Process::start(command.args(["--node", node, "--listen", "127.0.0.1:0"]));
    let client = TcpStream::connect(relay.wait_for_line("listening on ")).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let lines = BufReader::new(client).lines().map_while(Result::ok);
    (relay, lines.filter(|line| line.starts_with("$GPGGA")))
}

#[track_caller]
fn assert_withheld(flight: &mut Flight, command: Command, node: &str, words: &str) {
    let (mut relay, mut sentences) = nmea(command, node);
    flight.fly_until_logged(&relay, words);
    flight.fly(3);
    let first = sentences.next().unwrap();
    relay.kill();
    for sentence in sentences.chain([first]) {
        assert!(sentence.starts_with("$GPGGA,,,,,,0,"), "{sentence}");
    }
}

#[test]
fn nothing_is_sent_from_doubtful_axes_old_rounds_or_a_still_board() {
    let mut old = scene();
    old.start = "2026-01-01T00:00:00Z".parse().ok();
    let mut flight = Flight::new(old);
    let strict = flight.strict_relay("nmea");
    assert_withheld(&mut flight, strict, TAG, "s old");

    let mut flight = Flight::new(scene());
    let mut withheld = |node, words, change: fn(&mut chronoloc_api::Network)| {
        change(&mut flight.scene.description);
        flight.describe();
        let command = flight.relay("nmea");
        assert_withheld(&mut flight, command, node, words);
    };
    withheld("0", "mobile = true", |_| {});
    withheld(TAG, "Add [geo]", |network| network.geo = None);
    withheld(TAG, "give a position to at least three boards", |network| {
        network.nodes.retain(|_, node| node.mobile);
    });
}

#[test]
fn it_waits_for_the_service_and_comes_back_after_it() {
    let mut flight = Flight::new(scene());
    flight.service.process.kill();
    let (mut relay, mut sentences) = nmea(flight.relay("nmea"), TAG);
    relay.wait_for_line("still trying");
    flight.service.restart(&[]);
    flight.fly_until_logged(&relay, "sending \"tag-1\" as NMEA");
    let fix = sentences
        .find(|sentence| sentence.contains(",1,12,"))
        .unwrap();
    assert!(
        fix.contains(",3323.99") || fix.contains(",3324.00"),
        "{fix}"
    );
    flight.client().delete("/v1/networks/lab").ok();
    relay.wait_for_line("there is no network \"lab\"");
    assert!(!relay.output().contains(TOKEN));
}

#[test]
fn a_bad_node_token_or_address_is_named() {
    let flight = Flight::new(scene());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    let lab = format!("--service http://{} --network lab", flight.service.address);
    let nmea = format!("nmea {lab} --listen 127.0.0.1:0 --node");
    let mavlink = format!("mavlink {lab} --node T --autopilot px4 --to");
    let elsewhere = "nmea --node T --listen 127.0.0.1:0 --service";
    #[rustfmt::skip]
    let cases = [
        (format!("{nmea} tag1 --token {TOKEN}"), 2, "those that move include \"tag-1\""),
        (format!("{nmea} T"), 2, "--token-file"),
        (format!("{nmea} T --token wrong"), 2, "--token-file"),
        (format!("{nmea} T --token-file missing.txt"), 2, "cannot read missing.txt"),
        (format!("{nmea} T --max-age 0"), 2, "seconds above 0"),
        (format!("nmea {lab} --node T --listen {taken}"), 1, "cannot listen on"),
        (format!("{elsewhere} {taken}"), 2, "such as http://gateway:8080"),
        (format!("{elsewhere} http://me:secret@{taken}"), 2, "with no user"),
        (format!("{elsewhere} http://127.0.0.1:99999"), 2, "such as http://gateway:8080"),
        (format!("{mavlink} 127.0.0.1"), 2, "give HOST:PORT"),
        (format!("{mavlink} 127.0.0.1:0"), 2, "of one autopilot"),
        (format!("{mavlink} ./no-such-port"), 1, "cannot open the serial port ./no-such-port"),
    ];
    for (arguments, code, words) in cases {
        let mut command = relay();
        command
            .current_dir(&flight.service.folder)
            .args(arguments.split(' '));
        let mut process = Process::start(&mut command);
        assert_eq!(process.wait().code(), Some(code), "{arguments}");
        let output = process.output();
        assert!(
            output.contains(words) && !output.contains("secret"),
            "{output}"
        );
    }
}
