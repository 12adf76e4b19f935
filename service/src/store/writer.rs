//! Group commit: all the writes that arrive during one sync share the next.

use sqlx::{SqliteConnection, SqlitePool};
use tokio::sync::{mpsc, oneshot};

use super::{Appended, Error, NewEstimate, Packed, Store, TrackPart, estimates, rounds, tracks};

/// Writes that may wait. Beyond this, callers wait their turn.
const QUEUE: usize = 1024;
/// A group takes no more writes once it holds this many rounds.
const GROUP_ROUNDS: usize = 4096;

type Reply<T> = oneshot::Sender<Result<T, Error>>;

pub(super) enum Job {
    Rounds(i64, Vec<Packed>, Reply<Appended>),
    Estimate(i64, NewEstimate, Reply<()>),
    Tracks(i64, TrackPart, Reply<()>),
}

impl Store {
    /// Stores all of `rounds` that are new, or none. They are on disk when it returns.
    pub async fn append(&self, network: i64, rounds: Vec<Packed>) -> Result<Appended, Error> {
        self.submit(|reply| Job::Rounds(network, rounds, reply))
            .await
    }

    pub async fn save_estimate(&self, network: i64, estimate: NewEstimate) -> Result<(), Error> {
        self.submit(|reply| Job::Estimate(network, estimate, reply))
            .await
    }

    pub async fn save_tracks(&self, network: i64, part: TrackPart) -> Result<(), Error> {
        self.submit(|reply| Job::Tracks(network, part, reply)).await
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

    /// Gives `None` for an estimate or tracks, and for rounds whose network is gone.
    async fn apply(&self, connection: &mut SqliteConnection) -> Result<Option<Appended>, Error> {
        match self {
            Self::Rounds(network, new, _) => {
                match rounds::append(connection, *network, new).await {
                    Err(Error::Deleted) => Ok(None),
                    result => result.map(Some),
                }
            }
            Self::Estimate(network, estimate, _) => {
                estimates::insert(connection, *network, estimate).await?;
                Ok(None)
            }
            Self::Tracks(network, part, _) => {
                match tracks::insert(connection, *network, part).await {
                    Ok(()) | Err(Error::Deleted) => Ok(None),
                    Err(error) => Err(error),
                }
            }
        }
    }

    fn answer(self, result: Result<Option<Appended>, Error>) {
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

pub(super) fn spawn(pool: SqlitePool) -> mpsc::Sender<Job> {
    let (queue, mut jobs) = mpsc::channel::<Job>(QUEUE);
    tokio::spawn(async move {
        while let Some(first) = jobs.recv().await {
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
                        job.answer(Ok(result));
                    }
                }
                Err(error) => group
                    .into_iter()
                    .for_each(|job| job.answer(Err(error.clone()))),
            }
        }
    });
    queue
}

async fn commit(pool: &SqlitePool, group: &[Job]) -> Result<Vec<Option<Appended>>, Error> {
    let mut connection = pool.acquire().await?;
    transaction(&mut connection, async |connection| {
        let mut results = Vec::with_capacity(group.len());
        for job in group {
            results.push(job.apply(connection).await?);
        }
        Ok(results)
    })
    .await
}

/// Runs `work` in a transaction, and must be awaited to its end.
///
/// On a full disk SQLite rolls back by itself. sqlx's own transactions count their depth and would
/// then disagree with it for good, so this one asks SQLite alone.
pub(super) async fn transaction<T>(
    connection: &mut SqliteConnection,
    work: impl AsyncFnOnce(&mut SqliteConnection) -> Result<T, Error>,
) -> Result<T, Error> {
    sqlx::query("BEGIN IMMEDIATE")
        .execute(&mut *connection)
        .await?;
    let result = match work(connection).await {
        Ok(value) => {
            let committed = sqlx::query("COMMIT").execute(&mut *connection).await;
            committed.map(|_| value).map_err(Error::from)
        }
        Err(error) => Err(error),
    };
    if result.is_err() {
        // This fails only if SQLite has rolled back already.
        let _ = sqlx::query("ROLLBACK").execute(connection).await;
    }
    result
}
