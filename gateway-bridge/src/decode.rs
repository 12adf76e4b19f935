//! Decodes a capture into rounds.

use std::io::{self, Read};

use chronoloc_api::Round;

use crate::{
    capture::{Capture, for_each_read},
    formats::{Decoding, Format, PortReader},
    pipeline::Pipeline,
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
    /// Why a board gave no frames, or none of use, if its output shows that.
    pub advice: Option<String>,
    /// What the user should know of the rounds, such as that their times were assumed.
    pub notes: Vec<String>,
}

/// Why a capture gave no rounds.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CaptureError {
    /// It cannot be read, or is a recording from a later release.
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    /// It holds nothing of use. The text gives the cause, and what to do where that is known.
    #[error("{0}")]
    Unusable(String),
}

impl Summary {
    fn add(&mut self, reader: &PortReader) {
        self.format = self.format.or(reader.format());
        self.bad_frames += reader.bad_frames();
        self.advice = self.advice.take().or(reader.advice());
        if self.complaints.is_empty() {
            self.complaints = match self.frames {
                0 => reader.first_complaint().into_iter().collect(),
                _ => reader.complaints().to_vec(),
            };
        }
    }

    fn note(&mut self, notes: impl IntoIterator<Item = String>) {
        for note in notes {
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
    }

    /// Passes a capture that gave rounds.
    ///
    /// # Errors
    ///
    /// [`CaptureError::Unusable`], with the cause.
    pub fn check(&self) -> Result<(), CaptureError> {
        if self.rounds > 0 {
            return Ok(());
        }
        let lacks = match self.format {
            Some(format) if self.frames > 0 => format!("no measurements in its `{format}` frames"),
            Some(format) => format!("no frames of the `{format}` format"),
            None => "no frames of any known format".into(),
        };
        let mut causes = self
            .advice
            .iter()
            .chain(&self.notes)
            .chain(&self.complaints);
        let cause = causes.next().map_or("it is empty", String::as_str);
        Err(CaptureError::Unusable(format!("it holds {lacks}: {cause}")))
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
            decoder.summary.note(decoder.pipeline.stock.note_on_times());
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

/// Decodes a whole capture into memory. Unlike [`decode`], it refuses one that gives no rounds.
///
/// ```
/// use chronoloc_bridge::{Decoding, decode_all};
///
/// let log = "dwm> lec\r\nDIST,1,AN0,CD37,1.00,2.00,0.50,2.80\r\n";
/// let (rounds, _summary) = decode_all(log.as_bytes(), &Decoding::default())?;
/// assert_eq!(rounds[0].ranges[0].m, 2.8);
/// # Ok::<(), chronoloc_bridge::CaptureError>(())
/// ```
///
/// # Errors
///
/// The capture cannot be read, or holds nothing of use.
pub fn decode_all(
    input: impl Read,
    decoding: &Decoding,
) -> Result<(Vec<Round>, Summary), CaptureError> {
    let mut rounds = Vec::new();
    let summary = decode(input, decoding, |round| {
        rounds.push(round);
        Ok(())
    })?;
    summary.check()?;
    Ok((rounds, summary))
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
        self.summary.note(self.pipeline.stock.clash());
        self.pipeline.flush();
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
