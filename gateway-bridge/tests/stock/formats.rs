//! What is particular to each format.

use chronoloc_api::{Coordinates, Range, Round};
use chronoloc_bridge::{Decoding, Format, decode_all};
use chronoloc_simulator::Kit;

use crate::{decoded, shown, times_ms};

#[test]
fn each_variant_of_each_format_is_read() {
    for (format, capture, expected) in [
        (
            Format::Pans,
            "dwm> DIST,1,AN0,0A90,1.00,2.00,-0.00,12.80,POS,nan,nan,nan,0",
            "tag-0A90=12.8",
        ),
        (
            Format::Pans,
            "dwm> 0A90[0.00,0.00,0.00]=2.81 BEEF[0.00,3.50,0.00]=2.70 le_us=3000 est[1.00,1.00,0.10,90]",
            "tag-0A90=2.81 tag-BEEF=2.7",
        ),
        (
            Format::Pans,
            r"b'0A90[0.00,0.00,0.00]=2.81 \r\n'",
            "tag-0A90=2.81",
        ),
        (
            Format::Trek,
            "ma 0e 00000000 000003e8 000007d0 00000bb8 0001 01 00a0641e a0:0",
            "A0-A1=1 A0-A2=2 A1-A2=3",
        ),
        (
            Format::Trek,
            "mc 00 000003e8 ffffffff 00000000 000007d0 00b6 b7 00021000 t3:0 0000\n$KT0,1.00",
            "T3-A0=1 T3-A3=2",
        ),
        (
            Format::Trek,
            "mc 81 000003e8 00000000 00000000 00000000 00000000 00000000 00000000 000007d0 0001 01 1f a1:0",
            "T1-A0=1 T1-A7=2",
        ),
        (
            Format::Mauwb,
            "AT+RANGE=tid:1,mask:85,seq:3,range:(100,50,200,0,0,0,0,0),rssi:(-70.00,0.00,-80.00,0.00,0.00,0.00,0.00,0.00)",
            "T1-A0=1 T1-A2=2",
        ),
        (
            Format::Mauwb,
            "AT+RANGE=tid:2,timer:9,timerSys:8,mask:02,seq:1,range:(0,150,0,0,0,0,0,0),rssi:(0,-81.5,0,0,0,0,0,0),ancid:(0,31,0,0,0,0,0,0)",
            "T2-A31=1.5",
        ),
        (
            Format::Mauwb,
            "T4,mask:5,seq:2,beacon:1,range:(100,0,300,0),ancid:(6,-1,2,-1)",
            "T4-A6=1 T4-A2=3",
        ),
        (
            Format::Mauwb,
            r#"{"id":3,"range":[0,120,0,0,0,0,0,0]}"#,
            "T3-A1=1.2",
        ),
        (
            Format::ArduinoDw1000,
            "From: 7d, range: 4.20m",
            "tag-7D=4.2",
        ),
        (
            Format::ArduinoDw1000,
            "### TAG ###\nfrom: 82 Range: -0.31 m RX power: -61.00 dBm",
            "tag-82=-0.31",
        ),
        (
            Format::ArduinoDw1000,
            r#"{"links":[{"A":"1786","R":"2.4"},{"A":"1787","R":"0.0"}]}"#,
            "tag-1786=2.4",
        ),
        (
            Format::QorvoCli,
            "{\"Session Stopped\":\"Stop request\"}\n{\"Block\":9, \"results\":[{\"Addr\":\"0x0001\",\"Status\":\"Ok\",\"D_cm\":39,\"CFO_100ppm\":-5},{\"Addr\":\"0x0002\",\"Status\":\"Err\"}]}",
            "tag-0x0001=0.39",
        ),
        (
            Format::QorvoCli,
            "DEVICE_MAC_ADDRESS: 0x0002,\nSESSION_INFO_NTF: {session_handle=1, sequence_number=0, block_index=4, n_measurements=1 [mac_address=0x0000, status=\"SUCCESS\", distance[cm]=-7, loc_az_pdoa=1.50, RSSI[dBm]=-70.5]}",
            "0x0002-0x0000=-0.07",
        ),
    ] {
        let (rounds, summary) = decoded(capture);
        assert_eq!(
            (summary.format, summary.bad_frames, shown(&rounds)),
            (Some(format), 0, vec![expected.into()]),
            "{capture}"
        );
    }
}

