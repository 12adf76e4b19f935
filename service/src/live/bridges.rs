//! The last report of each bridge. They are stored, so that a dead bridge is still missed after a
//! restart, and by every replica.

use std::{collections::BTreeMap, sync::Arc};

use chronoloc_api::BridgeHealth;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Hub, Refusal, Site};
use crate::{
    limits, lock,
    store::{self, Report},
};

/// A bridge is gone after this many missed reports.
const MISSED_REPORTS: f64 = 3.0;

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

impl From<Report> for Bridge {
    fn from(report: Report) -> Self {
        let silent_s = Timestamp::now().duration_since(report.seen).as_secs_f64();
        let interval_s = report.health.report_interval_s.clamp(1.0, 3600.0);
        Self {
            id: report.bridge,
            // A report from the future is one from before the clock was set back.
            online: silent_s.abs() <= MISSED_REPORTS * interval_s,
            last_seen: report.seen,
            silent_s: silent_s.max(0.0),
            health: report.health,
        }
    }
}

impl Hub {
    /// The bridges of each of `sites`, in order of id.
    pub async fn bridges(&self, sites: &[Arc<Site>]) -> Result<Vec<Vec<Bridge>>, store::Error> {
        let ids: Vec<_> = sites.iter().map(|site| site.id).collect();
        let mut stored = BTreeMap::<i64, Vec<Report>>::new();
        for (network, report) in self.store.reports(&ids).await? {
            stored.entry(network).or_default().push(report);
        }
        let of_site = |site: &Arc<Site>| {
            let mut reports = stored.remove(&site.id).unwrap_or_default();
            reports.extend(lock(&site.unsaved_reports).values().cloned());
            reports.sort_by(|a, b| (&a.bridge, b.seen).cmp(&(&b.bridge, a.seen)));
            reports.dedup_by(|a, b| a.bridge == b.bridge);
            reports.into_iter().map(Bridge::from).collect()
        };
        Ok(sites.iter().map(of_site).collect())
    }

    /// At the limit, a new bridge takes the place of those that are gone.
    pub async fn note_bridge(
        &self,
        site: &Arc<Site>,
        bridge: String,
        health: BridgeHealth,
    ) -> Result<(), Refusal> {
        let known = self.bridges(std::slice::from_ref(site)).await?.remove(0);
        if known.len() >= limits::BRIDGES && known.iter().all(|other| other.id != bridge) {
            if known.iter().all(|other| other.online) {
                return Err(Refusal::Bridges);
            }
            for gone in known.iter().filter(|other| !other.online) {
                self.forget_bridge(site, &gone.id).await?;
            }
        }
        let seen = Timestamp::now();
        let report = Report {
            bridge,
            seen,
            health,
        };
        let saved = self.store.save_report(site.id, &report).await;
        let mut unsaved = lock(&site.unsaved_reports);
        match saved {
            Ok(()) => unsaved.remove(&report.bridge),
            // A full disk is just when a bridge's backlog is wanted.
            Err(store::Error::Full(_)) => unsaved.insert(report.bridge.clone(), report),
            Err(error) => return Err(error.into()),
        };
        Ok(())
    }

    /// Returns whether there was such a bridge.
    pub async fn forget_bridge(&self, site: &Site, bridge: &str) -> Result<bool, store::Error> {
        let was_stored = self.store.forget_bridge(site.id, bridge).await?;
        Ok(lock(&site.unsaved_reports).remove(bridge).is_some() || was_stored)
    }
}
