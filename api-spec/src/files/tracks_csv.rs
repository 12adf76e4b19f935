//! Positions as CSV, one node or body and round a row.

use std::io::{self, Write};

use jiff::Timestamp;

use super::table::as_text;
use crate::{Status, TrackPoint};

const HEADER: &[u8] = b"time,node,status,x,y,z,sigma_m,heading_deg,heading_sigma_deg,stale,body\n";
/// Figures have four decimals, so lengths are to a tenth of a millimetre.
const SCALE: u64 = 10_000;

/// Writes track points. A name that a spreadsheet would run as a formula gets a `'` in front.
pub struct CsvTrackWriter<W> {
    out: W,
    row: Vec<u8>,
    /// The last row's time, whose cell is still the first `time_bytes` of `row`.
    time: Option<Timestamp>,
    time_bytes: usize,
}

impl<W: Write> CsvTrackWriter<W> {
    /// A writer that makes one write for each row, so `out` should be buffered.
    pub fn new(out: W) -> Self {
        Self {
            out,
            row: Vec::new(),
            time: None,
            time_bytes: 0,
        }
    }

    /// Writes the names of the columns.
    ///
    /// # Errors
    /// Those of the output.
    pub fn header(&mut self) -> io::Result<()> {
        self.out.write_all(HEADER)
    }

    /// Writes a row. What is unknown is left empty.
    ///
    /// # Errors
    /// Those of the output.
    pub fn point(&mut self, point: &TrackPoint) -> io::Result<()> {
        let row = &mut self.row;
        if point.time != self.time {
            row.clear();
            point.time.map_or(Ok(()), |time| write!(row, "{time}"))?;
            (self.time, self.time_bytes) = (point.time, row.len());
        }
        row.truncate(self.time_bytes);
        row.push(b',');
        put_name(row, point.id.as_str());
        row.extend_from_slice(match point.status {
            Status::Located => b",located",
            Status::Ambiguous => b",ambiguous",
            Status::Unlocatable => b",unlocatable",
        });
        let axis = |axis: usize| point.position.as_ref()?.get(axis).copied();
        let (heading, heading_sigma) = (point.heading_deg, point.heading_sigma_deg);
        for figure in [
            axis(0),
            axis(1),
            axis(2),
            point.sigma_m,
            heading,
            heading_sigma,
        ] {
            row.push(b',');
            if let Some(figure) = figure.filter(|figure| figure.is_finite()) {
                put_figure(row, figure);
            }
        }
        for flag in [point.stale, point.body] {
            row.extend_from_slice(if flag { b",true" } else { b",false" });
        }
        row.push(b'\n');
        self.out.write_all(row)
    }
}

fn put_name(row: &mut Vec<u8>, name: &str) {
    let name = as_text(name);
    // A spreadsheet may split at semicolons or tabs, and would then find a formula inside the name.
    if name.contains([',', ';', '\t', '"', '\r', '\n']) {
        row.extend_from_slice(format!("\"{}\"", name.replace('"', "\"\"")).as_bytes());
    } else {
        row.extend_from_slice(name.as_bytes());
    }
}

/// As `{:.4}`, but by integers, which is several times faster.
fn put_figure(row: &mut Vec<u8>, figure: f64) {
    let mut units = (figure.abs() * SCALE as f64 + 0.5) as u64;
    if figure < 0.0 && units > 0 {
        row.push(b'-');
    }
    let start = row.len();
    let decimals = SCALE.ilog10() as usize;
    while units > 0 || row.len() - start < decimals + 2 {
        if row.len() - start == decimals {
            row.push(b'.');
        }
        row.push(b'0' + (units % 10) as u8);
        units /= 10;
    }
    row[start..].reverse();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_those_of_the_standard_library() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let figure = (rng.f64() - 0.5) * 10f64.powi(rng.i32(-5..7));
            let mut row = Vec::new();
            put_figure(&mut row, figure);
            let expected = format!("{figure:.4}").replace("-0.0000", "0.0000");
            assert_eq!(String::from_utf8(row).unwrap(), expected);
        }
    }

    #[test]
    fn rows_hold_what_is_known_and_names_stay_text() {
        let time = "2026-12-18T10:00:00.072Z".parse().ok();
        let mut cart = TrackPoint::new(time, "cart".parse().unwrap());
        (cart.status, cart.body, cart.stale) = (Status::Ambiguous, true, true);
        (cart.position, cart.sigma_m) = (Some(vec![1.5, -20.0]), Some(0.03));
        (cart.heading_deg, cart.heading_sigma_deg) = (Some(-90.0), Some(2.0));
        let mut text = Vec::new();
        let mut writer = CsvTrackWriter::new(&mut text);
        writer.point(&cart).unwrap();
        for (time, name) in [(time, "=1+1"), (None, "a;=\"b\""), (None, "\t@x")] {
            let point = TrackPoint::new(time, name.parse().unwrap());
            writer.point(&point).unwrap();
        }
        let expected = "\
            2026-12-18T10:00:00.072Z,cart,ambiguous,1.5000,-20.0000,,0.0300,-90.0000,2.0000,true,true\n\
            2026-12-18T10:00:00.072Z,'=1+1,unlocatable,,,,,,,false,false\n\
            ,\"a;=\"\"b\"\"\",unlocatable,,,,,,,false,false\n\
            ,\"'\t@x\",unlocatable,,,,,,,false,false\n";
        assert_eq!(String::from_utf8(text).unwrap(), expected);
    }
}
