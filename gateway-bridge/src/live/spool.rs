//! Holds rounds on disk until the service has them.
//!
//! The folder has numbered segments, each of which goes once all of it is acknowledged. Progress
//! within one is not stored, so a killed bridge sends some rounds again, which is harmless.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use chronoloc_api::Round;

use super::{
    note_problem,
    segment::{self, Segment},
};
use crate::records;

const SEGMENT_BYTES: u64 = 1 << 20;
/// The open segment goes too, once it is this large and all acknowledged.
const SPENT_BYTES: u64 = 64 << 10;
const BATCH_BYTES: usize = 256 << 10;
/// Rounds that the disk would not take wait in memory, so that a full disk does not stop the map.
const MEMORY_BYTES: usize = 2 << 20;
const REFUSED: &str = "refused.jsonl";

/// The oldest rounds, as JSON Lines.
pub(super) struct Batch {
    pub network: String,
    pub body: Vec<u8>,
    pub rounds: usize,
    /// Where they end in the first segment, unless they are from memory.
    end: Option<u64>,
}

pub(super) struct Spool {
    folder: PathBuf,
    _lock: File,
    network: String,
    limit_bytes: u64,
    segments: VecDeque<Segment>,
    /// The last segment, while it takes rounds.
    open: Option<File>,
    unsynced: Vec<PathBuf>,
    next_number: u64,
    in_memory: VecDeque<Vec<u8>>,
    refused_bytes: u64,
    pub refused_rounds: u64,
    pub dropped_rounds: u64,
    pub problem: Option<String>,
}

