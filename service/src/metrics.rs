//! Prometheus metrics. Those of a network are read from it at each scrape, so they go with it.
//! Among replicas, each counts what it did itself, and only a network's owner gives its state.

use std::sync::{Arc, atomic::AtomicU64};

use chronoloc_api::{Estimate, Status};
use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use crate::{
    counters::{Counters, SiteCounters},
    live::{Bridge, Hub, Site},
};

/// Series for each link are left out of larger networks, which would swamp a Prometheus server.
const LINKS_WITH_SERIES: usize = 1000;

type Labels = Vec<(&'static str, String)>;

/// The name and help of each gauge that is filled at a scrape.
#[rustfmt::skip]
const GAUGES: [(&str, &str); 20] = [
    ("replicas", "Services that are alive on the database"),
    ("owned_networks", "Networks that this service estimates"),
    ("owner_epoch", "Rises each time that a network changes its owner"),
    ("database_bytes", "Size of the database's pages in use"),
    ("batch_jobs", "Batch jobs running"),
    ("subscribers", "WebSocket subscribers"),
    ("estimate_lag_rounds", "Stored rounds that the live estimate does not yet include"),
    ("nodes", "Nodes by status"),
    ("stale_nodes", "Nodes that have fallen silent"),
    ("node_sigma_meters", "Standard deviation of a node's position"),
    ("warnings", "Warnings in the latest estimate"),
    ("rigid", "1 if the heard graph has this kind of rigidity"),
    ("links", "Links heard"),
    ("suspect_links", "Links judged blocked or reflected"),
    ("link_suspect", "1 if the link is judged blocked or reflected"),
    ("link_residual_meters", "A link's measured less fitted length"),
    ("link_noise_meters", "Standard deviation of one reception on a link"),
    ("bridge_online", "1 if the bridge has reported lately"),
    ("bridge_backlog_rounds", "Rounds in a bridge's spool"),
    ("bridge_bad_frames", "Junk and damaged frames since the bridge started"),
];

/// The gauges of one scrape, in the order of [`GAUGES`].
#[derive(Default)]
struct Gauges([Family<Labels, Gauge<f64, AtomicU64>>; GAUGES.len()]);

impl Gauges {
    fn set(&self, name: &str, labels: &[(&'static str, &str)], value: impl Into<f64>) {
        let index = GAUGES.iter().position(|gauge| gauge.0 == name);
        let family = &self.0[index.expect("every gauge is listed")];
        let labels = labels.iter().map(|&(key, text)| (key, text.to_owned()));
        family.get_or_create(&labels.collect()).set(value.into());
    }

    fn add_site(&self, site: &Site, bridges: &[Bridge]) {
        let network = ("network", site.name.as_str());
        self.set("owner_epoch", &[network], site.owner().epoch as f64);
        self.set("estimate_lag_rounds", &[network], site.lag_rounds() as f64);
        for bridge in bridges {
            let labels = [network, ("bridge", bridge.id.as_str())];
            self.set("bridge_online", &labels, bridge.online);
            self.set(
                "bridge_backlog_rounds",
                &labels,
                bridge.health.backlog_rounds as f64,
            );
            self.set(
                "bridge_bad_frames",
                &labels,
                bridge.health.bad_frames as f64,
            );
        }
        if let Some(latest) = site.latest() {
            self.add_nodes(network, &latest.estimate);
            self.add_links(network, &latest.estimate);
        }
    }

    fn add_nodes(&self, network: (&'static str, &str), estimate: &Estimate) {
        let nodes = &estimate.nodes;
        for (status, name) in [
            (Status::Located, "located"),
            (Status::Ambiguous, "ambiguous"),
            (Status::Unlocatable, "unlocatable"),
        ] {
            let count = nodes.iter().filter(|node| node.status == status).count();
            self.set("nodes", &[network, ("status", name)], count as f64);
        }
        let stale = nodes.iter().filter(|node| node.stale).count();
        self.set("stale_nodes", &[network], stale as f64);
        for node in nodes {
            if let Some(sigma) = node.sigma_m() {
                self.set(
                    "node_sigma_meters",
                    &[network, ("node", node.id.as_str())],
                    sigma,
                );
            }
        }
        self.set("warnings", &[network], estimate.warnings.len() as f64);
    }

    fn add_links(&self, network: (&'static str, &str), estimate: &Estimate) {
        let (links, rigidity) = (&estimate.links, &estimate.rigidity);
        for (kind, rigid) in [
            ("clock", rigidity.clock.rigid),
            ("distance", rigidity.distance.rigid),
            ("joint", rigidity.joint.rigid),
            ("global", rigidity.globally_rigid),
        ] {
            self.set("rigid", &[network, ("kind", kind)], rigid);
        }
        let suspect = links.iter().filter(|link| link.suspect).count();
        self.set("links", &[network], links.len() as f64);
        self.set("suspect_links", &[network], suspect as f64);
        if links.len() > LINKS_WITH_SERIES {
            return;
        }
        for link in links {
            let labels = [network, ("a", link.a.as_str()), ("b", link.b.as_str())];
            self.set("link_suspect", &labels, link.suspect);
            if let Some(residual_m) = link.residual_m {
                self.set("link_residual_meters", &labels, residual_m);
            }
            if let Some(noise_m) = link.noise_m {
                self.set("link_noise_meters", &labels, noise_m);
            }
        }
    }
}

/// Every metric, as OpenMetrics text.
pub fn render(
    hub: &Hub,
    owned: Vec<(Arc<Site>, Vec<Bridge>)>,
    database_bytes: u64,
    batch_jobs: usize,
) -> String {
    let mut registry = Registry::with_prefix("chronoloc");
    register_service(&mut registry, &hub.counters);
    let sites = hub.sites();
    type Pick = fn(&SiteCounters) -> &Counter;
    let counters: [(&str, &str, Pick); 5] = [
        ("rounds", "Rounds stored", |c| &c.rounds),
        ("duplicate_rounds", "Rounds sent again", |c| &c.duplicates),
        ("receptions", "Receptions stored", |c| &c.receptions),
        ("ranges", "Ranges stored", |c| &c.ranges),
        ("estimates", "Estimates published", |c| &c.estimates),
    ];
    for (name, help, pick) in counters {
        let family = Family::<Labels, Counter>::default();
        for site in &sites {
            let labels = vec![("network", site.name.clone())];
            family
                .get_or_create(&labels)
                .inc_by(pick(&site.counters).get());
        }
        registry.register(name, help, family);
    }

    let gauges = Gauges::default();
    gauges.set("database_bytes", &[], database_bytes as f64);
    gauges.set("batch_jobs", &[], batch_jobs as f64);
    gauges.set("replicas", &[], hub.replica_count() as f64);
    gauges.set("owned_networks", &[], owned.len() as f64);
    for site in &sites {
        gauges.set(
            "subscribers",
            &[("network", &site.name)],
            site.subscribers() as f64,
        );
    }
    owned
        .iter()
        .for_each(|(site, bridges)| gauges.add_site(site, bridges));
    for ((name, help), family) in GAUGES.into_iter().zip(gauges.0) {
        registry.register(name, help, family);
    }
    let mut text = String::new();
    encode(&mut text, &registry).expect("a string takes every write");
    text
}

#[rustfmt::skip]
fn register_service(registry: &mut Registry, m: &Counters) {
    registry.register("live_solve_seconds", "Time for one live estimate", m.live_seconds.clone());
    registry.register("batch_solve_seconds", "Time for one batch estimate", m.batch_seconds.clone());
    registry.register("ingest_seconds", "Time from an upload to its sync", m.ingest_seconds.clone());
    registry.register("http_responses", "Responses by status", m.responses.clone());
    registry.register("skipped_estimates", "Estimates that slow subscribers missed", m.skipped_estimates.clone());
    registry.register("dropped_subscribers", "Subscribers dropped for not reading", m.dropped_subscribers.clone());
    registry.register("mqtt_connected", "1 while the broker is connected", m.mqtt_connected.clone());
    registry.register("mqtt_oversized", "Messages left out as too large for the broker", m.mqtt_oversized.clone());
}
