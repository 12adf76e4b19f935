//! The loop from the stream through the gate to an output, and what it tells the user.

use std::{collections::BTreeMap, time::Duration};

use chronoloc_api::NodeId;
use jiff::Timestamp;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};

use crate::{
    WrongSetting,
    fix::{Fix, Layout, Snapshot, Withheld},
    gate::{Change, Gate, Rules},
    source::{Event, Source},
};

/// How late a receiver may learn that fixes have stopped coming.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(50);
/// Time for the last words to leave.
const FAREWELL: Duration = Duration::from_millis(100);

/// A protocol. No method but `serve` may wait: what a peer cannot take now is dropped.
pub trait Output {
    /// Where the fixes of `id` go, in words.
    fn destination(&self, id: &NodeId) -> String;
    fn layout(&mut self, _layout: Layout) {}
    fn fix(&mut self, fix: &Fix);
    fn lost(&mut self, id: &NodeId, why: &Withheld);
    fn each_second(&mut self);
    /// Answers the peer once. It may be cancelled.
    async fn serve(&mut self) {
        std::future::pending().await
    }
}

/// Relays until SIGTERM or SIGINT.
pub async fn run(source: Source, rules: Rules, output: impl Output) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (sender, mut events) = mpsc::channel(1);
    let mut reading = std::pin::pin!(source.follow(sender));
    let [mut seconds, mut expiries] = [Duration::from_secs(1), EXPIRY_INTERVAL].map(|period| {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks
    });
    let mut relay = Relay {
        unchecked: rules.nodes.clone(),
        gate: Gate::new(rules),
        output,
        told: BTreeMap::new(),
        news: BTreeMap::new(),
        has_movers: true,
    };
    loop {
        tokio::select! {
            biased;
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            Some(event) = events.recv() => relay.take(event)?,
            _ = expiries.tick() => {
                let changes = relay.gate.expire(Timestamp::now());
                relay.apply(changes);
            }
            _ = seconds.tick() => {
                relay.output.each_second();
                relay.report();
            }
            refusal = &mut reading => return Err(refusal.into()),
            () = relay.output.serve() => {}
        }
    }
    let changes = relay.gate.withhold_all(&Withheld::Stopping);
    relay.apply(changes);
    tokio::time::sleep(FAREWELL).await;
    Ok(())
}

struct Relay<O> {
    gate: Gate,
    output: O,
    /// The nodes that were asked for, until the first estimate shows that they exist.
    unchecked: Vec<NodeId>,
    /// Whether the log last said of each that it is being sent.
    told: BTreeMap<NodeId, bool>,
    news: BTreeMap<NodeId, News>,
    has_movers: bool,
}

/// What happened to a tag since the last report. Reports come once a second, so that a tag that
/// comes and goes cannot flood the log.
#[derive(Default)]
struct News {
    lost: Option<Withheld>,
    has_jumped: bool,
    is_sending: bool,
}

impl<O: Output> Relay<O> {
    fn take(&mut self, event: Event) -> Result<(), WrongSetting> {
        let changes = match event {
            Event::Down(cause) => self.gate.withhold_all(&Withheld::NoStream(cause)),
            Event::Estimate(snapshot, is_backlog) => {
                let changes = self.gate.judge(&snapshot, is_backlog, Timestamp::now());
                self.check(&snapshot, &changes)?;
                changes
            }
        };
        self.apply(changes);
        Ok(())
    }

    fn check(&mut self, snapshot: &Snapshot, changes: &[Change]) -> Result<(), WrongSetting> {
        let had_movers = self.has_movers;
        self.has_movers = snapshot.movers().next().is_some();
        if had_movers && !self.has_movers {
            tracing::warn!("no tag to send: give each `mobile = true` in the description");
        }
        let unchecked = std::mem::take(&mut self.unchecked);
        changes.iter().try_for_each(|change| match change {
            Change::Lost(id, why @ Withheld::Unknown(_)) if unchecked.contains(id) => {
                Err(WrongSetting(format!("--node {:?}: {why}", id.as_str())))
            }
            _ => Ok(()),
        })
    }

    fn apply(&mut self, changes: Vec<Change>) {
        let mut new_layout = None;
        for change in changes {
            match change {
                Change::Layout(layout) => new_layout = Some(layout),
                Change::Fix(fix) => {
                    self.output.fix(&fix);
                    let news = self.news.entry(fix.id).or_default();
                    (news.is_sending, news.has_jumped) = (true, news.has_jumped || fix.is_jump);
                }
                Change::Lost(id, why) => {
                    self.output.lost(&id, &why);
                    let news = self.news.entry(id).or_default();
                    (news.is_sending, news.lost) = (false, Some(why));
                }
            }
        }
        // Last, since nothing steers by it.
        if let Some(layout) = new_layout {
            self.output.layout(layout);
        }
    }

    fn report(&mut self) {
        for (id, news) in std::mem::take(&mut self.news) {
            let name = id.as_str();
            let mut was_sending = self.told.insert(id.clone(), news.is_sending) == Some(true);
            if let Some(why) = news.lost {
                let why = why.to_string().replace(char::is_control, " ");
                tracing::warn!("not sending {name:?}: {why}");
                was_sending = false;
            }
            if news.is_sending && !was_sending {
                tracing::info!("sending {name:?} {}", self.output.destination(&id));
            } else if news.is_sending && news.has_jumped {
                tracing::warn!("{name:?} or the axes jumped, and the receiver was told");
            }
        }
    }
}
