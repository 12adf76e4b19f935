//! Decodes a capture into rounds.

use std::io::{self, Read};

use chronoloc_api::Round;

use crate::{
    capture::{Capture, for_each_read},
    formats::{Format, PortReader},
    pipeline::{Decoding, Pipeline},
    recording::{Entry, Kind},
};

/// What a capture held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The format, as stated or recognised.
    pub format: Option<Format>,
    /// Good frames.
    pub frames: u64,
    /// Stretches of junk and damaged frames that were skipped.
    pub bad_frames: u64,
    /// Rounds made of the good frames.
    pub rounds: u64,
    /// Where and why, for the first few bad frames.
    pub complaints: Vec<String>,
    /// Why a board gave no frames, if its output shows that.
    pub advice: Option<String>,
}

impl Summary {
    fn add(&mut self, reader: &PortReader) {
        self.format = self.format.or(reader.format());
        self.bad_frames += reader.bad_frames();
        self.advice = self.advice.take().or(reader.advice());
        if self.complaints.is_empty() {
            self.complaints = reader.complaints().to_vec();
        }
    }
}

/// Decodes a board's saved output, or a file of `run --record`, in bounded memory.
///
/// ```
/// use chronoloc_bridge::{Decoding, decode};
///
/// let capture = "TX,A,1,1000\nRX,B,A,1,2500\n";
/// let mut rounds = Vec::new();
/// decode(capture.as_bytes(), &Decoding::default(), |round| Ok(rounds.push(round)))?;
/// assert_eq!(rounds[0].messages[0].receptions[0].rx, 2500);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
///
/// Those of `input` and `on_round`, and a recording from a later release. Junk is no error.
pub fn decode(
    input: impl Read,
    decoding: &Decoding,
    on_round: impl FnMut(Round) -> io::Result<()>,
) -> io::Result<Summary> {
    let mut decoder = Decoder {
        decoding,
        pipeline: Pipeline::new(decoding),
        summary: Summary::default(),
        on_round,
    };
    match Capture::open(input)? {
        Capture::Plain(input) => {
            for_each_read(input, |bytes| {
                decoder.summary.frames += decoder.pipeline.push(0, bytes, None).frames;
                decoder.deliver()
            })?;
            decoder.summary.frames += decoder.pipeline.end_file(0).frames;
            decoder.end_run()?;
        }
        Capture::Recording(mut records) => {
            while let Some(payload) = records.next()? {
                if let Some(entry) = Entry::parse(payload) {
                    decoder.follow(&entry)?;
                }
            }
            decoder.end_run()?;
            if records.skipped_bytes > 0 {
                let torn = format!(
                    "{} bytes of the recording are damaged",
                    records.skipped_bytes
                );
                decoder.summary.bad_frames += 1;
                decoder.summary.complaints.push(torn);
            }
        }
    }
    Ok(decoder.summary)
}

struct Decoder<'a, F> {
    decoding: &'a Decoding,
    pipeline: Pipeline,
    summary: Summary,
    on_round: F,
}

impl<F: FnMut(Round) -> io::Result<()>> Decoder<'_, F> {
    fn follow(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        let port = usize::from(entry.port);
        match entry.kind {
            Kind::Started => self.end_run()?,
            Kind::Bytes => {
                let held = self.pipeline.push(port, entry.bytes, Some(entry.arrival));
                self.summary.frames += held.frames;
            }
            Kind::PortLost => {
                if let Some(reader) = self.pipeline.close(port) {
                    self.summary.add(&reader);
                }
            }
        }
        self.deliver()
    }

    fn end_run(&mut self) -> io::Result<()> {
        for reader in self.pipeline.close_all() {
            self.summary.add(&reader);
        }
        self.pipeline.rounds.flush();
        self.deliver()?;
        self.pipeline = Pipeline::new(self.decoding);
        Ok(())
    }

    fn deliver(&mut self) -> io::Result<()> {
        let rounds = self.pipeline.take_rounds();
        self.summary.rounds += rounds.len() as u64;
        rounds.into_iter().try_for_each(&mut self.on_round)
    }
}
