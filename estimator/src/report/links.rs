//! Lists the links, each pair of nodes once and in order of id.

use chronoloc_api::LinkEstimate;

use super::Report;

/// Where a link goes in the list, as one number so that thousands sort fast: the ranks of its ends,
/// and whether it is one-way, since of two for one pair the two-way one comes first.
fn key(ranks: [u64; 2], is_one_way: bool) -> u64 {
    ranks[0].min(ranks[1]) << 17 | ranks[0].max(ranks[1]) << 1 | u64::from(is_one_way)
}

impl Report<'_> {
    pub(super) fn links(&self) -> Vec<LinkEstimate> {
        let (still, moving) = (&self.observations.links, &self.tracks.links);
        let mut rank = vec![0; self.site.len()];
        for (place, &node) in (0..).zip(self.site.by_id()) {
            rank[node] = place;
        }
        let mut keys = Vec::with_capacity(still.len() + moving.len());
        // A link's number is among the still links, or after them among the moving ones.
        let mut add = |number: usize, ends: [usize; 2], is_one_way: bool| {
            keys.push((key(ends.map(|end| rank[end]), is_one_way), number));
        };
        for (number, link) in still.iter().enumerate() {
            if link.receptions() > 0.0 {
                add(number, link.ends, !link.is_two_way());
            }
        }
        for (number, link) in (still.len()..).zip(moving) {
            add(number, link.ends, link.range_m.is_none());
        }
        keys.sort_by_key(|&(key, _)| key);
        keys.dedup_by_key(|&mut (key, _)| key >> 1);
        let link = |&(_, number): &(u64, usize)| match number.checked_sub(still.len()) {
            None => self.still_link(number),
            Some(number) => self.moving_link(number),
        };
        keys.iter().map(link).collect()
    }

    fn still_link(&self, number: usize) -> LinkEstimate {
        let link = &self.observations.links[number];
        let fit = self.solution.links.get(number).copied().flatten();
        let ends = if link.ways[0].count > 0.0 {
            link.ends
        } else {
            [link.ends[1], link.ends[0]]
        };
        let mut out = self.link(
            ends,
            link.is_two_way()
                .then(|| link.length_m.mean - self.site.stated_link_delay_m(ends)),
        );
        out.residual_m = fit.map(|fit| link.length_m.mean - fit.length_m);
        out.suspect = link.is_nlos_now || fit.is_some_and(|fit| fit.is_suspect);
        (out.noise_m, out.receptions) = (Some(link.noise_m), link.receptions() as u64);
        out
    }

    fn moving_link(&self, number: usize) -> LinkEstimate {
        let link = &self.tracks.links[number];
        let mut out = self.link(link.ends, link.range_m);
        (out.residual_m, out.suspect, out.receptions) =
            (link.residual_m, link.is_suspect, link.receptions);
        out
    }

    /// A one-way link keeps its sender first.
    fn link(&self, ends: [usize; 2], range_m: Option<f64>) -> LinkEstimate {
        let mut ids = ends.map(|end| self.site.id(end));
        if range_m.is_some() {
            ids.sort();
        }
        let mut link = LinkEstimate::new(ids[0].clone(), ids[1].clone());
        link.range_m = range_m;
        link
    }
}
