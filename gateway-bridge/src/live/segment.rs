//! One file of the spool: a header line, then [`records`]. The first holds the network's name, and
//! each other one a round, all in JSON.

use std::{
    fs::File,
    io::{self, Read, Seek},
    path::PathBuf,
};

use crate::records;

const SIGNATURE: &[u8] = b"chronoloc-spool ";
const HEADER: &[u8] = b"chronoloc-spool 1\n";

/// What a new segment starts with.
pub(super) fn start(network: &str) -> io::Result<Vec<u8>> {
    Ok([HEADER, &records::encode(&serde_json::to_vec(network)?)].concat())
}

pub(super) struct Segment {
    pub path: PathBuf,
    pub network: String,
    /// Where the unacknowledged rounds start and end, and how many they are.
    pub offset: u64,
    pub length: u64,
    pub rounds: u64,
}

impl Segment {
    pub fn empty(path: PathBuf, network: &str) -> Self {
        Self {
            path,
            network: network.into(),
            offset: 0,
            length: 0,
            rounds: 0,
        }
    }

    /// A segment whose name is damaged goes to `network`.
    pub fn scan(path: PathBuf, network: &str) -> io::Result<Self> {
        let (mut file, mut start) = (File::open(&path)?, Vec::new());
        (&mut file)
            .take(HEADER.len() as u64)
            .read_to_end(&mut start)?;
        if start.len() == HEADER.len() && start.starts_with(SIGNATURE) && start != HEADER {
            return Err(io::Error::other("it was written by a later release"));
        }
        file.rewind()?;
        let mut segment = Self::empty(path, network);
        let mut reader = records::Reader::new(file);
        while let Some(payload) = reader.next()? {
            match serde_json::from_slice(payload) {
                Ok(name) => (segment.network, segment.offset) = (name, reader.offset),
                Err(_) => segment.rounds += 1,
            }
            segment.length = reader.offset;
        }
        if let Some(lost @ 1..) = reader.skipped_bytes.checked_sub(HEADER.len() as u64) {
            tracing::warn!(
                "{} has {lost} torn or damaged bytes; its whole rounds are kept",
                segment.path.display()
            );
        }
        Ok(segment)
    }
}
