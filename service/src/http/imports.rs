//! Files of any length: rounds in any format, and boards' raw captures.
//!
//! The body goes to a temporary file, which is read twice: first to check all of it, and then to
//! store it in parts. So a damaged file stores nothing, and memory does not grow with the length.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read, Seek, Write},
    sync::Arc,
};

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use chronoloc_api::{NodeId, Round, RoundReader, case_clashes, holds_rounds, read_rounds};
use chronoloc_bridge::{Decoding, decode};
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;
use serde::Serialize;
use tokio::{runtime::Handle, task::spawn_blocking};
use utoipa::ToSchema;

use super::{
    App, AppState, Problem, body,
    params::{Name, Query},
};
use crate::{
    limits,
    live::{Refusal, Upload},
};

/// Enough of a file's start to hold its header, or its first round's keys.
const START_BYTES: u64 = 64 << 10;
/// Receptions in one transaction, which keeps live networks' commits from waiting long.
const PART_RECEPTIONS: usize = 50_000;
const RATES_HZ: std::ops::RangeInclusive<f64> = 0.001..=1000.0;

/// What became of a file.
#[derive(Default, Serialize, ToSchema)]
pub struct ImportReceipt {
    /// Rounds that were new.
    stored: usize,
    /// Rounds equal to one stored before.
    duplicates: usize,
    /// `rounds`, or the name of the boards' format if the file was a capture.
    format: String,
    /// What was assumed or skipped.
    notes: Vec<String>,
}

/// Import a recording or a capture of any length
///
/// The file holds rounds as JSON Lines, JSON or CSV, or a board's raw output, or is a bridge's
/// recording. Its format is recognised. Nothing is stored unless all of it can be read. If storing
/// then fails part of the way, send it again. It creates the network if that is new.
#[utoipa::path(post, path = "/v1/networks/{name}/imports", tag = "rounds",
    params(Name,
        ("board_id" = Option<String>, Query, description = "For a capture: the id of a board that does not print its own.", min_length = 1, max_length = 64),
        ("rate_hz" = Option<f64>, Query, description = "For a capture of ranges with no times: reports a second.", minimum = 0.001, maximum = 1000)),
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = 200, description = "The rounds are on disk.", body = ImportReceipt)))]
pub async fn import_file(
    State(app): AppState,
    Name { name }: Name,
    mut query: Query,
    request: Request,
) -> Result<Json<ImportReceipt>, Problem> {
    let mut decoding = Decoding::default();
    decoding.board_ids.extend(query.take::<NodeId>("board_id")?);
    decoding.rate_hz = query.take("rate_hz")?;
    query.finish()?;
    if decoding.rate_hz.is_some_and(|hz| !RATES_HZ.contains(&hz)) {
        return Err(Problem::bad_request("rate_hz: must be from 0.001 to 1000"));
    }
    let file = receive(request).await?;
    let import = Import {
        app: app.clone(),
        runtime: Handle::current(),
        file,
        decoding,
    };
    app.jobs.run(move || import.run(&name)).await?.map(Json)
}

async fn receive(request: Request) -> Result<File, Problem> {
    let mut file = tempfile::tempfile().map_err(no_room)?;
    let mut chunks = request.into_body().into_data_stream();
    while let Some(chunk) = body::next_chunk(&mut chunks).await? {
        let write = move || file.write_all(&chunk).map(|()| file);
        file = spawn_blocking(write).await?.map_err(no_room)?;
    }
    Ok(file)
}

fn no_room(error: io::Error) -> Problem {
    let detail = format!(
        "the file does not fit in the service's temporary folder ({error}); make room, or set TMPDIR"
    );
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail).limit("disk")
}

/// How a file is read.
#[derive(Clone, Copy)]
enum Reading {
    InTurn,
    /// For CSV whose rows are out of order.
    Whole,
    Capture,
}

/// To be run on a job's thread.
struct Import {
    app: Arc<App>,
    runtime: Handle,
    file: File,
    decoding: Decoding,
}

impl Import {
    fn run(self, name: &str) -> Result<ImportReceipt, Problem> {
        let (reading, mut receipt) = self.recognise()?;
        let (mut part, mut receptions) = (Vec::new(), 0);
        let mut store = |part: Vec<Round>| {
            let (stored, duplicates) = self
                .runtime
                .block_on(self.app.hub.ingest(name, Upload::new(part)))?;
            (receipt.stored, receipt.duplicates) =
                (receipt.stored + stored, receipt.duplicates + duplicates);
            Ok(())
        };
        self.read(reading, &mut |round| {
            receptions += limits::receptions(&round).max(1);
            part.push(round);
            if receptions < PART_RECEPTIONS {
                return Ok(());
            }
            receptions = 0;
            store(std::mem::take(&mut part))
        })?;
        store(part)?;
        Ok(receipt)
    }

