//! The running statistics of each link between still nodes.

use rustc_hash::FxHashMap;

use super::change::{ChangeDetector, Sample};
use crate::{
    model::Sym2,
    observations::{LinkKind, LinkObservation, NodeObservation, WayObservation},
    params::{
        GATE_SIGMAS, LEAST_CLOCK_JUMP_M, MOBILE_WANDER, NOISE_PRIOR_COUNT, USUAL_NOISE_M,
        WANDER_FLOOR,
    },
    stats::{Gaussian, Moments},
    timebase::TimedRange,
};

/// A reception's time on the timeline, and the left side of the window's model.
#[derive(Clone, Copy, Debug)]
struct Arrival {
    time_s: f64,
    gain_m: f64,
}

/// How a reception lies against the line through the two before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Heard {
    OnLine,
    Jumped,
    /// There is no such line yet, or none since a jump.
    Unforeseen,
}

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Way {
    /// Accepted flights: those that left the window, and those with the window's added.
    pub past: Moments,
    pub flights: Moments,
    /// Mean time of the flights that were last in the window.
    pub clock_s: f64,
    pub heard: u64,
    /// A flight that waits for one the other way, to make a two-way length.
    pub unpaired_m: Option<f64>,
    latest: Option<Arrival>,
    /// An earlier one, for the slope.
    base: Option<Arrival>,
    /// Time from a reception the other way to the next one this way.
    reply_s: Moments,
}

