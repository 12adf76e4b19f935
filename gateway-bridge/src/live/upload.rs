//! Delivers the spool to the service, oldest first, and reports the bridge's health.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use tokio::time::sleep;

use super::{
    Settings, Shared,
    client::{Answer, Client},
    note_problem, spool,
};

pub(super) const REPORT_INTERVAL: Duration = Duration::from_secs(2);
const RETRY: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];
const MOST_ROUNDS: usize = 1000;
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

enum Verdict {
    Stored,
    /// Something in these rounds will never be taken.
    Refused(String),
    TryAgain(String),
}

/// Only the service's own words count, so that a proxy or a wrong address loses nothing.
fn verdict(address: &str, answer: Result<Answer, String>) -> Verdict {
    let Answer { status, body } = match answer {
        Ok(answer) => answer,
        Err(cause) => {
            return Verdict::TryAgain(format!(
                "cannot reach {address} ({})",
                crate::printable(&cause)
            ));
        }
    };
    let detail = body["detail"].as_str().map(crate::printable);
    match (status, detail) {
        (StatusCode::OK, _) if body["stored"].is_u64() => Verdict::Stored,
        (StatusCode::PAYLOAD_TOO_LARGE, detail) => {
            Verdict::Refused(detail.unwrap_or(status.to_string()))
        }
        (StatusCode::UNPROCESSABLE_ENTITY, Some(detail)) => Verdict::Refused(detail),
        (StatusCode::UNAUTHORIZED, _) => Verdict::TryAgain(format!(
            "{address} wants its token for writing: give --token-file or --token"
        )),
        (_, Some(detail)) => Verdict::TryAgain(format!("{address} answers {status}: {detail}")),
        (_, None) => Verdict::TryAgain(format!(
            "{address} answers {status}, and not as a Chronoloc service does"
        )),
    }
}

/// Never returns.
pub(super) async fn deliver(client: &Client, shared: &Shared) {
    let (mut pause, mut most_rounds) = (RETRY[0], MOST_ROUNDS);
    loop {
        let problem = deliver_batch(client, shared, &mut most_rounds).await.err();
        let problem = problem.map(|problem| format!("{problem}; rounds wait in the spool"));
        let has_failed = problem.is_some();
        shared.upload_problem.send_modify(|known| {
            if note_problem(known, problem) {
                tracing::info!("{} takes rounds again", client.address);
            }
        });
        if has_failed {
            sleep(pause).await;
        }
        pause = if has_failed {
            RETRY[1].min(2 * pause)
        } else {
            RETRY[0]
        };
    }
}

async fn deliver_batch(
    client: &Client,
    shared: &Shared,
    most_rounds: &mut usize,
) -> Result<(), String> {
    let batch = shared
        .spool()
        .next_batch(*most_rounds)
        .map_err(|error| format!("cannot read the spool ({error})"))?;
    let Some(batch) = batch else {
        shared.spooled.notified().await;
        return Ok(());
    };
    let answer = client
        .send(
            Method::POST,
            &[&batch.network, "rounds"],
            "application/x-ndjson",
            batch.body.clone(),
        )
        .await;
    match verdict(&client.address, answer) {
        Verdict::Stored => {
            shared.spool().acknowledge(&batch);
            *most_rounds = MOST_ROUNDS.min(*most_rounds + most_rounds.div_ceil(2));
        }
        // A request is all or nothing, so halving finds the round at fault.
        Verdict::Refused(_) if batch.rounds > 1 => *most_rounds = batch.rounds / 2,
        Verdict::Refused(cause) => {
            let path = shared
                .spool()
                .set_aside(&batch)
                .map_err(|error| format!("cannot set a refused round aside ({error})"))?;
            let count = shared.spool().refused_rounds;
            if count <= 10 || count.is_power_of_two() {
                tracing::warn!(
                    "the service refused a round ({cause}); {count} are set aside in {}",
                    path.display()
                );
            }
        }
        Verdict::TryAgain(problem) => return Err(problem),
    }
    Ok(())
}

/// Never returns.
pub(super) async fn report_health(client: &Client, settings: &Settings, shared: &Shared) {
    let (mut health, mut has_warned) = (shared.health.subscribe(), false);
    while health.changed().await.is_ok() {
        let body = serde_json::to_vec(&*health.borrow_and_update()).unwrap_or_default();
        let answer = client
            .send(
                Method::PUT,
                &[&settings.network, "bridges", &settings.id],
                "application/json",
                body,
            )
            .await;
        // With no rounds to send, this is the only sign of a wrong address or token.
        if !answer
            .as_ref()
            .is_ok_and(|answer| answer.status.is_success())
            && let Verdict::TryAgain(problem) = verdict(&client.address, answer)
            && !std::mem::replace(&mut has_warned, true)
            && shared.upload_problem.borrow().is_none()
        {
            tracing::warn!("{problem}");
        }
        sleep(REPORT_INTERVAL - Duration::from_millis(500)).await;
        health.mark_unchanged();
    }
}

/// Never returns.
pub(super) async fn sync_backlog(shared: &Shared) {
    loop {
        sleep(SYNC_INTERVAL).await;
        let paths = shared.spool().take_unsynced();
        if !paths.is_empty() {
            let _ = tokio::task::spawn_blocking(move || spool::sync(&paths)).await;
        }
    }
}
