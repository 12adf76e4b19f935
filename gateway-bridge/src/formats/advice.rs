//! Tells from a board's output why it gives nothing to use, and what to do.

use super::Format;

/// A cause, with its remedy.
#[derive(Clone, Copy)]
pub(super) struct Advice {
    pub text: &'static str,
    /// The format of the board that it is about, if that has one.
    pub format: Option<Format>,
    pub certainty: Certainty,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Certainty {
    /// A healthy board prints this too, before its first frame.
    Banner,
    /// It says more, but frames may yet follow.
    Likely,
    /// It says what it is.
    Firm,
}

const fn cause(format: Format, text: &'static str) -> Advice {
    Advice {
        text,
        format: Some(format),
        certainty: Certainty::Firm,
    }
}

const fn likely(format: Format, text: &'static str) -> Advice {
    Advice {
        certainty: Certainty::Likely,
        ..cause(format, text)
    }
}

const fn banner(format: Format, text: &'static str) -> Advice {
    Advice {
        certainty: Certainty::Banner,
        ..cause(format, text)
    }
}

const fn unsupported(text: &'static str) -> Advice {
    Advice {
        text,
        format: None,
        certainty: Certainty::Firm,
    }
}

pub(super) const NO_PEER_ANSWERS: &str = "the board reports, but no other board answers it. Check \
    that the others are powered, in range, and set to the same network and channel";
pub(super) const IMPOSSIBLE_RANGES: &str = "many ranges are metres below zero, so the others cannot \
    be trusted either. Give each anchor an address of its own, and switch off any second tag";
const NEGATIVE_STAMPS: &str = "the firmware prints negative stamps, so it keeps only 32 bits of \
    them, in a signed number. Print all 40 bits unsigned, with `%llu` or as `0x%02X%08lX`";
const BARE_HEX_STAMPS: &str =
    "the firmware prints its stamps in hexadecimal. Print `0x` before each, or print decimals";
const FLOAT_STAMPS: &str = "the firmware prints its stamps with a decimal point. Print the chip's \
    40 bits as an integer, with `%llu` or as `0x%02X%08lX`";
pub(super) const LINKTRACK_WITHOUT_RANGES: Advice = banner(
    Format::Linktrack,
    "this LinkTrack sends a type of frame that holds no ranges. In NAssistant, set its protocol \
     to Node_Frame2, Node_Frame3, Tag_Frame0 or Anchor_Frame0",
);

/// Each advice, and sets of words that one line holds together. The first that fits is given.
const SIGNS: &[(Advice, &[&[&str]])] = &[
    (
        cause(
            Format::Pans,
            "this DWM1001 is a listener, which prints other tags' positions and no ranges. Plug in \
             the tag itself",
        ),
        &[
            &["POS,", ",x"],
            &[") ", "[", ",x", "]"],
            &["mode: ", "(pasv"],
            &["mode: bn"],
        ],
    ),
    (
        cause(
            Format::Pans,
            "this DWM1001 is an anchor, and only a tag prints ranges. Plug in the tag",
        ),
        &[&["INF] mode: an"]],
    ),
    (
        likely(
            Format::Pans,
            "this DWM1001 prints positions and no ranges, as after `lep`. Reset it, and run the \
             bridge with --format pans, or type `lec` in its shell",
        ),
        &[&["POS,", "."]],
    ),
    (
        banner(
            Format::Pans,
            "this DWM1001 answers, but prints no ranges. Only a tag with anchors in range does, \
             after `lec`, which `run --format pans` sends. If this is an anchor, plug in the tag",
        ),
        &[&["dwm>"], &["DWM1001 TWR"]],
    ),
    (
        cause(
            Format::Bitcraze,
            "this Loco Positioning node is not in sniffer mode, so it does not report its \
             network's timestamps. Press `s` in its serial console, then unplug and replug it",
        ),
        &[
            &["Mode is TWR"],
            &["Mode is TDoA"],
            &["distance ", ":", "mm"],
        ],
    ),
    (
        likely(
            Format::Bitcraze,
            "this Bitcraze sniffer has started, but hears no anchors. Check that they are powered, \
             in TDoA3 or TDoA2 mode, and set to the sniffer's bit rate and preamble",
        ),
        &[&["Mode is Sniffer"]],
    ),
    (
        banner(
            Format::ArduinoDw1000,
            "this sketch has started, but has ranged to no other board. Check that one board runs \
             the tag's sketch, and that the others run the anchor's and are powered",
        ),
        &[&["### TAG ###"], &["### ANCHOR ###"], &["device address: "]],
    ),
    (
        banner(
            Format::Mauwb,
            "this MaUWB answers commands, but reports no ranges. Check that its sketch sends \
             AT+SETRPT=1 and passes the module's lines on, and that a tag and anchors are powered",
        ),
        &[&["AT+SET"], &["AT+RESTORE"], &["AT command"]],
    ),
    (
        banner(
            Format::QorvoCli,
            "this DWM3001CDK answers, but is not ranging. Run the bridge with --format qorvo-cli, \
             or start it with INITF. If it answers `error` to that, flash the newest CLI image",
        ),
        &[
            &["SESSION_STATUS_NTF"],
            &["FiRa Session"],
            &["INITF"],
            &["RESPF"],
        ],
    ),
    (
        cause(
            Format::Lines,
            "the board's firmware reports an error. A terminal, or a file of --record, shows it on \
             the line that starts with `# error:`",
        ),
        &[&["# error:"]],
    ),
    (
        likely(
            Format::Lines,
            "the board runs, but hears no other. Flash the same image to the others, and check that \
             they are powered and in range",
        ),
        &[&["# alone:"]],
    ),
    (
        banner(
            Format::Bitcraze,
            "this Loco Positioning node has printed only its banner. Check that it is in sniffer \
             mode, and that its anchors are powered",
        ),
        &[&["CONFIG\t:"], &["SYSTEM\t:"]],
    ),
    (
        unsupported(
            "this sketch prints one distance and no ids, which cannot place a board. Flash the \
             maker's sketches for a tag with several anchors",
        ),
        &[&["DIST: ", " m"]],
    ),
    (
        unsupported(
            "this looks like the aladin-uwb firmware, which prints neither timestamps nor ranges \
             with ids. Flash the DWM1001's stock firmware, or Chronoloc's own",
        ),
        &[&["drift_estimation"], &["raw_measurements"]],
    ),
];

pub(super) fn for_line(line: &[u8]) -> Option<Advice> {
    // Random bytes hold the short signs by chance, but are hardly ever text.
    let line = str::from_utf8(line).ok()?;
    // A damaged record of ranges ends in a position too.
    if line.contains(",AN") {
        return None;
    }
    let shows = |words: &&[&str]| words.iter().all(|word| line.contains(word));
    let (advice, _) = SIGNS.iter().find(|(_, signs)| signs.iter().any(shows))?;
    Some(*advice)
}

/// The mistake in a firmware that prints `text` for a stamp. None of these is read as it stands: a
/// hexadecimal stamp may have no letter in it, and the other two may have lost bits.
pub(super) fn for_stamp(text: &str) -> Option<&'static str> {
    let has_digits =
        |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    if text
        .strip_prefix('-')
        .is_some_and(|rest| has_digits(rest, 10))
    {
        Some(NEGATIVE_STAMPS)
    } else if has_digits(text, 16) && !has_digits(text, 10) {
        Some(BARE_HEX_STAMPS)
    } else {
        (text.contains('.') && text.parse::<f64>().is_ok()).then_some(FLOAT_STAMPS)
    }
}
