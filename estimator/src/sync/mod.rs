//! Takes the clocks out of the stamps.
//!
//! Links between still nodes go through a sliding [`Window`], which fits all their clocks and
//! lengths together. A link with a moving end has a new length each time, so its [`Exchanges`] are
//! turned into ranges one by one. What has no answer becomes a pseudorange against the still end's
//! synchronised clock.

mod chain;
mod change;
mod exchange;
mod gating;
mod insert;
mod links;
mod marginalise;
mod mobility;
mod relay;
mod slips;
mod solver;
mod window;

use crate::{
    observations::{ClockObservation, LinkObservation, Measurement, NodeObservation, Tally},
    params::ASYMMETRY_SHARE,
    site::Site,
    ticks::Counter,
    timebase::Timed,
};
use exchange::Exchanges;
use window::Window;

/// The window is fitted when this many epochs wait, or `FEW_EPOCHS` if it holds `LARGE_WINDOW`
/// states and receptions. That bounds its memory.
const CHUNK_EPOCHS: usize = 256;
const FEW_EPOCHS: usize = 16;
const LARGE_WINDOW: usize = 500_000;

/// The instant of the newest clock estimates.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockInstant {
    pub network_s: f64,
    pub clock_s: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Synchroniser {
    window: Window,
    exchanges: Exchanges,
    /// Receptions that each direction of a link remembers.
    memory: f64,
}

impl Synchroniser {
    pub fn new(site: &Site, counter: Counter, memory: f64) -> Self {
        Self {
            window: Window::new(ASYMMETRY_SHARE * site.network.link_bias_m),
            exchanges: Exchanges::new(counter),
            memory,
        }
    }

    /// Takes in some rounds, and appends what they measure of moving nodes to `out`.
    pub fn absorb(&mut self, timed: &mut Timed, site: &Site, out: &mut Vec<Measurement>) {
        timed.messages.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        let is_answered = self.exchanges.absorb(timed, site, out);
        self.window.make_room(site.len());
        for range in &timed.ranges {
            match range.ends.map(|end| site.is_mobile(end)) {
                _ if range.ends[0] == range.ends[1] || !range.range_m.is_finite() => {}
                [false, false] => self.window.insert_range(range, self.memory),
                [true, _] => out.push(Measurement::range(
                    range.ends,
                    range.round,
                    range.time_s,
                    range.range_m,
                )),
                [false, true] => {
                    let ends = [range.ends[1], range.ends[0]];
                    out.push(Measurement::range(
                        ends,
                        range.round,
                        range.time_s,
                        range.range_m,
                    ));
                }
            }
        }
        let most = timed.receptions.len().min(LARGE_WINDOW);
        self.window.receptions.reserve(most);
        let mut rest = &timed.messages[..];
        while !rest.is_empty() {
            let waiting = self.window.unsolved_epochs();
            if waiting >= CHUNK_EPOCHS
                || (waiting >= FEW_EPOCHS && self.window.size() > LARGE_WINDOW)
            {
                self.fit(out);
            }
            rest = self
                .window
                .insert_epoch(rest, &timed.receptions, &is_answered, site);
        }
        self.fit(out);
    }

    fn fit(&mut self, out: &mut Vec<Measurement>) {
        self.window.fit();
        self.window.take_pseudoranges(out);
        self.window.marginalise(self.memory);
    }

    /// Nodes described as still whose links show that they move.
    pub fn moving_nodes(&self, site: &Site, since_s: f64) -> Vec<usize> {
        mobility::moving_nodes(&self.window.links.all, site, since_s)
    }

    /// Whether several nodes only ever answer, as anchors do that tags poll.
    pub fn is_polled(&self) -> bool {
        mobility::answerers(&self.window.links.all) >= 3
    }

    /// Forgets the still links of a node that turns out to move.
    pub fn retire(&mut self, node: usize) {
        self.window.retire(node);
    }

    pub fn instant(&self, now_s: f64) -> ClockInstant {
        let by_window = self.window.instant();
        by_window.unwrap_or(ClockInstant {
            network_s: now_s,
            clock_s: now_s,
        })
    }

    pub fn links(&self) -> Vec<LinkObservation> {
        self.window.observe_links()
    }

    /// Adds the clocks and the moves to what the timeline knows of the nodes.
    pub fn observe_nodes(
        &self,
        nodes: &mut [NodeObservation],
        site: &Site,
        instant: ClockInstant,
        counter: Counter,
    ) {
        for (number, node) in nodes.iter_mut().enumerate() {
            node.clock = self
                .clock(number, node, instant, counter)
                .filter(|_| !site.is_mobile(number));
        }
        self.window.links.observe_changes(nodes);
        relay::chain_clocks(
            &self.exchanges.pair_clocks(),
            nodes,
            site,
            instant.network_s,
            counter,
        );
    }

    fn clock(
        &self,
        node: usize,
        heard: &NodeObservation,
        instant: ClockInstant,
        counter: Counter,
    ) -> Option<ClockObservation> {
        let (origin, segment) = heard.origin?;
        // The states are departures from the synchronised time, which lags the timeline's.
        let lag = counter.nearest_span(instant.clock_s - instant.network_s);
        self.window.clock(node, segment, origin.plus(lag))
    }

    /// `given` counts repeated receptions too, and they are taken off here.
    pub fn tally(&self, given: u64) -> Tally {
        let own = self.window.tally();
        let repeats = self.window.repeats + self.exchanges.repeats;
        Tally {
            given: given.saturating_sub(repeats),
            ..own
        }
    }

    /// The solver's steps so far, and whether its latest solve converged.
    pub fn progress(&self) -> (u64, bool) {
        (self.window.iterations, self.window.converged)
    }
}
