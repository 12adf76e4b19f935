//! The readers, on files as people save them.

use chronoloc_api::*;

const CSV: &str = "round,time,sender,tx,receiver,rx
1,2026-12-18T10:00:00.072Z,Küche,239574441524,B,239752859705
1,2026-12-18T10:00:00.072Z,Küche,239574441524,7,11
1,2026-12-18T10:00:00.072Z,T,,B,255
";
const JSON: &str = r#"{"time":"2026-12-18T10:00:00.072Z","messages":[{"sender":"Küche","tx":239574441524,"receptions":[{"receiver":"B","rx":239752859705},{"receiver":7,"rx":11}]},{"sender":"T","receptions":[{"receiver":"B","rx":255}]}]}
"#;

fn id(name: &str) -> NodeId {
    name.parse().unwrap()
}

fn expected() -> Vec<Round> {
    let heard = |name, rx| Reception::new(id(name), rx);
    let messages = vec![
        Message::new(
            id("Küche"),
            Some(239574441524),
            vec![heard("B", 239752859705), heard("7", 11)],
        ),
        Message::new(id("T"), None, vec![heard("B", 255)]),
    ];
    vec![Round::new(
        jiff::Timestamp::from_millisecond(1_797_588_000_072).ok(),
        messages,
    )]
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    vec![
        text.into(),
        marked.clone().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\n\n").into(),
        text.trim_end().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.chars().map(|c| c as u8).collect(),
    ]
}

