//! Group commit: all the writes that arrive during one sync share the next.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::{
    Appended, Error, Lease, NewEstimate, Packed, Store, TrackPart,
    checkpoints::Checkpoints,
    connection::{Connection, Pool},
    estimates,
    heads::Heads,
    rounds, tracks,
};

/// Writes that may wait. Beyond this, callers wait their turn.
const QUEUE: usize = 1024;
/// A group takes no more writes once it holds this many rounds.
const GROUP_ROUNDS: usize = 4096;
/// The least time from one commit in PostgreSQL to the next. A transaction there costs as much as
/// ten rounds in it, and this fills the groups where the disk is too fast to do so.
const PACE: Duration = Duration::from_millis(10);

type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// What became of one job. Only rounds are appended.
type Outcome = Result<Option<Appended>, Error>;

pub(super) enum Job {
    Rounds(i64, Arc<[Packed]>, Reply<Appended>),
    Estimate(Lease, NewEstimate, Reply<()>),
    Tracks(Lease, TrackPart, Reply<()>),
}

impl Store {
    /// Stores all of `rounds` that are new, or none. They are on disk when it returns.
    pub async fn append(&self, network: i64, rounds: Arc<[Packed]>) -> Result<Appended, Error> {
        self.submit(|reply| Job::Rounds(network, rounds, reply))
            .await
    }

    pub async fn save_estimate(&self, lease: Lease, estimate: NewEstimate) -> Result<(), Error> {
        self.submit(|reply| Job::Estimate(lease, estimate, reply))
            .await
    }

    pub async fn save_tracks(&self, lease: Lease, part: TrackPart) -> Result<(), Error> {
        self.submit(|reply| Job::Tracks(lease, part, reply)).await
    }

    async fn submit<T>(&self, job: impl FnOnce(Reply<T>) -> Job) -> Result<T, Error> {
        let stopped = || Error::Failed("its writer has stopped".into());
        let (reply, answer) = oneshot::channel();
        self.queue.send(job(reply)).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }
}

impl Job {
    fn weight(&self) -> usize {
        match self {
            Self::Rounds(_, rounds, _) => rounds.len().max(1),
            Self::Estimate(..) => 1,
            Self::Tracks(_, part, _) => part.rows().max(1),
        }
    }

    fn lease(&self) -> Option<Lease> {
        match self {
            Self::Rounds(..) => None,
            Self::Estimate(lease, ..) | Self::Tracks(lease, ..) => Some(*lease),
        }
    }

    fn answer(self, result: Outcome) {
        // A caller that has gone needs no answer.
        match self {
            Self::Rounds(.., reply) => {
                drop(reply.send(result.and_then(|a| a.ok_or(Error::Deleted))))
            }
            Self::Estimate(.., reply) | Self::Tracks(.., reply) => {
                drop(reply.send(result.map(drop)))
            }
        }
    }
}

pub(super) fn spawn(pool: Pool, checkpoints: Option<Checkpoints>) -> mpsc::Sender<Job> {
    let (queue, mut jobs) = mpsc::channel::<Job>(QUEUE);
    tokio::spawn(async move {
        let mut due = Instant::now();
        while let Some(first) = jobs.recv().await {
            if let Pool::Postgres(_) = pool {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                due = Instant::now() + PACE;
            }
            let mut weight = first.weight();
            let mut group = vec![first];
            while weight < GROUP_ROUNDS
                && let Ok(job) = jobs.try_recv()
            {
                weight += job.weight();
                group.push(job);
            }
            match commit(&pool, &group).await {
                Ok(results) => {
                    for (job, result) in group.into_iter().zip(results) {
                        job.answer(result);
                    }
                }
                Err(error) => group
                    .into_iter()
                    .for_each(|job| job.answer(Err(error.clone()))),
            }
            checkpoints.iter().for_each(Checkpoints::note_commit);
        }
    });
    queue
}

async fn commit(pool: &Pool, group: &[Job]) -> Result<Vec<Outcome>, Error> {
    let mut connection = pool.acquire().await?;
    connection.begin().await?;
    let outcomes = write(&mut connection, group).await;
    connection.end(outcomes).await
}

/// Takes the same few statements however many jobs there are, since each is a trip to the server.
async fn write(connection: &mut Connection, group: &[Job]) -> Result<Vec<Outcome>, Error> {
    let mut uploads = Vec::new();
    for job in group {
        if let Job::Rounds(network, rounds, _) = job {
            uploads.push((*network, &rounds[..]));
        }
    }
    let leased: Vec<_> = group
        .iter()
        .filter_map(|job| Some(job.lease()?.network))
        .collect();
    let mut networks: Vec<_> = uploads.iter().map(|upload| upload.0).collect();
    networks.extend(&leased);
    let mut heads = Heads::lock(connection, &networks, &leased).await?;

    let mut appended = rounds::append(connection, &mut heads, &uploads)
        .await?
        .into_iter();
    let (mut estimates, mut tracks, mut outcomes) = (Vec::new(), Vec::new(), Vec::new());
    for job in group {
        let head = job.lease().map(|lease| heads.leased(lease));
        outcomes.push(match (job, head) {
            (_, Some(Err(refusal))) => Err(refusal),
            (Job::Estimate(lease, estimate, _), Some(Ok(head))) => {
                estimates.push(estimate.row(lease.network, head));
                Ok(None)
            }
            (Job::Tracks(lease, part, _), Some(Ok(head))) => {
                tracks::stage(connection, (lease.network, head), part, &mut tracks).await?;
                Ok(None)
            }
            _ => Ok(appended.next().flatten()),
        });
    }
    estimates::insert(connection, estimates).await?;
    tracks::insert(connection, tracks).await?;
    heads.save(connection).await?;
    Ok(outcomes)
}
