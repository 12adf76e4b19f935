//! Publishing to an MQTT broker.
//!
//! Each network has a task that reads its latest estimate, so a slow or dead broker makes that task
//! skip estimates and holds up nothing else.

use std::{
    collections::{HashSet, hash_map::RandomState},
    fmt::Write,
    hash::BuildHasher,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use axum::http::Uri;
use futures_util::FutureExt;
use percent_encoding::percent_decode_str;
use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Outgoing, Packet, QoS};
use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{
    live::{EventReader, Hub, Published, Site},
    omlox::Location,
};

const STATUS_TOPIC: &str = "chronoloc/status";
const QUEUE: usize = 64;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(10);
const FAREWELL: Duration = Duration::from_secs(2);

/// Where to publish.
#[derive(Clone)]
pub struct Broker {
    host: String,
    port: u16,
    login: Option<(String, String)>,
}

impl Broker {
    /// Reads `mqtt://[USER[:PASSWORD]@]HOST[:PORT]`. No error repeats the URL, which may hold a
    /// secret.
    pub fn new(url: &str, user: Option<String>, password: Option<String>) -> anyhow::Result<Self> {
        let shape = "--mqtt takes mqtt://[USER:PASSWORD@]HOST[:PORT]";
        let uri: Uri = url.parse().ok().context(shape)?;
        match uri.scheme_str() {
            Some("mqtt" | "tcp") => {}
            Some("mqtts" | "ssl") => bail!("--mqtt has no TLS; bridge through a local broker"),
            _ => bail!(shape),
        }
        let authority = uri.authority().context(shape)?;
        let (login, address) = authority
            .as_str()
            .rsplit_once('@')
            .unwrap_or(("", authority.as_str()));
        let port = match address.strip_prefix(authority.host()) {
            Some("") => 1883,
            _ => authority.port_u16().context(shape)?,
        };
        let (url_user, url_password) = login.split_once(':').unwrap_or((login, ""));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = user.unwrap_or_else(|| decode(url_user));
        let password = password.unwrap_or_else(|| decode(url_password));
        if user.is_empty() && !password.is_empty() {
            bail!("an MQTT password needs a user name: give --mqtt-user");
        }
        Ok(Self {
            host: authority.host().to_owned(),
            port,
            login: (!user.is_empty()).then_some((user, password)),
        })
    }

    fn options(&self) -> MqttOptions {
        // A broker drops the older of two clients that share an id.
        let id = format!("chronoloc-{:08x}", RandomState::new().hash_one(()) as u32);
        let mut options = MqttOptions::new(id, &self.host, self.port);
        options
            .set_keep_alive(Duration::from_secs(15))
            .set_max_packet_size(4096, 64 << 20)
            .set_last_will(LastWill::new(
                STATUS_TOPIC,
                "offline",
                QoS::AtLeastOnce,
                true,
            ));
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        options
    }
}

/// Publishes until `stop`, which must come before the hub stops.
pub async fn run(broker: Broker, hub: Arc<Hub>, stop: CancellationToken) {
    let (client, events) = AsyncClient::new(broker.options(), QUEUE);
    let connected = watch::Sender::new(false);
    let mut tasks = JoinSet::new();
    tasks.spawn(announce(client.clone(), connected.subscribe()));
    let mut created = hub.watch_created();
    let mut connection = std::pin::pin!(stay_connected(&broker, events, &hub, &connected));

    let mut followed = HashSet::new();
    while !stop.is_cancelled() {
        let sites = hub.sites();
        for site in sites.iter().filter(|site| !followed.contains(&site.id)) {
            tasks.spawn(follow(client.clone(), site.clone(), connected.subscribe()));
            let (client, hub, site) = (client.clone(), hub.clone(), site.clone());
            let (closed, connected) = (site.closed.clone(), connected.subscribe());
            let events = follow_events(client, hub, site, connected);
            tasks.spawn(closed.run_until_cancelled_owned(events).map(drop));
        }
        followed = sites.into_iter().map(|site| site.id).collect();
        while tasks.try_join_next().is_some() {}
        tokio::select! {
            () = &mut connection => return,
            _ = stop.run_until_cancelled(created.changed()) => {}
        }
    }
    tasks.shutdown().await;
    if *connected.borrow() {
        let farewell = async {
            let _ = client
                .publish(STATUS_TOPIC, QoS::AtMostOnce, true, "offline")
                .await;
            let _ = client.disconnect().await;
        };
        let _ = tokio::time::timeout(FAREWELL, async { tokio::join!(farewell, connection) }).await;
    }
}

/// Drives the connection, and returns once it was closed on purpose.
async fn stay_connected(
    broker: &Broker,
    mut events: EventLoop,
    hub: &Hub,
    connected: &watch::Sender<bool>,
) {
    let address = format!("{}:{}", broker.host, broker.port);
    let mut retry = FIRST_RETRY;
    loop {
        match events.poll().await {
            Ok(Event::Incoming(Packet::ConnAck(_))) => {
                tracing::info!(broker = address, "connected to the MQTT broker");
                hub.counters.mqtt_connected.set(1);
                connected.send_replace(true);
                retry = FIRST_RETRY;
            }
            Ok(Event::Outgoing(Outgoing::Disconnect)) => return,
            Ok(_) => {}
            Err(error) => {
                if retry == FIRST_RETRY {
                    tracing::warn!(broker = address, %error, "no MQTT connection; still trying");
                }
                hub.counters.mqtt_connected.set(0);
                connected.send_replace(false);
                tokio::time::sleep(retry).await;
                retry = LAST_RETRY.min(2 * retry);
            }
        }
    }
}