/// A LinkTrack frame of zeros, but for `fields` at their offsets, and its sum.
fn linktrack(size: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut frame = vec![0; size - 1];
    for (offset, bytes) in fields {
        frame[*offset..offset + bytes.len()].copy_from_slice(bytes);
    }
    frame.push(frame.iter().fold(0, |sum, &byte| byte.wrapping_add(sum)));
    frame
}

#[test]
fn each_type_of_linktrack_frame_is_read() {
    let block = [7, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x2C, 1];
    let mut of_anchor = linktrack(
        896,
        &[
            (0, &[0x55, 0]),
            (2, &block),
            (29, &[0xFF; 29 * 27]),
            (894, &[3]),
        ],
    );
    of_anchor[895] = 0xEE;
    let frames = [
        of_anchor,
        linktrack(
            128,
            &[(0, &[0x55, 1, 5, 2]), (25, &[0xE8, 3, 0, 0x9C, 0xFF, 0xFF])],
        ),
        linktrack(
            133,
            &[(0, &[0x55, 4, 133, 0, 0, 1]), (118, &[1, 0, 2, 0xD0, 7, 0])],
        ),
        linktrack(
            29,
            &[
                (0, &[0x55, 5, 29, 0, 2, 1]),
                (20, &[1, 1, 1, 0xB8, 0x0B, 0]),
            ],
        ),
        linktrack(
            35,
            &[
                (0, &[0x55, 8, 35, 0, 2, 0, 1]),
                (23, &[1, 1, 0, 0, 1, 0, 0xA0, 0x0F, 0]),
            ],
        ),
    ];
    let expected = [
        "T7-A1=3",
        "T5-A1=1 T5-A2=-0.1",
        "N1-N2=2",
        "T1-A1=3",
        "T256-A65536=4",
    ];
    assert_eq!(shown(&decoded(frames.concat()).0), expected);
}

#[test]
fn a_linktrack_range_that_freezes_is_dropped() {
    let kit = Kit::Linktrack;
    let frame = |number: u32| {
        let ranges = [(0, 5.0), (1, 3.0 + f64::from(number) / 100.0)];
        let ranges = ranges.map(|(anchor, m)| Range::new(kit.tag_id(0), kit.anchor_id(anchor), m));
        kit.print(&Round::of_ranges(None, ranges.into()), number, 100)
    };
    let rounds = shown(&decoded((0..20).flat_map(frame).collect::<Vec<_>>()).0);
    assert_eq!(
        [&rounds[5], &rounds[15]],
        ["T0-A0=5 T0-A1=3.05", "T0-A1=3.15"]
    );
}

#[test]
fn a_trek_clock_is_read_in_the_base_that_the_board_prints() {
    let log = |times: [&str; 3], end: &str| {
        let line = |n: usize| {
            format!(
                "mc 01 000003e8 00000000 00000000 00000000 0001 0{n} {} t0:0{end}\n",
                times[n]
            )
        };
        times_ms(&decoded([0, 1, 2].map(line).concat()).0)
    };
    assert_eq!(
        log(["00021892", "00022004", "00022116"], " 0000"),
        [0, 112, 224]
    );
    assert_eq!(log(["00021820", "00021884", "000218e8"], ""), [0, 100, 200]);
}

#[test]
fn an_exchange_that_tag_and_anchor_both_report_counts_once() {
    let line = |sequence: u8, mm: u32, by: &str| {
        format!(
            "mc 01 {mm:08x} 00000000 00000000 00000000 0001 {sequence:02x} 00a000{sequence:02x} {by}\n"
        )
    };
    let log = [
        line(1, 1000, "t0:0"),
        line(1, 1001, "a0:0"),
        line(1, 3000, "a1:0"),
        line(2, 2000, "a0:0"),
        line(2, 2000, "t0:0"),
    ];
    assert_eq!(
        shown(&decoded(log.concat()).0),
        ["T0-A0=1", "T1-A0=3", "T0-A0=2"]
    );
}

