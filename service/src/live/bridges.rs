//! The last report of each bridge. They are not stored: a bridge reports again within seconds.

use std::{collections::BTreeMap, sync::Mutex, time::Instant};

use chronoloc_api::BridgeHealth;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{limits, lock};

/// A bridge is gone after this many missed reports.
const MISSED_REPORTS: f64 = 3.0;

/// The bridges of one network.
#[derive(Default)]
pub struct Bridges(Mutex<BTreeMap<String, Report>>);

struct Report {
    health: BridgeHealth,
    time: Timestamp,
    at: Instant,
}

/// A bridge, and what it last said of itself.
#[derive(Serialize, ToSchema)]
pub struct Bridge {
    /// The name that it gave.
    pub id: String,
    /// False once it has missed three reports.
    pub online: bool,
    /// When its last report came, by the service's clock.
    #[schema(value_type = String, format = DateTime)]
    pub last_seen: Timestamp,
    /// Seconds since then.
    pub silent_s: f64,
    /// That report.
    pub health: BridgeHealth,
}

impl Report {
    fn is_online(&self) -> bool {
        let interval_s = self.health.report_interval_s.clamp(1.0, 3600.0);
        self.at.elapsed().as_secs_f64() <= MISSED_REPORTS * interval_s
    }
}

impl Bridges {
    /// Returns false if the limit is reached and every bridge counted is still online.
    pub fn report(&self, id: String, health: BridgeHealth) -> bool {
        let mut reports = lock(&self.0);
        if !reports.contains_key(&id) && reports.len() >= limits::BRIDGES {
            reports.retain(|_, report| report.is_online());
            if reports.len() >= limits::BRIDGES {
                return false;
            }
        }
        let (time, at) = (Timestamp::now(), Instant::now());
        reports.insert(id, Report { health, time, at });
        true
    }

    pub fn list(&self) -> Vec<Bridge> {
        let reports = lock(&self.0);
        let bridges = reports.iter().map(|(id, report)| Bridge {
            id: id.clone(),
            online: report.is_online(),
            last_seen: report.time,
            silent_s: report.at.elapsed().as_secs_f64(),
            health: report.health.clone(),
        });
        bridges.collect()
    }
}