async fn announce(client: AsyncClient, mut connected: watch::Receiver<bool>) {
    while connected.changed().await.is_ok() {
        if *connected.borrow_and_update() {
            let _ = client
                .publish(STATUS_TOPIC, QoS::AtMostOnce, true, "online")
                .await;
        }
    }
}

/// Publishes a network's latest estimate when it changes, and after each reconnection, because the
/// broker may have lost what it retained.
async fn follow(client: AsyncClient, site: Arc<Site>, mut connected: watch::Receiver<bool>) {
    let mut latest = site.watch_latest();
    let mut retained = HashSet::new();
    while connected.wait_for(|&up| up).await.is_ok() {
        let is_deleted = site.closed.is_cancelled();
        let estimate = latest.borrow_and_update().clone().filter(|_| !is_deleted);
        let messages = estimate.map_or(Vec::new(), |estimate| messages(&site.name, &estimate));
        let topics: HashSet<_> = messages.iter().map(|(topic, _)| topic.clone()).collect();
        // An empty retained message clears its topic.
        let cleared = retained
            .difference(&topics)
            .map(|topic| (topic.clone(), Vec::new()));
        for (topic, payload) in cleared.chain(messages) {
            if client
                .publish(topic, QoS::AtMostOnce, true, payload)
                .await
                .is_err()
            {
                return;
            }
        }
        if is_deleted {
            return;
        }
        retained = topics;
        tokio::select! {
            _ = latest.changed() => {}
            _ = connected.changed() => {}
            () = site.closed.cancelled() => {}
        }
    }
}

/// Publishes each fence event of this run, unretained. While the broker is away they wait in the
/// database.
async fn follow_events(
    client: AsyncClient,
    hub: Arc<Hub>,
    site: Arc<Site>,
    mut connected: watch::Receiver<bool>,
) {
    let mut reader = EventReader::of_this_run(&hub.store, &site);
    loop {
        reader.ready().await;
        let Ok(events) = reader.take().await else {
            tokio::time::sleep(LAST_RETRY).await;
            continue;
        };
        for event in events {
            let (network, fence) = (level(&site.name), level(&event.fence_id));
            let topic = format!("chronoloc/{network}/fences/{fence}");
            let json = serde_json::json!(event).to_string();
            if connected.wait_for(|&up| up).await.is_err() {
                return;
            }
            let _ = client.publish(topic, QoS::AtLeastOnce, false, json).await;
        }
    }
}

fn messages(network: &str, published: &Published) -> Vec<(String, Vec<u8>)> {
    let root = format!("chronoloc/{}", level(network));
    let estimate = &published.estimate;
    let mut messages = vec![(format!("{root}/estimate"), published.json().to_vec())];
    let timed = |mut json: serde_json::Value| {
        json["time"] = serde_json::json!(estimate.time);
        json.to_string().into_bytes()
    };
    for body in &estimate.bodies {
        let id = level(body.id.as_str());
        messages.push((
            format!("{root}/bodies/{id}"),
            timed(serde_json::json!(body)),
        ));
    }
    for node in &estimate.nodes {
        let id = level(node.id.as_str());
        messages.push((format!("{root}/nodes/{id}"), timed(serde_json::json!(node))));
        if let Some(location) = Location::of(network, estimate, node) {
            let json = serde_json::json!(location).to_string();
            messages.push((format!("{root}/locations/{id}"), json.into()));
        }
    }
    messages
}

/// A name as one topic level. What MQTT gives a meaning, or forbids, is percent-encoded.
fn level(name: &str) -> String {
    let mut level = String::new();
    for c in name.chars() {
        if c.is_alphanumeric() || ((c.is_ascii_graphic() || c == ' ') && !"/+#%".contains(c)) {
            level.push(c);
        } else {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(level, "%{byte:02X}");
            }
        }
    }
    level
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_one_level() {
        assert_eq!(level("Küche 2"), "Küche 2");
        assert_eq!(level("a/+#%\0\u{ffff}"), "a%2F%2B%23%25%00%EF%BF%BF");
    }

    #[test]
    fn a_body_has_a_topic_of_its_own() {
        let mut cart = chronoloc_api::BodyEstimate::new("cart/1".parse().unwrap());
        cart.heading_deg = Some(90.0);
        let mut estimate = chronoloc_api::Estimate::default();
        estimate.time = "2026-12-18T10:00:00Z".parse().ok();
        estimate.bodies.push(cart);
        let (topic, payload) = messages("lab", &Published::new(estimate, 0, false)).remove(1);
        let json: serde_json::Value = serde_json::from_slice(&payload).unwrap();
        assert_eq!(topic, "chronoloc/lab/bodies/cart%2F1");
        assert!(json["heading_deg"] == 90.0 && json["time"] == "2026-12-18T10:00:00Z");
    }

    #[test]
    fn urls_give_address_and_login() {
        let broker = Broker::new("mqtt://me:p%40ss@localhost", None, None).unwrap();
        assert_eq!((broker.host.as_str(), broker.port), ("localhost", 1883));
        assert_eq!(broker.login, Some(("me".into(), "p@ss".into())));
        let broker = Broker::new("mqtt://[::1]:99", None, None).unwrap();
        assert_eq!(
            (broker.host.as_str(), broker.port, broker.login),
            ("[::1]", 99, None)
        );
        for url in [
            "localhost",
            "http://me:secret@localhost",
            "mqtt://me:secret@localhost:99999",
        ] {
            let error = Broker::new(url, None, None).err().unwrap().to_string();
            assert!(
                error.contains("mqtt://") && !error.contains("secret"),
                "{error}"
            );
        }
    }
}
