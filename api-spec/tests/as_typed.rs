//! Files as people type and export them.

use chronoloc_api::{
    RoundReader, read_links, read_links_with_notes, read_network, read_rounds, read_settings,
};

const TRIANGLE: &str = "A,B\nB,C\nC,A\n";

#[test]
fn a_header_of_any_words_is_no_link_and_the_user_is_told() {
    let plain = read_links(TRIANGLE.as_bytes()).unwrap();
    for header in ["tx,rx", "id1,id2", "Von,Nach", "board one,board two"] {
        for separator in [",", ";", "\t"] {
            let text = format!("{header}\n{TRIANGLE}").replace(',', separator);
            let (graph, notes) = read_links_with_notes(text.as_bytes()).unwrap();
            assert_eq!(graph, plain, "{text}");
            assert!(notes[0].contains("taken for a header"), "{notes:?}");
        }
    }
    for text in [
        "id1 id2\nA B\nB C\nC A\n",
        "id1,id2,m\nA,B,1\nB,C,2\nC,A,2\n",
    ] {
        let (graph, notes) = read_links_with_notes(text.as_bytes()).unwrap();
        assert_eq!((&graph, notes.len()), (&plain, 1), "{text}");
    }
}

#[test]
fn a_first_row_like_the_others_is_a_link() {
    let (graph, notes) = read_links_with_notes(format!("X,Y\n{TRIANGLE}").as_bytes()).unwrap();
    assert_eq!(graph.links.len(), 4);
    assert!(notes[0].contains("taken for a link between X and Y"));
    assert!(
        read_links_with_notes(TRIANGLE.as_bytes())
            .unwrap()
            .1
            .is_empty()
    );
}

#[test]
fn names_that_differ_in_case_are_pointed_out() {
    for text in [
        "from,to\nD,A\nd,A\n",
        r#"{"links":[["D","A"]],"anchors":["d"]}"#,
    ] {
        let (_, notes) = read_links_with_notes(text.as_bytes()).unwrap();
        assert!(
            notes[0].starts_with("D and d differ only in case"),
            "{notes:?}"
        );
    }
}

#[test]
fn names_that_look_alike_are_pointed_out() {
    for twin in ["e\u{301}1", "é1.", " é1", "é１"] {
        let text = format!(r#"[["é1","A"],["{twin}","A"]]"#);
        let (_, notes) = read_links_with_notes(text.as_bytes()).unwrap();
        assert!(notes[0].contains("look alike"), "{notes:?}");
    }
}

#[test]
fn a_capture_is_no_list_of_links() {
    let error = read_links(b"TX,A,0,2017\nRX,B,A,0,7597\nRX,C,A,0,2315\n").unwrap_err();
    assert_eq!(error.line, Some(1));
    assert!(error.cause.contains("capture"));
}

#[test]
fn a_missing_round_is_blamed_on_its_own_line() {
    let text = "round,sender,tx,receiver,rx\nn/a,A,1,B,2\n1,A,1,C,3\n";
    assert_eq!(read_rounds(text.as_bytes()).unwrap_err().line, Some(2));
    let error = read_rounds(text.replace("n/a", "?").as_bytes()).unwrap_err();
    assert!(error.cause.contains("in the first row `?`"), "{error}");
}

#[test]
fn exact_ticks_may_end_in_point_zero_and_rounded_ones_may_not() {
    let round =
        |tx: &str| format!(r#"{{"messages":[{{"sender":"1.0","tx":{tx},"receptions":[]}}]}}"#);
    let read = read_rounds(round("201772436297.0").as_bytes()).unwrap();
    assert_eq!(read[0].messages[0].tx, Some(201_772_436_297));
    assert_eq!(read[0].messages[0].sender.as_str(), "1.0");
    for tx in ["2.01772e11", "2.0e11", "12.5", "9007199254740994.0"] {
        let error = read_rounds(round(tx).as_bytes()).unwrap_err();
        assert!(error.cause.contains("rounded"), "{tx}: {error}");
    }
}

#[test]
fn comments_and_odd_spaces_are_read_past_in_all_json() {
    let dress = |json: &str| {
        let inside = json.replacen(':', ": // it's \"so\" {\n\u{a0}/* [ */", 1);
        format!("// exported\n/* by\nhand */\n{inside}\n# end\n")
    };
    let site = r#"{"nodes":{"a//b#":{"height":2.0}}}"#;
    assert_eq!(
        read_network(dress(site).as_bytes()),
        read_network(site.as_bytes())
    );
    let links = r#"{"links":[["A","B"]]}"#;
    assert_eq!(
        read_links(dress(links).as_bytes()),
        read_links(links.as_bytes())
    );
    let round = r#"{"ranges":[{"a":"T","b":"A","m":2.0}]}"#;
    let (dressed, rounds) = (dress(round), read_rounds(round.as_bytes()));
    assert_eq!(rounds.as_ref().map(Vec::len), Ok(1));
    assert_eq!(read_rounds(dressed.as_bytes()), rounds);
    let streamed: Result<Vec<_>, _> = RoundReader::new(dressed.as_bytes()).collect();
    assert_eq!(streamed, rounds);
    let wrong = read_network(dress(r#"{"nodes":{},"typo":1}"#).as_bytes());
    assert_eq!(wrong.unwrap_err().line, Some(5));
}

#[test]
fn settings_may_be_pasted_from_a_web_page() {
    let text = "// service\nlisten\u{a0}=\u{202f}“127.0.0.1:1”\nname = \"a\u{a0}b\"\n";
    let settings: std::collections::BTreeMap<String, String> =
        read_settings(text.as_bytes()).unwrap();
    assert_eq!(
        (&*settings["listen"], &*settings["name"]),
        ("127.0.0.1:1", "a\u{a0}b")
    );
}

#[test]
fn what_was_pasted_or_quoted_is_named_in_plain_words() {
    let error = |text: &str| chronoloc_api::read_network(text.as_bytes()).unwrap_err();
    for (text, words) in [
        ("```toml\ndimensions = 2\n```\n", "a Markdown code block"),
        ("dimensions = \"2\"", "expected a whole number"),
        ("{\"tick_hz\": null}", "expected a number"),
        ("{\"tick_hz\": NaN}", "JSON has no NaN"),
    ] {
        assert!(error(text).cause.contains(words), "{}", error(text));
    }
}