    /// Finds a way in which all of the file can be read.
    fn recognise(&self) -> Result<(Reading, ImportReceipt), Problem> {
        let start = self.start()?;
        if start.is_empty() {
            return Err(Problem::invalid("the file is empty, so it holds no rounds"));
        }
        let is_small = self
            .file
            .metadata()
            .is_ok_and(|file| file.len() <= self.app.limits.body_bytes as u64);
        let checked = |reading| self.check(reading).map(|receipt| (reading, receipt));
        // The cut may have split a character, or the file may be damaged further on.
        let is_rounds =
            holds_rounds(&start) || holds_rounds(String::from_utf8_lossy(&start).as_bytes());
        match checked(Reading::InTurn) {
            Err(_) if !is_rounds => checked(Reading::Capture),
            Err(_) if is_small => checked(Reading::Whole),
            outcome => outcome,
        }
    }

    fn check(&self, reading: Reading) -> Result<ImportReceipt, Problem> {
        let (mut nodes, mut count) = (FxHashSet::default(), 0);
        let mut receipt = self.read(reading, &mut |round| {
            count += 1;
            for id in round.nodes() {
                if !nodes.contains(id) {
                    nodes.insert(id.clone());
                }
            }
            if nodes.len() > MAX_NODES {
                return Err(Refusal::Nodes(nodes.len()).into());
            }
            super::rounds::check_size(count, &round)
        })?;
        if count == 0 {
            return Err(Problem::invalid("the file holds no rounds"));
        }
        receipt.notes.extend(case_clashes(&nodes));
        Ok(receipt)
    }

    fn start(&self) -> Result<Vec<u8>, Problem> {
        let mut start = Vec::new();
        let read = self.rewound()?.take(START_BYTES).read_to_end(&mut start);
        read.map_err(Problem::internal)?;
        Ok(start)
    }

    /// Why a file is neither rounds nor a capture. A fault of no one line says what else it is.
    fn unrecognised(&self, as_capture: impl Display) -> Problem {
        match self.start().map(|start| read_rounds(&start)) {
            Ok(Err(error)) if error.line.is_none() => Problem::invalid(error),
            _ => Problem::invalid(format!(
                "it is neither JSON rounds nor CSV with the header round,time,sender,tx,receiver,rx or time,a,b,m. As a board's capture, {as_capture}"
            )),
        }
    }

    fn rewound(&self) -> Result<&File, Problem> {
        (&self.file).rewind().map_err(Problem::internal)?;
        Ok(&self.file)
    }

    /// Gives a receipt with no counts.
    fn read(
        &self,
        reading: Reading,
        each: &mut dyn FnMut(Round) -> Result<(), Problem>,
    ) -> Result<ImportReceipt, Problem> {
        let mut file = self.rewound()?;
        match reading {
            Reading::Capture => return self.decode(file, each),
            Reading::InTurn => RoundReader::new(file)
                .try_for_each(|round| each(round.map_err(Problem::invalid)?))?,
            Reading::Whole => {
                let mut bytes = Vec::new();
                file.read_to_end(&mut bytes).map_err(Problem::internal)?;
                read_rounds(&bytes)
                    .map_err(Problem::invalid)?
                    .into_iter()
                    .try_for_each(each)?;
            }
        }
        Ok(ImportReceipt {
            format: "rounds".into(),
            ..ImportReceipt::default()
        })
    }

    fn decode(
        &self,
        file: &File,
        each: &mut dyn FnMut(Round) -> Result<(), Problem>,
    ) -> Result<ImportReceipt, Problem> {
        let mut refusal = None;
        let decoded = decode(file, &self.decoding, |round| {
            refusal = each(round).err();
            refusal
                .as_ref()
                .map_or(Ok(()), |_| Err(io::ErrorKind::Other.into()))
        });
        let summary =
            decoded.map_err(|error| refusal.unwrap_or_else(|| Problem::invalid(error)))?;
        summary.check().map_err(|error| match summary.format {
            Some(_) => Problem::invalid(error),
            None => self.unrecognised(error),
        })?;
        let skipped = summary.complaints.first().map(|first| {
            format!(
                "Skipped {} damaged or foreign parts, such as {first}",
                summary.bad_frames
            )
        });
        Ok(ImportReceipt {
            format: summary
                .format
                .map(|format| format.to_string())
                .unwrap_or_default(),
            notes: summary
                .advice
                .into_iter()
                .chain(summary.notes)
                .chain(skipped)
                .collect(),
            ..ImportReceipt::default()
        })
    }
}
