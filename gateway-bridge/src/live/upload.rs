//! Delivers the spool to the service, oldest first, and reports the bridge's health.

use std::time::{Duration, Instant};

use reqwest::{Method, StatusCode, Url};
use tokio::time::sleep;

use super::{
    Settings, Shared,
    client::{Answer, Client},
    note_problem,
    pace::{Pace, SHORTEST_LIMIT},
    spool::{self, Batch},
};

pub(super) const REPORT_INTERVAL: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Health reports take at most one part in this many of a slow link's time.
const REPORT_SHARE: u32 = 5;

enum Verdict {
    Stored,
    /// Something in these rounds will never be taken.
    Refused(String),
    /// A proxy takes no request of this size.
    TooLarge,
    /// The request did not get through, perhaps because it took too long.
    BrokeOff(String),
    TryAgain(String),
}

/// Only the service's own words count, so that a proxy or a wrong address loses nothing.
fn verdict(address: &str, answer: &Result<Answer, String>) -> Verdict {
    let Answer {
        status,
        body,
        location,
        ..
    } = match answer {
        Ok(answer) => answer,
        Err(cause) => {
            return Verdict::BrokeOff(format!(
                "cannot reach {address} ({})",
                crate::printable(cause)
            ));
        }
    };
    if let Some(target) = location.as_ref().filter(|_| status.is_redirection()) {
        return Verdict::TryAgain(format!(
            "{address} redirects to {}. Rounds and the token go only to the address given, so \
             change --service if that is the service",
            service_at(target)
        ));
    }
    let detail = body["detail"].as_str().map(crate::printable);
    match (*status, detail) {
        (StatusCode::OK, _) if body["stored"].is_u64() => Verdict::Stored,
        (StatusCode::PAYLOAD_TOO_LARGE, Some(detail)) if body["limit"].is_string() => {
            Verdict::Refused(detail)
        }
        (StatusCode::PAYLOAD_TOO_LARGE, _) => Verdict::TooLarge,
        (StatusCode::UNPROCESSABLE_ENTITY, Some(detail)) => Verdict::Refused(detail),
        (StatusCode::UNAUTHORIZED, _) => Verdict::TryAgain(format!(
            "{address} wants its token for writing: give --token-file or --token"
        )),
        (
            StatusCode::REQUEST_TIMEOUT | StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT,
            _,
        ) => Verdict::BrokeOff(format!("{address} answers {status}")),
        (_, Some(detail)) => Verdict::TryAgain(format!("{address} answers {status}: {detail}")),
        (_, None) => Verdict::TryAgain(format!(
            "{address} answers {status}, and not as a Chronoloc service does"
        )),
    }
}

/// A redirect's target without our own path, or a query, which on a login page may hold secrets.
fn service_at(target: &Url) -> String {
    let path = target
        .path()
        .split("/v1/networks/")
        .next()
        .unwrap_or_default();
    crate::printable(&(target.origin().ascii_serialization() + path))
}

fn retry_after(answer: &Result<Answer, String>) -> Duration {
    let asked = answer.as_ref().ok().and_then(|answer| answer.retry_after);
    asked.unwrap_or_default()
}

/// Never returns.
pub(super) async fn deliver(client: &Client, shared: &Shared) {
    let (mut pause, mut pace) = (FIRST_PAUSE, Pace::new());
    loop {
        let failure = deliver_batch(client, shared, &mut pace).await.err();
        let (problem, asked_pause) = failure.unzip();
        let problem = problem.map(|problem| format!("{problem}; rounds wait in the spool"));
        shared.upload_problem.send_modify(|known| {
            if note_problem(known, problem) {
                tracing::info!("{} takes rounds again", client.address);
            }
        });
        pause = match asked_pause {
            Some(asked) => {
                sleep(pause.max(asked)).await;
                LONGEST_PAUSE.min(2 * pause)
            }
            None => FIRST_PAUSE,
        };
    }
}

/// Fails with the problem, and the pause that the other end asks for.
async fn deliver_batch(
    client: &Client,
    shared: &Shared,
    pace: &mut Pace,
) -> Result<(), (String, Duration)> {
    let batch = shared.spool().next_batch(pace.most_rounds);
    let unreadable = |error| (format!("cannot read the spool ({error})"), Duration::ZERO);
    let Some(batch) = batch.map_err(unreadable)? else {
        shared.spooled.notified().await;
        return Ok(());
    };
    let (path, body) = ([&batch.network, "rounds"], batch.body.clone());
    let (media_type, since) = ("application/x-ndjson", Instant::now());
    let answer = client
        .send(Method::POST, &path, media_type, body, pace.limit)
        .await;
    let failed = |problem| (problem, retry_after(&answer));
    match verdict(&client.address, &answer) {
        Verdict::Stored => {
            shared.spool().acknowledge(&batch);
            pace.delivered(batch.rounds, since.elapsed());
        }
        Verdict::Refused(_) if batch.rounds > 1 => pace.refused(batch.rounds),
        Verdict::Refused(cause) => set_aside(shared, &batch, &cause).map_err(failed)?,
        Verdict::TooLarge if batch.rounds > 1 => pace.too_large(batch.rounds),
        Verdict::TooLarge => {
            return Err(failed(format!(
                "a proxy before {} refuses a round of {} bytes as too large: raise its limit, \
                 which in nginx is client_max_body_size",
                client.address,
                batch.body.len()
            )));
        }
        Verdict::BrokeOff(problem) => {
            pace.broke_off(batch.rounds, since.elapsed());
            return Err(failed(problem));
        }
        Verdict::TryAgain(problem) => return Err(failed(problem)),
    }
    Ok(())
}

fn set_aside(shared: &Shared, batch: &Batch, cause: &str) -> Result<(), String> {
    let mut spool = shared.spool();
    let path = spool
        .set_aside(batch)
        .map_err(|error| format!("cannot set a refused round aside ({error})"))?;
    let count = spool.refused_rounds;
    if count <= 10 || count.is_power_of_two() {
        tracing::warn!(
            "the service refused a round ({cause}); {count} are set aside in {}",
            path.display()
        );
    }
    Ok(())
}

/// Never returns.
pub(super) async fn report_health(client: &Client, settings: &Settings, shared: &Shared) {
    let (mut health, mut has_warned) = (shared.health.subscribe(), false);
    while health.changed().await.is_ok() {
        let body = serde_json::to_vec(&*health.borrow_and_update()).unwrap_or_default();
        let (path, since) = ([&settings.network, "bridges", &settings.id], Instant::now());
        let answer = client
            .send(Method::PUT, &path, "application/json", body, SHORTEST_LIMIT)
            .await;
        // With no rounds to send, this is the only sign of a wrong address or token.
        if !answer
            .as_ref()
            .is_ok_and(|answer| answer.status.is_success())
            && let Verdict::TryAgain(problem) | Verdict::BrokeOff(problem) =
                verdict(&client.address, &answer)
            && !std::mem::replace(&mut has_warned, true)
            && shared.upload_problem.borrow().is_none()
        {
            tracing::warn!("{problem}");
        }
        let has_backlog = shared.spool().backlog().0 > 0;
        let for_rounds = since.elapsed() * u32::from(has_backlog) * (REPORT_SHARE - 1);
        // Health comes once a second, so this wakes between two, and the next is on time.
        let usual = REPORT_INTERVAL - Duration::from_millis(500);
        sleep(usual.max(for_rounds).max(retry_after(&answer))).await;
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
