//! The limit on requests a second from each client address.

use std::{net::IpAddr, num::NonZeroU32};

use governor::{DefaultKeyedRateLimiter, Quota};

/// Idle addresses are forgotten once more than this many are known.
const ADDRESSES: usize = 4096;

pub struct RateLimit(DefaultKeyedRateLimiter<IpAddr>);

impl RateLimit {
    /// `per_s` is also the size of a burst.
    pub fn new(per_s: usize) -> Self {
        // The limiter counts in nanoseconds.
        let per_s = NonZeroU32::new(per_s.min(1_000_000_000) as u32).unwrap_or(NonZeroU32::MIN);
        Self(DefaultKeyedRateLimiter::keyed(Quota::per_second(per_s)))
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        let known = self.0.len();
        let verdict = self.0.check_key(&address);
        if self.0.len() > known.max(ADDRESSES) {
            self.0.retain_recent();
        }
        verdict.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_gets_its_own_rate() {
        let limit = RateLimit::new(1);
        for host in 1..10 {
            let address = [127, 0, 0, host].into();
            assert!(limit.allows(address));
            assert!((0..100).any(|_| !limit.allows(address)));
        }
    }
}
