//! Files of any length and kind, through the API and the commands.

use std::fs;

use chronoloc_api::{RoundFormat, write_rounds};
use chronoloc_tests::{Room, Service, jsonl};

use crate::commands::{printed, recording, run};

const PATH: &str = "/v1/networks/lab/imports";

#[test]
fn a_file_far_over_the_body_limit_is_stored_whole_or_not_at_all() {
    let service = Service::start(&["--max-body", "64KiB"]);
    // More than one transaction's worth.
    let rounds = Room::new(1, 8).rounds(1000);
    let file = jsonl(&rounds);
    let damaged = [&file[..], b"{\"messages\":[{\"sender\":7,\"tx\":1.5}]}\n"].concat();
    service
        .send("POST", PATH, "", damaged)
        .refused(422, "line 1001");
    service.get("/v1/networks/lab").refused(404, "lab");

    let receipt = service.send("POST", PATH, "", &file).ok().json();
    assert_eq!(
        (&receipt["stored"], &receipt["format"]),
        (&1000.into(), &"rounds".into())
    );
    assert_eq!(service.rounds("lab"), rounds);
    let mut csv = Vec::new();
    write_rounds(RoundFormat::Csv, &rounds, &mut csv).unwrap();
    assert_eq!(
        service.send("POST", PATH, "", csv).ok().json()["duplicates"],
        1000
    );
}

#[test]
fn odd_files_are_read_or_named() {
    let service = Service::start(&[]);
    let import =
        |query: &str, file: &str| service.send("POST", &format!("{PATH}{query}"), "", file);
    let unordered = "round,a,b,m\n1,T,d,2\n2,T,D,3\n1,T,A,4\n";
    let receipt = import("", unordered).ok().json();
    assert_eq!(receipt["stored"], 2);
    assert!(
        receipt["notes"][0]
            .as_str()
            .unwrap()
            .contains("only in case")
    );

    let log = "dwm> lec\r\nDIST,1,AN0,CD37,1.00,2.00,0.50,2.80\r\nDIST,1,AN0,CD37,1.00,2.00,0.50,2.90\r\n";
    assert_eq!(
        import("?board_id=cart&rate_hz=0.5", log).ok().json()["format"],
        "pans"
    );
    let rounds = service.rounds("lab");
    let times = [2, 3].map(|index| rounds[index].time.unwrap().as_second());
    assert_eq!(
        (rounds[3].ranges[0].a.as_str(), times[1] - times[0]),
        ("cart", 2)
    );

    import("", "").refused(422, "no rounds");
    import("", "Dear diary,\nnothing.\n").refused(422, "neither JSON rounds nor CSV");
    import("", "PK\u{3}\u{4} a workbook").refused(422, "save the sheet as CSV");
    import("?rate_hz=0", log).refused(400, "rate_hz");
}

#[test]
fn the_commands_decode_a_capture_and_draw_only_svg() {
    let folder = recording(&[]);
    let capture = printed(
        &folder,
        "simulate --nodes 4 --dimensions 2 --rounds 10 --format lines",
    );
    fs::write(folder.path().join("capture.txt"), capture).unwrap();
    for command in ["check", "solve"] {
        let output = run(&folder, &format!("{command} capture.txt --dimensions 2"));
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("4 nodes"),
            "{output:?}"
        );
        assert!(String::from_utf8_lossy(&output.stderr).contains("a capture in the lines format"));
    }
    let output = run(&folder, "solve capture.txt --plot out.png");
    assert!(String::from_utf8_lossy(&output.stderr).contains("must end in .svg"));
    assert!(output.status.code() == Some(2) && !folder.path().join("out.png").exists());
}
