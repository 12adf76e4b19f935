//! The limit on requests a second: a token bucket for each client address.

use std::{collections::HashMap, net::IpAddr, sync::Mutex, time::Instant};

use crate::lock;

/// Idle addresses are forgotten once this many are known.
const ADDRESSES: usize = 4096;

pub struct RateLimit {
    /// Also the size of a burst.
    per_s: f64,
    buckets: Mutex<HashMap<IpAddr, (f64, Instant)>>,
}

impl RateLimit {
    pub fn new(per_s: usize) -> Self {
        Self {
            per_s: per_s as f64,
            buckets: Mutex::default(),
        }
    }

    pub fn allows(&self, address: IpAddr, now: Instant) -> bool {
        let mut buckets = lock(&self.buckets);
        if buckets.len() >= ADDRESSES && !buckets.contains_key(&address) {
            // After a second a bucket is full, which is the same as having none.
            buckets.retain(|_, (_, at)| now.duration_since(*at).as_secs() == 0);
        }
        let (left, at) = buckets.entry(address).or_insert((self.per_s, now));
        *left = self
            .per_s
            .min(*left + self.per_s * now.duration_since(*at).as_secs_f64());
        *at = now.max(*at);
        let allowed = *left >= 1.0;
        *left -= f64::from(allowed);
        allowed
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_address_gets_its_own_rate() {
        let limit = RateLimit::new(10);
        let start = Instant::now();
        let passed = |host: u8, ms| {
            let now = start + Duration::from_millis(ms);
            (0..100)
                .filter(|_| limit.allows([127, 0, 0, host].into(), now))
                .count()
        };
        assert_eq!(
            [
                passed(1, 0),
                passed(2, 0),
                passed(1, 350),
                passed(1, 60_000)
            ],
            [10, 10, 3, 10]
        );
    }
}