impl Spool {
    pub fn open(folder: &Path, network: &str, limit_bytes: u64) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|_| {
            io::Error::other("another bridge is using it; give this one its own --spool")
        })?;
        let mut numbered = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let number = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".spool")?.parse::<u64>().ok());
            numbered.extend(number.map(|number| (number, path)));
        }
        numbered.sort();
        Ok(Self {
            folder: folder.into(),
            _lock: lock,
            network: network.into(),
            limit_bytes,
            next_number: numbered.last().map_or(1, |last| last.0.saturating_add(1)),
            segments: numbered
                .into_iter()
                .map(|(_, path)| Segment::scan(path, network))
                .collect::<io::Result<_>>()?,
            open: None,
            unsynced: Vec::new(),
            in_memory: VecDeque::new(),
            refused_bytes: fs::metadata(folder.join(REFUSED)).map_or(0, |file| file.len()),
            refused_rounds: 0,
            dropped_rounds: 0,
            problem: None,
        })
    }

    /// The rounds that wait, and their bytes.
    pub fn backlog(&self) -> (u64, u64) {
        let in_memory = (
            self.in_memory.len() as u64,
            self.in_memory.iter().map(|json| json.len() as u64).sum(),
        );
        self.segments
            .iter()
            .fold(in_memory, |(rounds, bytes), segment| {
                (
                    rounds + segment.rounds,
                    bytes + segment.length - segment.offset,
                )
            })
    }

    /// When there is no room it is the new round that is given up, so a spooled one is never lost.
    pub fn append(&mut self, round: &Round) {
        let json = serde_json::to_vec(round).unwrap_or_default();
        let problem = if self.backlog().1 + json.len() as u64 > self.limit_bytes
            || json.len() > records::MAX_PAYLOAD_BYTES
        {
            self.dropped_rounds += 1;
            Some(format!(
                "the spool is at its limit of {} bytes, so new rounds are given up. Mend the upload, or raise --spool-size",
                self.limit_bytes
            ))
        } else if let Err(error) = self.write(&json) {
            self.open = None;
            if let Some(empty) = self.segments.pop_back_if(|segment| segment.length == 0) {
                let _ = fs::remove_file(empty.path);
            }
            if self.in_memory.iter().map(Vec::len).sum::<usize>() + json.len() <= MEMORY_BYTES {
                self.in_memory.push_back(json);
            } else {
                self.dropped_rounds += 1;
            }
            Some(format!(
                "cannot write the spool in {} ({error}), so rounds wait in memory only",
                self.folder.display()
            ))
        } else {
            None
        };
        if note_problem(&mut self.problem, problem) {
            tracing::info!(
                "the spool takes rounds again; {} were given up so far",
                self.dropped_rounds
            );
        }
    }

    fn write(&mut self, json: &[u8]) -> io::Result<()> {
        let mut start = Vec::new();
        if self.open.is_none()
            || self
                .segments
                .back()
                .is_none_or(|last| last.length > SEGMENT_BYTES)
        {
            let path = self.folder.join(format!("{:012}.spool", self.next_number));
            self.next_number = self.next_number.saturating_add(1);
            self.open = Some(File::create_new(&path)?);
            self.segments.push_back(Segment::empty(path, &self.network));
            start = segment::start(&self.network)?;
        }
        if let Some((file, segment)) = self.open.as_mut().zip(self.segments.back_mut()) {
            let bytes = [&start[..], &records::encode(json)].concat();
            file.write_all(&bytes)?;
            segment.offset += start.len() as u64;
            segment.length += bytes.len() as u64;
            segment.rounds += 1;
            if self.unsynced.last() != Some(&segment.path) {
                self.unsynced.push(segment.path.clone());
            }
        }
        Ok(())
    }

    pub fn next_batch(&mut self, most_rounds: usize) -> io::Result<Option<Batch>> {
        self.remove_spent(SPENT_BYTES);
        let mut batch = Batch {
            network: self.network.clone(),
            body: Vec::new(),
            rounds: 0,
            end: None,
        };
        let add = |batch: &mut Batch, json: &[u8]| {
            batch.body.extend(json.iter().chain(b"\n"));
            batch.rounds += 1;
            batch.rounds < most_rounds && batch.body.len() < BATCH_BYTES
        };
        if let Some(segment) = self
            .segments
            .front_mut()
            .filter(|segment| segment.rounds > 0)
        {
            let mut file = match File::open(&segment.path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return self.give_up_first(most_rounds);
                }
                opened => opened?,
            };
            file.seek(SeekFrom::Start(segment.offset))?;
            let mut reader = records::Reader::new(file.take(segment.length - segment.offset));
            while reader.next()?.is_some_and(|json| add(&mut batch, json)) {}
            if batch.rounds == 0 {
                return self.give_up_first(most_rounds);
            }
            batch.network.clone_from(&segment.network);
            batch.end = Some(segment.offset + reader.offset);
        } else {
            self.in_memory.iter().all(|json| add(&mut batch, json));
        }
        Ok((batch.rounds > 0).then_some(batch))
    }

    /// The first segment was deleted or overwritten behind our back.
    fn give_up_first(&mut self, most_rounds: usize) -> io::Result<Option<Batch>> {
        if let Some(segment) = self.segments.pop_front() {
            tracing::warn!(
                "{} rounds have vanished from {}",
                segment.rounds,
                segment.path.display()
            );
            self.dropped_rounds += segment.rounds;
        }
        self.next_batch(most_rounds)
    }

    pub fn acknowledge(&mut self, batch: &Batch) {
        match batch.end.zip(self.segments.front_mut()) {
            Some((end, segment)) => {
                segment.offset = end;
                segment.rounds = segment.rounds.saturating_sub(batch.rounds as u64);
            }
            None => drop(self.in_memory.drain(..batch.rounds)),
        }
    }

    /// Moves rounds that the service will never take out of the way, and says where to. That file
    /// has the same size limit as the backlog.
    pub fn set_aside(&mut self, batch: &Batch) -> io::Result<PathBuf> {
        let path = self.folder.join(REFUSED);
        if self.refused_bytes < self.limit_bytes {
            let mut file = File::options().append(true).create(true).open(&path)?;
            file.write_all(&batch.body)?;
            file.sync_data()?;
            self.refused_bytes += batch.body.len() as u64;
        } else {
            self.dropped_rounds += batch.rounds as u64;
        }
        self.refused_rounds += batch.rounds as u64;
        self.acknowledge(batch);
        Ok(path)
    }

    /// Deletes acknowledged segments, but keeps the open one while it is under `open_bytes`.
    fn remove_spent(&mut self, open_bytes: u64) {
        while let Some(first) = self.segments.front().filter(|first| first.rounds == 0) {
            if self.segments.len() == 1 && self.open.is_some() && first.length < open_bytes {
                return;
            }
            let _ = fs::remove_file(&first.path);
            self.segments.pop_front();
        }
    }

    /// The files to sync so that the waiting rounds outlast a power cut. Rounds that were
    /// acknowledged in the meantime need none, which spares a gateway's flash.
    pub fn take_unsynced(&mut self) -> Vec<PathBuf> {
        let mut paths = std::mem::take(&mut self.unsynced);
        paths.retain(|path| {
            self.segments
                .iter()
                .any(|segment| segment.path == *path && segment.rounds > 0)
        });
        paths.extend((!paths.is_empty()).then(|| self.folder.clone()));
        paths
    }

    pub fn close(&mut self) {
        self.remove_spent(0);
        sync(&self.take_unsynced());
        match self.backlog().0 - self.in_memory.len() as u64 {
            0 => {}
            rounds => tracing::info!(
                "{rounds} rounds wait in {} for the next run",
                self.folder.display()
            ),
        }
        if !self.in_memory.is_empty() {
            tracing::warn!(
                "{} rounds that the disk would not take are lost",
                self.in_memory.len()
            );
        }
    }
}