impl Way {
    fn follow(&mut self, arrival: Arrival) -> Heard {
        let last = self.latest.replace(arrival);
        let Some((base, last)) = self.base.zip(last) else {
            self.base = last;
            return Heard::Unforeseen;
        };
        let ahead_s = arrival.time_s - last.time_s;
        let ratio = ahead_s / (last.time_s - base.time_s);
        let innovation_m = arrival.gain_m - last.gain_m - ratio * (last.gain_m - base.gain_m);
        let wander_m = MOBILE_WANDER * ahead_s * (arrival.time_s - base.time_s).sqrt();
        let has_jumped =
            innovation_m.abs() > LEAST_CLOCK_JUMP_M * ratio.max(1.0) + GATE_SIGMAS * wander_m;
        // Two messages of one burst would give a poor slope.
        self.base = Some(if ratio > 0.25 { last } else { base }).filter(|_| !has_jumped);
        if has_jumped {
            Heard::Jumped
        } else {
            Heard::OnLine
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Link {
    /// Way 0 runs from the first to the second.
    pub ends: [usize; 2],
    /// The end that was heard first, which in two-way ranging is the tag.
    pub initiator: usize,
    pub kind: LinkKind,
    pub ways: [Way; 2],
    /// One reception's standard deviation.
    pub noise_m: f64,
    pub detector: ChangeDetector,
    pub resets: u32,
    pub slot: Option<u32>,
}

impl Link {
    pub fn is_repeated(&self) -> bool {
        self.ways.iter().any(|way| way.heard > 1)
    }

    /// Whether its length holds the offset between its ends' clocks.
    pub fn is_one_way(&self) -> bool {
        self.kind != LinkKind::Ranged && self.ways.iter().any(|way| way.heard == 0)
    }

    pub fn last_heard_s(&self) -> f64 {
        let times = self.ways.iter().filter_map(|way| way.latest);
        times.fold(f64::MIN, |latest_s, arrival| latest_s.max(arrival.time_s))
    }

    /// Notes a reception. `None` if it is a repeat, or older than the latest.
    pub fn hear(&mut self, way: usize, time_s: f64, gain_m: f64) -> Option<Heard> {
        let (question, own) = (self.ways[1 - way].latest, &mut self.ways[way]);
        let previous = own.latest.unwrap_or(Arrival {
            time_s: f64::MIN,
            gain_m,
        });
        // Two reports of one message differ only by the timeline's roughness, and by rounding.
        let is_repeat = time_s < previous.time_s + 1e-3 && (previous.gain_m - gain_m).abs() < 1e-4;
        if is_repeat || time_s <= previous.time_s {
            return None;
        }
        if let Some(question) = question.filter(|question| question.time_s > previous.time_s) {
            own.reply_s.add((time_s - question.time_s).clamp(0.0, 10.0));
        }
        own.heard += 1;
        Some(own.follow(Arrival { time_s, gain_m }))
    }

    /// Takes a range that a board worked out. Returns whether it passes the gate.
    pub fn add_range(&mut self, range: &TimedRange, memory: f64) -> bool {
        let (time_s, length_m, way) = (range.time_s, range.range_m, &mut self.ways[0]);
        (way.latest, way.heard) = (
            Some(Arrival {
                time_s,
                gain_m: length_m,
            }),
            way.heard + 1,
        );
        let had_level = self.detector.level_m().is_some();
        let is_inlier = self.detector.observe(Sample { time_s, length_m });
        match self.detector.level_m() {
            // The first few were taken unseen, and their median now stands in for them.
            Some(level_m) if !had_level => way.past = Moments::of_repeats(level_m, way.past.count),
            _ if is_inlier => way.past.add(length_m),
            _ => {}
        }
        way.past.fade_to(memory);
        way.flights = way.past;
        self.update_noise(USUAL_NOISE_M, 1.0);
        is_inlier
    }

    /// What the flights that left the window say of the two lengths: the information on their mix,
    /// and its mean. How the two differ is left to the window, so that offsets cannot creep.
    pub fn prior(&self) -> (Sym2, f64) {
        let [a, b] = self.ways.map(|way| way.past);
        let count = (a.count + b.count).max(1e-9);
        let mix = Sym2::new(a.count * a.count, a.count * b.count, b.count * b.count);
        let mean_m = (a.mean() * a.count + b.mean() * b.count) / count;
        (
            mix.scaled(1.0 / (count * self.noise_m * self.noise_m)),
            mean_m,
        )
    }

    /// `inflation` restores the variance that fitting the clocks took from the flights.
    pub fn update_noise(&mut self, network_noise_m: f64, inflation: f64) {
        let mut scatter = NOISE_PRIOR_COUNT * network_noise_m * network_noise_m;
        let mut freedom = NOISE_PRIOR_COUNT;
        for way in &self.ways {
            scatter += inflation * way.flights.scatter();
            freedom += (way.flights.count - 1.0).max(0.0);
        }
        self.noise_m = (scatter / freedom).sqrt();
    }

    /// Forgets its length.
    pub fn reset(&mut self) {
        self.resets = self.resets.wrapping_add(1);
        self.detector.forget_level();
        for way in &mut self.ways {
            (way.past, way.unpaired_m) = (Moments::default(), None);
        }
    }

    /// Forgets that it was ever heard.
    pub fn clear(&mut self) {
        self.reset();
        (self.ways, self.slot, self.detector) = Default::default();
    }

    /// The weighted mean of its two ways. `wander_variance` sums its ends' wanders squared.
    fn length_m(&self, asymmetry_m: f64, wander_variance: f64) -> Gaussian {
        let (mut sum, mut weights, mut receptions) = (Gaussian::default(), 0.0, 0.0);
        for way in self.ways.iter().filter(|way| way.flights.count > 0.0) {
            let mean = Gaussian::new(way.flights.mean(), self.noise_m.powi(2) / way.flights.count);
            let weight = (mean.variance + asymmetry_m * asymmetry_m).recip();
            sum = sum.plus(mean.scaled(weight));
            weights += weight;
            receptions += way.flights.count;
        }
        // Clocks wander between a message and its answer, by q²·reply²·period/12 an exchange.
        let [a, b] = self.ways.map(|way| way.reply_s.mean());
        let reply_s = if a * b > 0.0 { a.min(b) } else { a + b };
        let wandered = wander_variance * reply_s * reply_s * (a + b) / (12.0 * receptions);
        sum.scaled(weights.recip())
            .plus(Gaussian::new(0.0, wandered))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Links {
    pub all: Vec<Link>,
    numbers: FxHashMap<u64, usize>,
    /// By node: the messages that it sent, and when it was last moved.
    pub sent: Vec<u64>,
    pub moved_s: Vec<Option<f64>>,
}

impl Links {
    pub fn make_room(&mut self, nodes: usize) {
        self.sent.resize(nodes, 0);
        self.moved_s.resize(nodes, None);
    }

    /// For a node whose counter starts afresh. A link that was heard once still holds the error of
    /// the old clock's rate, and hearing it once more would not take that out.
    pub fn drop_unrepeated(&mut self, node: usize) {
        for link in &mut self.all {
            if link.ends.contains(&node) && link.kind != LinkKind::Ranged && !link.is_repeated() {
                link.clear();
            }
        }
    }

    /// The link's number and the way that this reception takes.
    pub fn find(
        &mut self,
        [sender, receiver]: [usize; 2],
        kind: LinkKind,
        noise_m: f64,
    ) -> (usize, usize) {
        let is_reversed = kind != LinkKind::Blink && receiver < sender;
        let ends = if is_reversed {
            [receiver, sender]
        } else {
            [sender, receiver]
        };
        let key = (kind as u64) << 48 | (ends[0] as u64) << 24 | ends[1] as u64;
        let number = *self.numbers.entry(key).or_insert(self.all.len());
        if number == self.all.len() {
            self.all.push(Link {
                ends,
                initiator: sender,
                kind,
                ways: Default::default(),
                noise_m,
                detector: ChangeDetector::default(),
                resets: 0,
                slot: None,
            });
        }
        (number, usize::from(is_reversed))
    }

    /// `wanders` holds the wander of each node that has a clock.
    pub fn observe(
        &self,
        wanders: &[Option<f64>],
        asymmetry_m: f64,
        clock_s: f64,
    ) -> Vec<LinkObservation> {
        let observe_way = |way: &Way| WayObservation {
            count: way.flights.count,
            mean_m: way.flights.mean(),
            age_s: way.clock_s - clock_s,
            heard: way.heard,
            last_heard_s: way.latest.map(|arrival| arrival.time_s),
        };
        let mut observed = Vec::with_capacity(self.all.len());
        for link in &self.all {
            let [a, b] = link.ends.map(|end| wanders[end].unwrap_or(WANDER_FLOOR));
            observed.push(LinkObservation {
                ends: link.ends,
                kind: link.kind,
                ways: link.ways.each_ref().map(observe_way),
                length_m: link.length_m(asymmetry_m, a * a + b * b),
                noise_m: link.noise_m,
                is_nlos_now: link.detector.change().is_some_and(|shift| shift.by_m > 0.0),
                resets: link.resets,
            });
        }
        observed
    }

    /// Tells each node when it was moved, and how far most of its links are shifted right now.
    pub fn observe_changes(&self, nodes: &mut [NodeObservation]) {
        let (mut links, mut shifts) = (
            vec![0.0; nodes.len()],
            vec![Moments::default(); nodes.len()],
        );
        for link in self.all.iter().filter(|link| link.is_repeated()) {
            for end in link.ends {
                links[end] += 1.0;
                if let Some(shift) = link.detector.shift(1) {
                    shifts[end].add(shift.by_m.abs());
                }
            }
        }
        for (number, node) in nodes.iter_mut().enumerate() {
            let shifted = shifts[number];
            node.last_move_s = self.moved_s.get(number).copied().flatten();
            if shifted.count >= 2.0 && 2.0 * shifted.count > links[number] {
                node.shift_m = shifted.mean();
            }
        }
    }
}
