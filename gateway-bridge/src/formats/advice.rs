//! Tells from a board's output why it cannot be used.

macro_rules! only_ranges {
    ($board:literal, $remedy:literal) => {
        concat!(
            "this looks like ",
            $board,
            ", which prints only finished ranges or positions. Chronoloc estimates clocks and \
             positions together, so it needs each message's raw TX and RX timestamps. ",
            $remedy
        )
    };
}

const PANS: &str = only_ranges!(
    "a DWM1001 with the PANS firmware",
    "Flash the swarm-ranging firmware, or your own that prints the `lines` format"
);
const MAKERFABS: &str = only_ranges!(
    "a Makerfabs or Arduino DW1000 ranging sketch",
    "Have the sketch print the `lines` format"
);
const ALADIN: &str = only_ranges!(
    "the aladin-uwb firmware",
    "Flash the swarm-ranging firmware instead"
);
const NOT_A_SNIFFER: &str = "this Loco Positioning node is not in sniffer mode, so it does not \
    report its network's timestamps. Press `s` in its serial console, then unplug and replug it";

/// Each board, and sets of words that one of its lines holds together.
const SIGNS: &[(&str, &[&[&str]])] = &[
    (
        PANS,
        &[
            &["dwm>"],
            &["DWM1001 TWR"],
            &["DIST,", ",AN0,"],
            &["POS,", "."],
            &["le_us=", "est["],
            &["[", ",", ".", "]="],
        ],
    ),
    (
        MAKERFABS,
        &[
            &["from:", "Range:"],
            &["AT+RANGE"],
            &["\"links\"", "\"R\""],
            &["DIST:", " m"],
        ],
    ),
    (ALADIN, &[&["drift_estimation"], &["raw_measurements"]]),
    (
        NOT_A_SNIFFER,
        &[
            &["Mode is TWR"],
            &["Mode is TDoA"],
            &["distance ", ":", "mm"],
        ],
    ),
];

pub(super) fn for_line(line: &[u8]) -> Option<&'static str> {
    // Random bytes hold the short signs by chance, but are hardly ever text.
    let line = str::from_utf8(line).ok()?;
    let shows = |words: &&[&str]| words.iter().all(|word| line.contains(word));
    let (advice, _) = SIGNS.iter().find(|(_, signs)| signs.iter().any(shows))?;
    Some(advice)
}
