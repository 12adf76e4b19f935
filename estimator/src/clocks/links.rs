//! What is known of each link: all that the layout needs of the receptions.

use rustc_hash::FxHashMap;

use super::Sym2;
use crate::stats::Moments;

/// A link's own noise is believed over the network's once it has this many receptions.
const NOISE_PRIOR_COUNT: f64 = 20.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LinkKind {
    /// Between two still nodes, with stamps at both ends.
    Still,
    /// From a still node that gives no `tx`. Its lengths share one unknown constant.
    Blink,
    /// To a moving node, so it has a new length in each round.
    Moving,
}

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Way {
    /// Accepted flights: those that left the window, and those with the window's added.
    pub(super) past: Moments,
    pub flights: Moments,
    /// Mean time of the flights that were last in the window.
    pub time_s: f64,
    pub heard: u64,
    /// Time and gain of the latest reception, by which repeats are known.
    pub(super) latest: Option<(f64, f64)>,
    /// Time from a reception the other way to the next one this way.
    pub(super) reply_s: Moments,
}

impl Way {
    pub fn is_heard_since(&self, time_s: f64) -> bool {
        self.latest.is_some_and(|latest| latest.0 >= time_s)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Link {
    /// Way 0 runs from the first to the second.
    pub ends: [usize; 2],
    pub kind: LinkKind,
    pub ways: [Way; 2],
    /// One reception's standard deviation.
    pub noise_m: f64,
    /// Whether its latest receptions all read longer than it is known to be.
    pub blocked_now: bool,
    /// Counts the times that its length was learnt anew.
    pub renewals: u32,
    pub(super) slot: Option<u32>,
    pub(super) slot_round: u64,
}

impl Link {
    pub fn receptions(&self) -> f64 {
        self.ways[0].flights.count + self.ways[1].flights.count
    }

    /// Whether it was heard twice the same way, which ties its ends' rates.
    pub fn is_repeated(&self) -> bool {
        self.ways.iter().any(|way| way.heard > 1)
    }

    pub fn is_two_way(&self) -> bool {
        self.ways.iter().all(|way| way.flights.count > 0.0)
    }

    /// The usual time from a message to its answer, and between answers.
    pub fn reply_and_period_s(&self) -> (f64, f64) {
        let [a, b] = self
            .ways
            .map(|way| (way.reply_s.count > 0.0).then(|| way.reply_s.mean()));
        match (a, b) {
            (Some(a), Some(b)) => (a.min(b), a + b),
            (a, b) => a.or(b).map_or((0.0, 0.0), |reply_s| (reply_s, reply_s)),
        }
    }

    /// What the flights that left the window say of the two lengths: the information on their mix,
    /// and its mean. How the two differ is left to the window, so that offsets cannot creep.
    pub(super) fn prior(&self) -> (Sym2, f64) {
        let [a, b] = self.ways.map(|way| way.past);
        let count = (a.count + b.count).max(1e-9);
        let mix = Sym2 {
            offset: a.count * a.count,
            cross: a.count * b.count,
            rate: b.count * b.count,
        };
        (
            mix.scaled(1.0 / (count * self.noise_m * self.noise_m)),
            (a.mean() * a.count + b.mean() * b.count) / count,
        )
    }

    /// `inflation` restores the variance that fitting the clocks took from the flights.
    pub(super) fn update_noise(&mut self, network_noise_m: f64, inflation: f64) {
        let scatter: f64 = self.ways.iter().map(|way| way.flights.scatter()).sum();
        let freedom: f64 = self
            .ways
            .iter()
            .map(|way| (way.flights.count - 1.0).max(0.0))
            .sum();
        let prior = NOISE_PRIOR_COUNT * network_noise_m * network_noise_m;
        self.noise_m = ((scatter * inflation + prior) / (freedom + NOISE_PRIOR_COUNT)).sqrt();
    }

    pub(super) fn forget(&mut self) {
        self.renewals += 1;
        for way in &mut self.ways {
            way.past = Moments::default();
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Links {
    pub all: Vec<Link>,
    numbers: FxHashMap<u64, usize>,
    /// Messages sent by each node.
    pub sent: Vec<u64>,
    /// Whether each node has a link of kind `Still`.
    pub(super) has_still: Vec<bool>,
}

impl Links {
    /// For a node whose counter starts afresh. A link that was heard once still holds the error of
    /// the old clock's rate, and hearing it once more would not take that out.
    pub(super) fn drop_unrepeated(&mut self, node: usize) {
        for link in self
            .all
            .iter_mut()
            .filter(|link| link.ends.contains(&node) && !link.is_repeated())
        {
            link.forget();
            (link.ways, link.slot) = Default::default();
        }
    }

    /// The link's number and the way that this reception takes.
    pub(super) fn find(
        &mut self,
        (sender, receiver): (usize, usize),
        kind: LinkKind,
        noise_m: f64,
    ) -> (usize, usize) {
        let reversed = kind != LinkKind::Blink && receiver < sender;
        let ends = if reversed {
            [receiver, sender]
        } else {
            [sender, receiver]
        };
        let key = (kind as u64) << 48 | (ends[0] as u64) << 24 | ends[1] as u64;
        let number = *self.numbers.entry(key).or_insert_with(|| {
            for end in ends {
                self.has_still[end] |= kind == LinkKind::Still;
            }
            self.all.push(Link {
                ends,
                kind,
                ways: Default::default(),
                noise_m,
                blocked_now: false,
                renewals: 0,
                slot: None,
                slot_round: 0,
            });
            self.all.len() - 1
        });
        (number, usize::from(reversed))
    }
}
