//! The file that `run --record` writes: each port's raw bytes, with their arrival times.
//!
//! After the header line come [`records`]. Each payload is a kind (1 byte), the port's index (1),
//! the steady and the Unix time in nanoseconds (8 each, little-endian), and any bytes read.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
};

use crate::{records, time::Arrival};

/// How every version starts.
pub(crate) const SIGNATURE: &[u8] = b"chronoloc-recording ";
pub(crate) const HEADER: &[u8] = b"chronoloc-recording 1\n";
const FIXED_BYTES: usize = 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The bridge started, and its steady clock with it. The port is the last one's index.
    Started = 0,
    Bytes = 1,
    PortLost = 2,
}

pub(crate) struct Entry<'a> {
    pub kind: Kind,
    pub port: u8,
    pub arrival: Arrival,
    pub bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let payload = [
            &[self.kind as u8, self.port][..],
            &self.arrival.steady_ns.to_le_bytes(),
            &self.arrival.unix_ns.to_le_bytes(),
            self.bytes,
        ];
        records::encode(&payload.concat())
    }

    /// `None` for a kind that a later release added, or for times that no bridge wrote.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let (fixed, bytes) = payload.split_first_chunk::<FIXED_BYTES>()?;
        let time = |at: usize| {
            let ns = i64::from_le_bytes(*fixed[at..].first_chunk()?);
            (ns >= 0).then_some(ns)
        };
        let kinds = [Kind::Started, Kind::Bytes, Kind::PortLost];
        Some(Self {
            kind: *kinds.get(usize::from(fixed[0]))?,
            port: fixed[1],
            arrival: Arrival {
                steady_ns: time(2)?,
                unix_ns: time(10)?,
            },
            bytes,
        })
    }
}

/// Opens a recording to add to it, so that a restart of the bridge loses nothing.
pub(crate) fn open_to_append(path: &Path) -> io::Result<File> {
    let mut file = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(path)?;
    let mut start = Vec::new();
    (&file).take(HEADER.len() as u64).read_to_end(&mut start)?;
    let missing = HEADER.strip_prefix(&start[..]).ok_or_else(|| {
        io::Error::other("it exists and is not a recording of this release, so name another file")
    })?;
    file.write_all(missing)?;
    Ok(file)
}
