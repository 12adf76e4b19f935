//! Ranges, positions and bodies in files.

use chronoloc_api::*;

const CSV: &str = "time,a,b,m
2026-12-18T10:00:00.072Z,tag,CD37,2.8
2026-12-18T10:00:00.072Z,tag,7,-0.25
2026-12-18T10:00:00.172Z,tag,CD37,3
";
const JSON: &str = r#"{"time":"2026-12-18T10:00:00.072Z","ranges":[{"a":"tag","b":"CD37","m":2.8},{"a":"tag","b":"7","m":-0.25}]}
{"time":"2026-12-18T10:00:00.172Z","messages":[],"ranges":[{"a":"tag","b":"CD37","m":3}]}
"#;

fn id(name: &str) -> NodeId {
    name.parse().unwrap()
}

#[test]
fn ranges_read_the_same_however_they_are_saved() {
    let at = |ms: i64| jiff::Timestamp::from_millisecond(1_797_588_000_000 + ms).ok();
    let to = |b, m| Range::new(id("tag"), id(b), m);
    let expected = vec![
        Round::of_ranges(at(72), vec![to("CD37", 2.8), to("7", -0.25)]),
        Round::of_ranges(at(172), vec![to("CD37", 3.0)]),
    ];
    let rows: Vec<&str> = CSV.lines().collect();
    for text in [
        CSV.into(),
        CSV.replace('\n', "\r\n"),
        CSV.replace("2026-12-18T10:00:00", "1797588000")
            .replace('Z', ""),
        CSV.replace(',', ";")
            .replace("2.8", "2,80")
            .replace("-0.25", "−0,25"),
        format!(
            "Run 2\n\n{}",
            CSV.replace("time,a,b,m", "Timestamp, A, B, M")
        ),
        [rows[0], rows[1], rows[3], rows[2]].join("\n"),
        CSV.replace('\n', ",-80\n").replacen("-80", "rx", 1),
        JSON.into(),
        JSON.replace("\"7\"", "7")
            .replace("2.8", "\"2.8\"")
            .replace(":3}", ":3e0}"),
        JSON.replace("\":", "\": ").replace(',', ", "),
    ] {
        assert_eq!(
            read_rounds(text.as_bytes()).as_ref(),
            Ok(&expected),
            "{text}"
        );
        assert!(holds_rounds(text.as_bytes()));
    }
    assert!(!holds_rounds(b"a,b,m\nA,B,4.5\n"));
}

#[test]
fn a_bad_range_or_position_is_named_with_its_line() {
    let placed =
        |position| JSON.replace("3}]", &format!("3}}],\"positions\":{{\"A\":{position}}}"));
    let mut cases = vec![
        (CSV.replace(",7,", ",tag,"), 3, "joins tag to itself"),
        (CSV.replace(",3\n", ",\n"), 4, "m: a length is a finite"),
        (CSV.replace(",3\n", "\n"), 4, "cut off"),
        (
            CSV.replace("2026-12-18T10:00:00.172Z", ""),
            4,
            "time: the cell is empty",
        ),
        (CSV.replace("tag,CD37,3", ",,"), 4, "all empty"),
        (
            JSON.replace("\"7\"", "\"tag\""),
            1,
            "ranges[1]: the range joins tag to itself",
        ),
        (
            JSON.replace(",\"m\":3", ""),
            2,
            "ranges[0]: missing field `m`",
        ),
        (
            JSON.replacen("ranges", "rnages", 1),
            1,
            "missing field `messages` or `ranges`",
        ),
        (
            format!("{JSON}{{}}"),
            3,
            "missing field `messages` or `ranges`",
        ),
        (
            placed("[1]"),
            2,
            "positions.A: a position has 2 or 3 coordinates",
        ),
        (placed("[1,2,3,4]"), 2, "not 4"),
        (placed("[1,null]"), 2, "finite number"),
        (placed("[1,1e30]"), 2, "finite number"),
    ];
    for bad in [
        "NaN",
        "nan",
        "Infinity",
        "-Infinity",
        "1e999",
        "1e300",
        "null",
        "\"inf\"",
    ] {
        cases.push((CSV.replace("-0.25", bad), 3, "finite number"));
        cases.push((
            JSON.replace(":3}", &format!(":{bad}}}")),
            2,
            "finite number",
        ));
    }
    for (text, line, cause) in cases {
        let error = read_rounds(text.as_bytes()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.contains(cause),
            "{error} for {text}"
        );
    }
}