#[test]
fn pans_coordinates_count_where_they_are_set_and_steady() {
    let stored = |lines: &[[&str; 2]]| {
        let line = |[a, b]: &[&str; 2]| {
            format!("DIST,2,AN0,000A,{a},0.00,0.00,1.00,AN1,000B,{b},0.00,0.00,2.00\n")
        };
        let mut rounds = decoded(lines.iter().map(line).collect::<String>()).0;
        let x = |position: Coordinates| position.0[0];
        rounds
            .pop()
            .unwrap()
            .positions
            .into_values()
            .map(x)
            .collect::<Vec<_>>()
    };
    assert_eq!(stored(&[["0.00", "-0.00"]]), [0.0; 0]);
    assert_eq!(stored(&[["0.00", "-5.00"]]), [0.0, -5.0]);
    assert_eq!(stored(&[["0.00", "-5.00"], ["0.00", "5.00"]]), [0.0, -5.0]);
    assert_eq!(
        stored(&[["0.00", "-5.00"], ["0.00", "5.00"], ["0.00", "5.00"]]),
        [0.0, 5.0]
    );
}

#[test]
fn a_board_that_gives_no_ranges_gets_the_true_cause() {
    let timeout = "SESSION_INFO_NTF: {session_handle=1, sequence_number=0, block_index=0, n_measurements=1\n [mac_address=0x0001, status=\"RX_TIMEOUT\"]}";
    let without_ranges = linktrack(20, &[(0, &[0x55, 2, 20, 0])]);
    for (capture, cause) in [
        (
            &b"dwm> lec\r\nPOS,0,0A90,1.00,2.00,0.10,95,x0D\r\ndwm> \r\n"[..],
            "is a listener",
        ),
        (b"0) 0A90[1.00,2.00,0.10,95,x0D]\r\n", "is a listener"),
        (b"dwm> lep\r\nPOS,1.00,2.00,0.10,95\r\n", "`lep`"),
        (
            b"dwm> si\r\n[000013.250 INF] mode: ani (act,real)\r\ndwm> ",
            "is an anchor",
        ),
        (
            b" DWM1001 TWR Real Time Location System\r\ndwm> ",
            "after `lec`",
        ),
        (
            b"CONFIG\t: Mode is Sniffer\r\nSYSTEM\t: Node started ...\r\n",
            "hears no anchors",
        ),
        (
            b"CONFIG\t: Mode is TWR Anchor\r\nSYSTEM\t: Node started ...\r\n",
            "not in sniffer mode",
        ),
        (b"### ANCHOR ###\r\n", "ranged to no other board"),
        (
            b"# chronoloc-dwm1001 0.1.0\n# alone: no other board is heard\n",
            "hears no other",
        ),
        (b"# error: the radio does not send\n", "reports an error"),
        (b"DIST: 1.20 m\r\n", "no ids"),
        (timeout.as_bytes(), "no other board answers"),
        (&without_ranges, "NAssistant"),
        (b"Hello\r\n", "line 1 is `Hello`"),
        (b"Log\nDIST;1;AN0;90;1;2;0,5;2,8\n", "line 2: a PANS record"),
    ] {
        let refusal = decode_all(capture, &Decoding::default())
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn ranges_that_swing_far_below_zero_bring_a_warning() {
    let log = |ranges: [f64; 4]| {
        ranges
            .map(|m| format!("from: 1786\t Range: {m:.2} m\n"))
            .concat()
    };
    assert!(
        decoded(log([-90.0, 30.0, -20.0, 55.0]))
            .1
            .advice
            .unwrap()
            .contains("address of its own")
    );
    assert_eq!(decoded(log([-0.5, -0.4, -90.0, 0.1])).1.advice, None);
    // A sound kit's gross errors may come close together, and a clash may begin at any time.
    let (sound, wild) = (log([5.0; 4]).repeat(100), log([-90.0, 5.0, -20.0, 5.0]));
    assert_eq!(decoded(sound.clone() + &wild).1.advice, None);
    assert!(decoded(sound + &wild.repeat(10)).1.advice.is_some());
}