#[test]
fn rounds_read_the_same_however_they_are_saved() {
    let semicolons = CSV.replace(',', ";");
    let time = "2026-12-18T10:00:00.072Z";
    for text in [
        CSV.into(),
        CSV.replace(',', "\t"),
        CSV.replace(',', " , "),
        format!("sep=;\nLab run, day 2;;\n;;;;;\n{semicolons};;;;;\n"),
        semicolons.replace(time, "1797588000,072"),
        semicolons.replace("239574441524", "239.574.441.524"),
        CSV.replace(time, "2026-12-18 11:00:00.072+01:00"),
        CSV.replace(time, "2026-12-18 10:00:00.072"),
        CSV.replace("255", "0xFF")
            .replace(",11", ",\"11\"")
            .replace("705", "705.0"),
        CSV.replace("round,time,sender,tx", "Round, TIME ,Sender,TX"),
        CSV.lines()
            .map(|line| line.rsplit(',').collect::<Vec<_>>().join(",") + "\n")
            .collect(),
        JSON.into(),
        format!("[{JSON}]"),
        format!(r#"{{"rounds":[{JSON}],"next_cursor":null}}"#),
        JSON.replace(&format!("\"{time}\""), "1797588000.072")
            .replace("255", "\"0xff\""),
    ] {
        for bytes in encodings(&text) {
            assert_eq!(read_rounds(&bytes), Ok(expected()), "{text}");
            assert!(holds_rounds(&bytes));
        }
    }
}

#[test]
fn damage_is_named_with_its_line() {
    let rounded: String = (1..5)
        .map(|n| format!("{n},,A,1,B,23957{n}000000\n"))
        .collect();
    for (text, line, cause) in [
        (
            CSV.replace("239752859705", "2.39753E+11"),
            2,
            "rx: `2.39753E+11` is in scientific notation",
        ),
        (
            CSV.replace(',', ";").replace("239574441524", "2,39574E+11"),
            2,
            "tx: `2,39574E+11`",
        ),
        (
            format!("round,time,sender,tx,receiver,rx\n{rounded}"),
            4,
            "a spreadsheet has rounded",
        ),
        (CSV.replace(",11", ",1.000"), 3, "whole number"),
        (
            CSV.replace(",11", ",-1").replace('\n', "\r\n"),
            3,
            "whole number",
        ),
        (CSV.replace(",11", ",11,5"), 3, "7 cells under 6 columns"),
        (CSV.replace(",B,255", ""), 4, "cut off"),
        (CSV.to_owned() + "#REF!,,A,1,B,2", 5, "mixes whole numbers"),
        (CSV.replace(",T,", ",T\0,"), 4, "control character"),
        (CSV.replace(":00.072Z", ""), 2, "no seconds"),
        (
            CSV.replace("2026-12-18T10:00:00.072Z", "46374.41667"),
            2,
            "count of days",
        ),
        (
            CSV.replace("2026-12-18T10:00:00.072Z", "1797588000072"),
            2,
            "finer unit",
        ),
        (
            CSV.replace("2026-12-18T", "01/02/2026 "),
            2,
            "a time is like",
        ),
        (CSV.replace(",tx,", ",sent,"), 1, "no `tx` column"),
        (
            format!("{JSON}\n{}", JSON.replace("255", "2.55e2")),
            3,
            "messages[1].receptions[0].rx",
        ),
        (format!("{JSON}{}", &JSON[..70]), 2, "cut off"),
        (format!("{JSON}{}\n{JSON}", &JSON[..47]), 2, "cut off"),
        (JSON.repeat(3000) + "{}", 3001, "missing field `messages`"),
    ] {
        let error = read_rounds(text.as_bytes()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.contains(cause),
            "{error} for {cause}"
        );
    }
    let cyrillic = read_links(b"A,\xd0\xf3\xf2\xe8").unwrap_err();
    assert!(cyrillic.cause.contains("another code page"));
    let mixed = [CSV.as_bytes(), b"2,,K\xfcche,1,B,2\n"].concat();
    assert_eq!(read_rounds(&mixed).unwrap_err().line, Some(5));
}

#[test]
fn any_rounds_are_written_and_read_back_unchanged() {
    let names = [
        "A",
        "007",
        "=1+1",
        "-3",
        " x ",
        "'q",
        "\"q\"",
        "a,b;c",
        "new\nline",
        "NA",
        "# c",
        "round",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut name = {
            let mut rng = rng.fork();
            move || id(names[rng.usize(..names.len())])
        };
        let mut message = |rng: &mut fastrand::Rng| {
            let receptions = (0..rng.u8(..4))
                .map(|_| Reception::new(name(), u64::MAX >> rng.u8(62..64)))
                .collect::<Vec<_>>();
            Message::new(name(), rng.bool().then(|| rng.u64(..2)), receptions)
        };
        let rounds: Vec<Round> = (0..3)
            .map(|_| {
                let time = jiff::Timestamp::new(1_800_000_000, rng.i32(0..1_000_000_000))
                    .ok()
                    .filter(|_| rng.bool());
                Round::new(time, (0..rng.u8(..8)).map(|_| message(&mut rng)).collect())
            })
            .collect();
        for format in [RoundFormat::Csv, RoundFormat::Json, RoundFormat::JsonLines] {
            let mut bytes = Vec::new();
            write_rounds(format, &rounds, &mut bytes).unwrap();
            assert_eq!(
                read_rounds(&bytes).as_ref(),
                Ok(&rounds),
                "{}",
                String::from_utf8_lossy(&bytes)
            );
            assert!(format != RoundFormat::Csv || !bytes.windows(2).any(|pair| pair == b",="));
        }
    }
}

#[test]
fn long_json_lines_keep_their_order() {
    let text: String = (0..3000)
        .map(|n| JSON.replace("255", &n.to_string()))
        .collect();
    let rounds = read_rounds(text.as_bytes()).unwrap();
    assert!(
        rounds
            .iter()
            .map(|round| round.messages[1].receptions[0].rx)
            .eq(0..3000)
    );
}

#[test]
fn networks_read_the_same_however_they_are_saved() {
    let toml = "distances = [{ a = \"Küche\", b = 2, m = 4.47 }]\n[nodes.\"Küche\"]\nposition = [0.5, 1, 2.4] # 1,5\n[nodes.2]\nheight = 2.4\n";
    let commas = toml
        .replace("4.47", "4,47")
        .replace("0.5, 1, ", "0,5; 1; ")
        .replace("2.4", "2,4");
    let json = r#"{"distances":[{"a":"Küche","b":"2","m":4.47}],"nodes":{"Küche":{"position":[0.5,1,2.4]},"2":{"height":2.4}}}"#;
    for bytes in [toml, &commas, json].into_iter().flat_map(encodings) {
        let network = read_network(&bytes).unwrap();
        assert_eq!(
            network.distances,
            [TapeDistance::new(id("Küche"), id("2"), 4.47)]
        );
        assert_eq!(
            network.nodes[&id("Küche")].position,
            Some(vec![0.5, 1.0, 2.4])
        );
        assert_eq!(network.nodes[&id("2")].height, Some(2.4));
    }
    assert_eq!(read_network(b""), Ok(Network::default()));
}

#[test]
fn a_faulty_network_is_named_with_its_line() {
    for (text, line, cause) in [
        ("\ndimension = 2", 2, "unknown field `dimension`"),
        ("dimensions = 4", 1, "must be 2 or 3"),
        ("tick_hz = nan", 1, "tick_hz"),
        ("[nodes.A]\nposition = [0,5, 1,5, 2,4]", 2, "semicolons"),
        (
            "[nodes.A]\nmobile = true\nposition = [0, 0, 0]",
            3,
            "mobile",
        ),
        (
            "dimensions = 2\n[nodes.A]\nheight = 1",
            3,
            "nodes.A.height: needs dimensions = 3",
        ),
        (
            "[nodes.1]\nheight = 3\nheight_range = [0, 2]",
            3,
            "leaves out",
        ),
        (
            "distances = [\n{ a = 1, b = 2, m = 1 },\n{ a = 1, b = 1, m = 1 }]",
            3,
            "both ends",
        ),
        ("My site\ndimensions = 2", 1, "not valid TOML"),
    ] {
        let error = read_network(text.as_bytes()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.contains(cause),
            "{error} for {cause}"
        );
    }
}

#[test]
fn link_lists_read_the_same_however_they_are_saved() {
    let links = [[id("A"), id("B")], [id("B"), id("Küche")]];
    for text in [
        "A,B\nB,Küche\n",
        "a,b\nA,B\nB,Küche\n",
        "Planned links\n\nTo;Note;FROM\nB;far;A\nKüche;;B\n",
        "Planned links\nA\tB\nB\tKüche\n",
        "# plan\nA B\nB <-> Küche\n",
        "A-B\nB-Küche\n",
        r#"[["A","B"],["B","Küche"]]"#,
        r#"{"links":[["A","B"],["B","Küche"]]}"#,
    ] {
        for bytes in encodings(text) {
            assert_eq!(read_links(&bytes).unwrap().links, links, "{text}");
            assert!(!holds_rounds(&bytes));
        }
    }
    for text in ["A -> B", "sender,receiver\nA,B", "a,b,one_way\nA,B,yes"] {
        assert_eq!(
            read_links(text.as_bytes()).unwrap().one_way_links,
            links[..1]
        );
    }
    assert_eq!(
        read_links(b"A,B\nC,C").unwrap_err().to_string(),
        "line 2: C is linked to itself"
    );
    assert_eq!(read_links(b"A,B\nC").unwrap_err().line, Some(2));
}

#[test]
fn a_date_on_the_first_day_of_1970_is_no_count_of_days() {
    let rounds = read_rounds(b"time,a,b,m\n1970-01-01T12:00:01.25Z,A,B,2.5\n").unwrap();
    assert_eq!(rounds[0].time.unwrap().as_millisecond(), 43_201_250);
    let refusal = read_rounds(b"time,a,b,m\n43201.25,A,B,2.5\n").unwrap_err();
    assert!(refusal.cause.contains("count of days"), "{refusal}");
}
