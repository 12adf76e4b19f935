//! Runs a tracker's searches for the layout beside it, so that no round waits for one.

use std::sync::Arc;

use chronoloc_estimator::{Calibrated, Calibration};
use tokio_util::task::AbortOnDropHandle;

use super::Hub;
use crate::jobs;

/// A search gives way to rounds, but still gets a quarter of a core that is busy.
const NICENESS: i32 = 5;

/// At most one search of one network.
#[derive(Default)]
pub struct Search(Option<AbortOnDropHandle<Result<Calibrated, jobs::Error>>>);

impl Search {
    pub fn start(&mut self, hub: &Arc<Hub>, calibration: Calibration) {
        let searches = hub.searches.clone();
        self.0 = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            let turn = searches.acquire_owned().await;
            jobs::in_background(NICENESS, turn, move || calibration.run()).await
        })));
    }

    /// Whether there is a result to take, now or later.
    pub fn is_under_way(&self) -> bool {
        self.0.is_some()
    }

    pub fn is_finished(&self) -> bool {
        self.0.as_ref().is_some_and(AbortOnDropHandle::is_finished)
    }

    /// Takes the result, if it is there. It never waits for the search.
    pub async fn result(&mut self) -> anyhow::Result<Option<Calibrated>> {
        match self.0.take_if(|task| task.is_finished()) {
            Some(task) => Ok(Some(task.await??)),
            None => Ok(None),
        }
    }
}
