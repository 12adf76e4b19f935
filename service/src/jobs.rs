//! Long computations, kept from delaying ingest and the live stream.

use std::sync::Arc;

use tokio::sync::{Semaphore, oneshot};

/// How much nicer than the service a job's thread is.
const NICENESS: i32 = 15;

/// A fixed number of places for jobs.
pub struct Jobs {
    places: Arc<Semaphore>,
    limit: usize,
}

/// Why a job gave no result.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the limit of {0} batch jobs at once is reached; try again, or raise --max-jobs")]
    Busy(usize),
    #[error("the batch job failed")]
    Failed,
}

impl Jobs {
    pub fn new(limit: usize) -> Self {
        Self {
            places: Arc::new(Semaphore::new(limit)),
            limit,
        }
    }

    pub fn running(&self) -> usize {
        self.limit - self.places.available_permits()
    }

    /// Runs `work` on a thread of its own at low priority, or refuses at once.
    ///
    /// The thread keeps the place, so a caller that hangs up cannot start more work than the limit.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let place = self.places.clone().try_acquire_owned();
        let place = place.map_err(|_| Error::Busy(self.limit))?;
        in_background(NICENESS, place, work).await
    }
}

/// Runs `work` on a thread that is this much nicer than the service, and keeps `place` until it ends.
pub async fn in_background<T: Send + 'static>(
    niceness: i32,
    place: impl Send + 'static,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let (reply, answer) = oneshot::channel();
    let thread = std::thread::Builder::new()
        .name("batch".into())
        .stack_size(8 << 20);
    thread
        .spawn(move || {
            yield_to_the_service(niceness);
            let result = work();
            drop(place);
            let _ = reply.send(result);
        })
        .map_err(|_| Error::Failed)?;
    answer.await.map_err(|_| Error::Failed)
}

/// Only on Linux is niceness a thread's own. Threads that the job starts inherit it.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
fn yield_to_the_service(niceness: i32) {
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{getpriority_process, setpriority_process};
        let thread = Some(rustix::thread::gettid());
        let now = getpriority_process(thread).unwrap_or(0);
        if let Err(error) = setpriority_process(thread, now + niceness) {
            tracing::debug!(%error, "a batch job runs at the usual priority");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_job_keeps_its_place_when_its_caller_hangs_up() {
        let jobs = Jobs::new(1);
        let (release, held) = std::sync::mpsc::channel::<()>();
        let abandoned = futures_util::FutureExt::now_or_never(jobs.run(move || held.recv()));
        assert!(abandoned.is_none());
        assert!(matches!(jobs.run(|| ()).await, Err(Error::Busy(1))));
        drop(release);
        drop(jobs.places.acquire().await);
        assert_eq!(jobs.run(|| 7).await.unwrap(), 7);
    }

    #[tokio::test]
    async fn a_panic_is_an_error_and_frees_the_place() {
        let jobs = Jobs::new(1);
        assert!(matches!(
            jobs.run(|| panic!()).await,
            Err::<(), _>(Error::Failed)
        ));
        drop(jobs.places.acquire().await);
        assert_eq!(jobs.running(), 0);
    }
}
