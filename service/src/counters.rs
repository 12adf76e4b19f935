//! What the service counts as it works. `metrics` reads these at each scrape.

use prometheus_client::metrics::{
    counter::Counter,
    family::Family,
    gauge::Gauge,
    histogram::{Histogram, exponential_buckets},
};

/// What the whole service counts.
pub struct Counters {
    pub live_seconds: Histogram,
    pub batch_seconds: Histogram,
    pub ingest_seconds: Histogram,
    pub responses: Family<[(&'static str, u16); 1], Counter>,
    pub skipped_estimates: Counter,
    pub dropped_subscribers: Counter,
    pub mqtt_connected: Gauge,
    pub mqtt_oversized: Counter,
}

/// What one network counts.
#[derive(Default)]
pub struct SiteCounters {
    pub rounds: Counter,
    pub duplicates: Counter,
    pub receptions: Counter,
    pub ranges: Counter,
    pub estimates: Counter,
}

impl Default for Counters {
    fn default() -> Self {
        let seconds = |least| Histogram::new(exponential_buckets(least, 2.0, 16));
        Self {
            live_seconds: seconds(50e-6),
            batch_seconds: seconds(5e-3),
            ingest_seconds: seconds(250e-6),
            responses: Family::default(),
            skipped_estimates: Counter::default(),
            dropped_subscribers: Counter::default(),
            mqtt_connected: Gauge::default(),
            mqtt_oversized: Counter::default(),
        }
    }
}