#[test]
fn any_mix_of_stamps_ranges_and_positions_is_written_and_read_back_unchanged() {
    let names = [
        "A", "007", "=1+1", "-3", " x ", "a,b;c", "NA", "time", "# c",
    ]
    .map(id);
    let mut rng = fastrand::Rng::with_seed(2);
    for kinds in (0..8).cycle().take(400) {
        let mut rounds = vec![Round::default(); 3];
        for round in &mut rounds {
            round.time = rng.bool().then(|| "2026-12-18T10:00:00Z".parse().unwrap());
            for _ in 0..rng.u8(..4) {
                let first = rng.usize(1..names.len());
                let (a, b) = (names[first].clone(), names[rng.usize(..first)].clone());
                let m = [2.8, -0.0, 1e-9, 100.0 * rng.f64() - 1.0][rng.usize(..4)];
                match kinds & (1 << rng.u8(..3)) {
                    1 => round
                        .messages
                        .push(Message::new(a, None, vec![Reception::new(b, 5)])),
                    2 => round.ranges.push(Range::new(a, b, m)),
                    4 => drop(
                        round
                            .positions
                            .insert(a, Coordinates(vec![m; rng.usize(2..4)])),
                    ),
                    _ => {}
                }
            }
        }
        for format in [RoundFormat::Csv, RoundFormat::Json, RoundFormat::JsonLines] {
            let mut bytes = Vec::new();
            write_rounds(format, &rounds, &mut bytes).unwrap();
            let text = String::from_utf8_lossy(&bytes);
            assert_eq!(read_rounds(&bytes).as_ref(), Ok(&rounds), "{text}");
        }
    }
}

#[test]
fn a_writer_without_the_columns_refuses_and_does_not_drop() {
    let rounds = read_rounds(CSV.as_bytes()).unwrap();
    let mut writer = CsvRoundWriter::new(Contents::default(), Vec::new());
    assert!(writer.round(1, &rounds[0]).is_err());
}

#[test]
fn a_faulty_body_is_named_with_its_line() {
    let cart = "[bodies.cart]\ntags = { T = [0.3, 0.2], U = [-0.3, 0.2, 0.1] }\n";
    let network = read_network(cart.as_bytes()).unwrap();
    assert_eq!(network.bodies[&id("cart")].tags[&id("U")], [-0.3, 0.2, 0.1]);
    let second = |offset| cart.replace("[-0.3, 0.2, 0.1]", offset);
    for (text, line, cause) in [
        (
            "[bodies.cart]\ntags = { T = [0, 0] }".into(),
            2,
            "at least two tags",
        ),
        (second("[0.3, 0.2, 0]"), 2, "U and T are at the same place"),
        (second("[0.3, 0.2, 1]"), 2, "straight above each other"),
        (second("[0.3]"), 2, "has 1 coordinates"),
        (second("[nan, 0]"), 2, "bodies.cart.tags.U: must be from"),
        (
            format!("{cart}[bodies.drone]\ntags = {{ U = [0, 0], V = [1, 0] }}"),
            4,
            "U is also a tag of cart",
        ),
        (
            format!("{cart}[nodes.T]\nposition = [0, 0, 0]"),
            2,
            "cannot have a fixed position",
        ),
        (
            format!("distances = [{{ a = 'A', b = 'U', m = 2 }}]\n{cart}"),
            1,
            "U moves with the body cart",
        ),
        (cart.replace("cart", "T"), 1, "a name of its own"),
    ] {
        let error = read_network(text.as_bytes()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.contains(cause),
            "{error} for {text}"
        );
    }
}

#[test]
fn a_description_is_read_in_other_dimensions() {
    let spatial =
        b"nodes.A.position = [1, 2, 3]\nnodes.B.height = 2.5\nnodes.T.height_range = [0, 2]";
    let (flat, note) = read_network_in(spatial, 2).unwrap();
    let expected = b"dimensions = 2\nnodes.A.position = [1, 2]\nnodes.B = {}\nnodes.T = {}";
    assert_eq!(Ok(flat), read_network(expected));
    assert!(note.unwrap().contains("heights from 2 to 3 m"));

    let (lifted, note) = read_network_in(expected, 3).unwrap();
    assert_eq!(lifted.nodes[&id("A")].position, Some(vec![1.0, 2.0, 0.0]));
    assert!(note.unwrap().contains("z = 0"));

    let plan = b"nodes.A.position = [1, 2]";
    assert_eq!(read_network_in(plan, 2).unwrap().1, None);
    assert_eq!(read_network_in(plan, 3).unwrap_err().line, Some(1));
}

#[test]
fn a_missing_column_loses_no_row_in_silence() {
    let plan = read_rounds(b"time,a,b,m,node,x,y\n1,,,,A,1,2\n").unwrap();
    assert_eq!(plan[0].positions[&id("A")].0, [1.0, 2.0]);
    for text in [
        "round,sender,tx,receiver,rx,a,b\n1,,,,,T,A\n",
        "round,a,b,m,node,x\n1,,,,A,1\n",
    ] {
        let error = read_rounds(text.as_bytes()).unwrap_err();
        assert!(error.cause.contains("lacks a column"), "{error}");
    }
}