pub(super) fn sync(paths: &[PathBuf]) {
    for path in paths {
        match File::open(path).and_then(|file| file.sync_all()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot sync {}: {error}", path.display())
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use chronoloc_api::{Message, read_rounds};

    use super::*;

    fn round(number: u64) -> Round {
        Round::new(None, vec![Message::new(1.into(), Some(number), Vec::new())])
    }

    fn drain(spool: &mut Spool) -> Vec<(String, u64)> {
        let mut sent = Vec::new();
        while let Some(batch) = spool.next_batch(1000).unwrap() {
            sent.extend(
                read_rounds(&batch.body)
                    .unwrap()
                    .iter()
                    .map(|round| (batch.network.clone(), round.messages[0].tx.unwrap())),
            );
            spool.acknowledge(&batch);
        }
        sent
    }

    #[test]
    fn rounds_outlast_a_restart_and_keep_their_network() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), "old", 1 << 30).unwrap();
        (0..40_000).for_each(|number| spool.append(&round(number)));
        assert!(Spool::open(folder.path(), "old", 1 << 30).is_err());
        drop(spool);
        let mut spool = Spool::open(folder.path(), "new", 1 << 30).unwrap();
        spool.append(&round(40_000));
        let expected = (0..=40_000).map(|number| {
            (
                if number < 40_000 { "old" } else { "new" }.to_owned(),
                number,
            )
        });
        assert!(drain(&mut spool).into_iter().eq(expected));
        spool.close();
        assert_eq!(
            (
                spool.backlog(),
                fs::read_dir(folder.path()).unwrap().count()
            ),
            ((0, 0), 1)
        );
    }

    #[test]
    fn damage_at_any_byte_costs_at_most_its_own_round() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), "lab", 1 << 30).unwrap();
        (0..3).for_each(|number| spool.append(&round(number)));
        let path = spool.segments[0].path.clone();
        let whole = fs::read(&path).unwrap();
        drop(spool);
        for at in "chronoloc-spool 1\n".len()..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x40;
            let kept = [&flipped[..], &whole[..at]].map(|bytes| {
                fs::write(&path, bytes).unwrap();
                drain(&mut Spool::open(folder.path(), "lab", 1 << 30).unwrap()).len()
            });
            let records_left = (whole.len() - at)
                .div_ceil(records::encode(&serde_json::to_vec(&round(0)).unwrap()).len());
            assert_eq!(
                kept,
                [
                    if records_left > 3 { 3 } else { 2 },
                    3 - records_left.min(3)
                ],
                "byte {at}"
            );
        }
    }

    #[test]
    fn a_full_spool_keeps_its_rounds_and_counts_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), "lab", 1000).unwrap();
        (0..100).for_each(|number| spool.append(&round(number)));
        assert!(
            spool
                .problem
                .as_ref()
                .unwrap()
                .contains("limit of 1000 bytes")
        );
        let kept = drain(&mut spool);
        assert_eq!(
            (kept[0].1, kept.len() as u64 + spool.dropped_rounds),
            (0, 100)
        );
        spool.append(&round(100));
        assert_eq!((drain(&mut spool).len(), spool.problem), (1, None));
    }

    #[test]
    fn rounds_still_flow_when_the_disk_takes_none() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(&folder.path().join("gone"), "lab", 1000).unwrap();
        drop(folder);
        spool.append(&round(7));
        assert!(spool.problem.as_ref().unwrap().contains("in memory only"));
        assert_eq!(drain(&mut spool), [("lab".into(), 7)]);
    }
}
