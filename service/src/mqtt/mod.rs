//! Publishing to an MQTT broker.
//!
//! Each network that this service estimates has a task that reads its latest estimate, so a slow or
//! dead broker makes that task skip estimates and holds up nothing else.

mod broker;
mod connection;
mod messages;
mod publisher;

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use rumqttc::{AsyncClient, QoS};
use rustc_hash::FxHashMap;
use tokio::{
    sync::{Mutex, Notify, watch},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;

pub use broker::Broker;
use messages::{OFFLINE, STATUS_TOPIC};

use crate::live::Hub;

const QUEUE: usize = 64;
const FAREWELL: Duration = Duration::from_secs(2);

/// What the tasks share.
struct Link {
    client: AsyncClient,
    hub: Arc<Hub>,
    /// The broker's limit on a packet while it is connected. It changes at each reconnection.
    packet_limit: watch::Sender<Option<usize>>,
    /// The largest packet of this connection.
    largest_bytes: AtomicUsize,
    /// The status topic has to be set to `online`.
    status_due: Notify,
    /// The broker has answered a request to unsubscribe.
    answered: watch::Sender<()>,
    /// A network may have left topics behind.
    clearing_due: Notify,
    /// Held while a name's topics are cleared, so that a new network of that name waits for it.
    clearing: Mutex<()>,
}

/// Publishes until `stop`, which must come before the hub stops.
pub async fn run(broker: Broker, hub: Arc<Hub>, stop: CancellationToken) {
    let (client, events) = AsyncClient::new(broker.options(), QUEUE);
    let link = Arc::new(Link {
        client,
        hub: hub.clone(),
        packet_limit: watch::Sender::default(),
        largest_bytes: AtomicUsize::default(),
        status_due: Notify::new(),
        answered: watch::Sender::default(),
        clearing_due: Notify::new(),
        clearing: Mutex::default(),
    });
    let mut tasks = JoinSet::new();
    tasks.spawn(link.clone().keep_status());
    tasks.spawn(link.clone().keep_cleared());
    let mut terms = hub.watch_terms();
    let mut connection = std::pin::pin!(link.stay_connected(&broker, events));

    let mut followed = FxHashMap::<i64, CancellationToken>::default();
    while !stop.is_cancelled() {
        followed.retain(|_, ended| !ended.is_cancelled());
        for site in hub.sites() {
            let term = site.term().filter(|term| !term.ended.is_cancelled());
            if let Some(term) = term.filter(|_| !followed.contains_key(&site.id)) {
                followed.insert(site.id, term.ended.clone());
                tasks.spawn(link.clone().follow(site, term));
            }
        }
        while tasks.try_join_next().is_some() {}
        tokio::select! {
            () = &mut connection => return,
            _ = stop.run_until_cancelled(terms.changed()) => {}
        }
    }
    tasks.shutdown().await;
    if link.packet_limit.borrow().is_some() {
        let farewell = async {
            if !hub.has_peers() {
                let _ = link
                    .client
                    .publish(STATUS_TOPIC, QoS::AtMostOnce, true, OFFLINE)
                    .await;
            }
            let _ = link.client.disconnect().await;
        };
        let _ = tokio::time::timeout(FAREWELL, async { tokio::join!(farewell, connection) }).await;
    }
}
