//! Staying connected, and keeping the status topic true.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use rumqttc::{ConnectionError, Event, EventLoop, Outgoing, Packet, QoS};

use super::{
    Broker, Link,
    broker::PROTOCOL_BYTES,
    messages::{OFFLINE, ONLINE, STATUS_TOPIC},
};

const FIRST_RETRY: Duration = Duration::from_millis(250);
pub(super) const LAST_RETRY: Duration = Duration::from_secs(10);
/// A connection that ends sooner than this has failed, and the pause before the next one grows.
const STEADY: Duration = Duration::from_secs(10);
/// Brokers take at least this much, so a smaller packet is never blamed for a lost connection.
const SAFE_BYTES: usize = 64 << 10;

impl Link {
    /// Drives the connection, and returns once it was closed on purpose.
    pub(super) async fn stay_connected(&self, broker: &Broker, mut events: EventLoop) {
        let address = broker.address();
        let (mut retry, mut guessed_limit) = (FIRST_RETRY, PROTOCOL_BYTES);
        let mut was_brief = false;
        loop {
            let (mut connected, mut said_limit) = (None, None);
            let error = loop {
                match events.poll().await {
                    Ok(Event::Incoming(Packet::ConnAck(_))) => {
                        tracing::info!(broker = address, "connected to the MQTT broker");
                        said_limit = broker.packet_limit().await;
                        self.set_connected(Some(said_limit.unwrap_or(guessed_limit)));
                        connected = Some(Instant::now());
                    }
                    Ok(Event::Incoming(packet)) => self.receive(&packet),
                    Ok(Event::Outgoing(Outgoing::Disconnect)) => return,
                    Ok(Event::Outgoing(_)) => {}
                    Err(error) => break error,
                }
            };
            let largest_bytes = self.largest_bytes.swap(0, Relaxed);
            self.set_connected(None);
            if let Some(connected) = connected {
                let is_brief = connected.elapsed() < STEADY;
                // A broker without MQTT 5 tells of its limit only by hanging up each time.
                if is_brief && was_brief && said_limit.is_none() && largest_bytes > SAFE_BYTES {
                    guessed_limit = SAFE_BYTES.max(largest_bytes / 2);
                }
                retry = if is_brief { retry } else { FIRST_RETRY };
                was_brief = is_brief;
            }
            if connected.is_some() || retry == FIRST_RETRY {
                warn(&address, &error, largest_bytes);
            }
            tokio::time::sleep(retry).await;
            retry = LAST_RETRY.min(2 * retry);
        }
    }

    fn set_connected(&self, packet_limit: Option<usize>) {
        self.hub
            .counters
            .mqtt_connected
            .set(packet_limit.is_some().into());
        self.packet_limit.send_replace(packet_limit);
        self.clearing_due.notify_one();
    }

    fn receive(&self, packet: &Packet) {
        match packet {
            Packet::Publish(status) if status.payload == OFFLINE => self.status_due.notify_one(),
            Packet::UnsubAck(_) => self.answered.send_replace(()),
            _ => {}
        }
    }

    /// Says `online` on connecting, and again whenever the topic says otherwise. A last will comes
    /// late after a power cut, when we may be back; and a replica's comes while others go on.
    pub(super) async fn keep_status(self: Arc<Self>) {
        let mut connection = self.packet_limit.subscribe();
        connection.mark_changed();
        loop {
            let is_new = tokio::select! {
                _ = connection.changed() => true,
                () = self.status_due.notified() => false,
            };
            if self.packet_limit.borrow().is_some() {
                let _ = self
                    .client
                    .publish(STATUS_TOPIC, QoS::AtMostOnce, true, ONLINE)
                    .await;
                if is_new {
                    let _ = self.client.subscribe(STATUS_TOPIC, QoS::AtMostOnce).await;
                }
            }
        }
    }
}

fn warn(broker: &str, error: &ConnectionError, largest_bytes: usize) {
    match largest_bytes > SAFE_BYTES {
        true => tracing::warn!(broker, %error, largest_bytes,
            "no MQTT connection; still trying. A packet may have been over the broker's limit"),
        false => tracing::warn!(broker, %error, "no MQTT connection; still trying"),
    }
}
