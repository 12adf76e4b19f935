//! Publishing each network, and clearing what deleted ones leave behind.
//!
//! A topic is noted in the database before it is first published, and forgotten only once the
//! broker has cleared it. So neither a restart nor a change of owner leaves one behind.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::ensure;
use rumqttc::QoS;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    Link,
    connection::LAST_RETRY,
    messages::{level, messages},
};
use crate::live::{EventReader, Site, Term};

/// A packet's header and its topic's length take at most this.
const HEADER_BYTES: usize = 7;
/// How often it looks for networks that were deleted while their owner was away.
const CLEARING_INTERVAL: Duration = Duration::from_secs(30);
/// Another replica may be clearing a name just as a new network takes it. It is done by this time.
const CLEARING_TIME: Duration = Duration::from_secs(3);
/// Brokers answer in order, so unsubscribing from this tells that all before it has arrived.
const UNUSED_TOPIC: &str = "chronoloc/unused";

/// The retained topics of one network.
#[derive(Default)]
struct Topics {
    /// Those that the database has.
    noted: HashSet<String>,
    /// Those that the broker may hold.
    retained: HashSet<String>,
    has_warned: bool,
}

impl Link {
    /// Publishes `site` until `term` ends.
    pub(super) async fn follow(self: Arc<Self>, site: Arc<Site>, term: Term) {
        let mut topics = Topics::default();
        let both = async {
            tokio::join!(
                self.follow_estimates(&site, &term, &mut topics),
                self.follow_events(&site, &term)
            )
        };
        term.ended.run_until_cancelled(both).await;
        if site.closed.is_cancelled() {
            // Another replica may have cleared and forgotten them before our last message.
            topics.noted.clear();
            self.note(&site, &mut topics).await;
            self.clearing_due.notify_one();
        }
    }

    /// Publishes the latest estimate when it changes, and after each reconnection, because the
    /// broker may have lost what it retained.
    async fn follow_estimates(&self, site: &Site, term: &Term, topics: &mut Topics) {
        topics.noted = self.inherited(site).await;
        let may_race = self.hub.replica().is_some() && !topics.noted.is_empty();
        let mut again = may_race.then(|| Instant::now() + CLEARING_TIME);
        let (mut latest, mut connection) = (site.watch_latest(), self.packet_limit.subscribe());
        connection.mark_changed();
        loop {
            if connection.has_changed().unwrap_or(false) {
                // The last connection may have lost the messages that cleared some.
                topics.retained.extend(topics.noted.iter().cloned());
            }
            let limit = *connection.borrow_and_update();
            let estimate = latest.borrow_and_update().clone();
            if let Some(limit) = limit
                && self.hub.holds(site, term.lease).await
            {
                let messages = estimate.map(|estimate| messages(&site.name, &estimate));
                self.publish(site, topics, messages.unwrap_or_default(), limit)
                    .await;
            }
            tokio::select! {
                _ = latest.changed() => {}
                _ = connection.changed() => connection.mark_changed(),
                () = sleep_until(again.unwrap_or_else(Instant::now)), if again.is_some() => again = None,
            }
        }
    }

    /// The topics of this name from before: of an earlier owner, or of a deleted network.
    async fn inherited(&self, site: &Site) -> HashSet<String> {
        loop {
            let clearing = self.clearing.lock().await;
            if let Ok(topics) = self.hub.store.topics(&site.name).await {
                return topics.into_iter().collect();
            }
            drop(clearing);
            sleep(CLEARING_TIME).await;
        }
    }

    /// Sends the `messages` that fit in `limit`, and clears the network's other topics.
    async fn publish(
        &self,
        site: &Site,
        topics: &mut Topics,
        mut messages: Vec<(String, Vec<u8>)>,
        limit: usize,
    ) {
        messages.retain(|(topic, payload)| {
            let bytes = HEADER_BYTES + topic.len() + payload.len();
            if bytes <= limit {
                self.largest_bytes.fetch_max(bytes, Relaxed);
                return true;
            }
            self.hub.counters.mqtt_oversized.inc();
            if !std::mem::replace(&mut topics.has_warned, true) {
                tracing::warn!(
                    ?topic,
                    bytes,
                    limit,
                    "a message is over the MQTT broker's packet \
                    limit, and is left out; raise max_packet_size there, or use the nodes' topics"
                );
            }
            false
        });
        let current: HashSet<_> = messages.iter().map(|(topic, _)| topic.clone()).collect();
        // An empty retained message clears its topic.
        let stale = topics.retained.difference(&current);
        let cleared: Vec<_> = stale.map(|topic| (topic.clone(), Vec::new())).collect();
        topics.retained = current;
        self.note(site, topics).await;
        for (topic, payload) in cleared.into_iter().chain(messages) {
            let _ = self
                .client
                .publish(topic, QoS::AtMostOnce, true, payload)
                .await;
        }
    }

    /// Publishing goes on if this fails, as on a full disk, and the next estimate tries again.
    async fn note(&self, site: &Site, topics: &mut Topics) {
        let new: Vec<_> = topics.retained.difference(&topics.noted).cloned().collect();
        if !new.is_empty() && self.hub.store.note_topics(&site.name, &new).await.is_ok() {
            topics.noted.extend(new);
        }
    }

    /// Publishes each fence event of this term, unretained. While the broker is away they wait in
    /// the database.
    async fn follow_events(&self, site: &Site, term: &Term) {
        let mut reader = EventReader::after(&self.hub.store, site, term.events_before);
        let mut connection = self.packet_limit.subscribe();
        loop {
            reader.ready().await;
            let Ok(events) = reader.take().await else {
                sleep(LAST_RETRY).await;
                continue;
            };
            for event in events {
                let (network, fence) = (level(&site.name), level(&event.fence_id));
                let topic = format!("chronoloc/{network}/fences/{fence}");
                let json = serde_json::json!(event).to_string();
                if connection.wait_for(Option::is_some).await.is_ok()
                    && self.hub.holds(site, term.lease).await
                {
                    let _ = self
                        .client
                        .publish(topic, QoS::AtLeastOnce, false, json)
                        .await;
                }
            }
        }
    }

    /// Clears the topics of networks that are gone.
    pub(super) async fn keep_cleared(self: Arc<Self>) {
        loop {
            let _ = timeout(CLEARING_INTERVAL, self.clearing_due.notified()).await;
            if let Err(error) = self.clear().await {
                tracing::debug!("the topics of deleted networks are not yet cleared: {error:#}");
            }
        }
    }

    async fn clear(&self) -> anyhow::Result<()> {
        let mut connection = self.packet_limit.subscribe();
        if connection.borrow_and_update().is_none() {
            return Ok(());
        }
        let _clearing = self.clearing.lock().await;
        for name in self.hub.store.orphaned_names().await? {
            let topics = self.hub.store.topics(&name).await?;
            let mut answered = self.answered.subscribe();
            let send = async {
                for topic in topics {
                    self.client
                        .publish(topic, QoS::AtMostOnce, true, [])
                        .await?;
                }
                self.client.unsubscribe(UNUSED_TOPIC).await?;
                anyhow::Ok(timeout(LAST_RETRY, answered.changed()).await??)
            };
            let is_cleared = tokio::select! {
                biased;
                _ = connection.changed() => false,
                sent = send => sent.map(|()| true)?,
            };
            ensure!(is_cleared, "the connection was lost");
            self.hub.store.forget_topics(&name).await?;
        }
        Ok(())
    }
}
