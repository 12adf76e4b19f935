//! The `qorvo-cli` format, of the DWM3001CDK's CLI firmware. A record spans lines, but for the JSON
//! of older versions.
//!
//! ```text
//! SESSION_INFO_NTF: {session_handle=1, sequence_number=7, block_index=7, n_measurements=2
//!  [mac_address=0x0001, status="SUCCESS", distance[cm]=91];
//!  [mac_address=0x0002, status="RX_TIMEOUT"]}
//! {"Block":7, "results":[{"Addr":"0x0001","Status":"Ok","D_cm":91}]}
//! ```

use chronoloc_api::NodeId;
use serde::Deserialize;

use super::{Counter, Dialect, Format, MAX_LINE_BYTES, Reading, Report, id, pattern};
use crate::formats::text::last_object;

const START: &str = "SESSION_INFO_NTF";
const PEER: &str = "[mac_address=";
const DAMAGED: Reading = Reading::Damaged("a Qorvo record that is cut or garbled");

#[derive(Deserialize)]
struct Block {
    #[serde(rename = "Block")]
    index: u32,
    results: Vec<Outcome>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Outcome {
    addr: String,
    status: String,
    #[serde(rename = "D_cm")]
    distance_cm: Option<i32>,
}

#[derive(Default)]
pub(crate) struct Qorvo {
    /// The lines of a record so far.
    unfinished: Option<String>,
    /// These two are printed only when a session starts.
    address: Option<NodeId>,
    period_ms: Option<u32>,
}

impl Dialect for Qorvo {
    fn read(&mut self, line: &str) -> Reading {
        if let Some(start) = line.rfind(START) {
            let was_cut = self.unfinished.replace(line[start..].into()).is_some();
            return match self.finish() {
                Reading::Ended(report) => Reading::Record(start, report),
                Reading::Other if was_cut => DAMAGED,
                Reading::Other => Reading::Begun(start),
                damaged => damaged,
            };
        }
        if let Some(start) = line.find(PEER) {
            let Some(record) = &mut self.unfinished else {
                return DAMAGED;
            };
            record.push_str(&line[start..]);
            return self.finish();
        }
        if let Some(start) = last_object(line.as_bytes(), &["\"Block\""]) {
            let report = self.older_record(&line[start..]);
            return report.map_or(DAMAGED, |report| Reading::Record(start, report));
        }
        self.read_setting(line);
        Reading::Other
    }
}

impl Qorvo {
    fn read_setting(&mut self, line: &str) {
        if let Some((_, text)) = line.split_once("DEVICE_MAC_ADDRESS:") {
            self.address = address(text.trim());
        } else if let Some((_, text)) = line.split_once("RANGING_DURATION [ms]:") {
            self.period_ms = text.trim().parse().ok().filter(|&ms| ms > 0);
        }
    }

    fn finish(&mut self) -> Reading {
        let is_over = |text: &mut String| text.ends_with('}') || text.len() > MAX_LINE_BYTES;
        match self.unfinished.take_if(is_over) {
            Some(record) => self.record(&record).map_or(DAMAGED, Reading::Ended),
            None => Reading::Other,
        }
    }

    fn record(&self, record: &str) -> Option<Report> {
        let mut parts = record.strip_suffix('}')?.split(PEER);
        let head = pattern!(concat!(
            r"^SESSION_INFO_NTF: \{session_handle=\d+, sequence_number=\d+, ",
            r"block_index=(\d+), n_measurements=(\d+)\s*$"
        ))
        .captures(parts.next()?)?;
        if head[2].parse() != Ok(parts.clone().count()) {
            return None;
        }
        let mut report = self.report(head[1].parse().ok()?);
        for part in parts {
            let peer = pattern!(concat!(
                r#"^(\w+), status="(\w+)"(?:, distance\[cm\]=(-?\d+))?"#,
                r"(?:, [\w\[\]]+=-?[\w.]+)*\];?\s*$"
            ))
            .captures(part)?;
            if &peer[2] == "SUCCESS" {
                let cm: i32 = peer.get(3)?.as_str().parse().ok()?;
                report.add(None, address(&peer[1])?, f64::from(cm) / 100.0);
            }
        }
        Some(report)
    }

    fn older_record(&self, record: &str) -> Option<Report> {
        let block: Block = serde_json::from_str(record).ok()?;
        let mut report = self.report(block.index);
        for outcome in block
            .results
            .iter()
            .filter(|outcome| outcome.status == "Ok")
        {
            report.add(
                None,
                address(&outcome.addr)?,
                f64::from(outcome.distance_cm?) / 100.0,
            );
        }
        Some(report)
    }

    fn report(&self, block: u32) -> Report {
        Report {
            announced_id: self.address.clone(),
            sequence: Some(block),
            counter: Counter::Cycles {
                count: block,
                modulus: 1 << 32,
                period_ms: self.period_ms,
            },
            ..Report::new(Format::QorvoCli)
        }
    }
}

fn address(text: &str) -> Option<NodeId> {
    let digits = text.strip_prefix("0x")?;
    let is_whole = digits.len() == 4 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_whole.then(|| id(text.to_lowercase()))
}
