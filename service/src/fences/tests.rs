use chronoloc_api::{NodeEstimate, read_network};

use super::*;

/// An L whose arms are 2 m wide and 6 m long, and a circle apart from it.
const SITE: &str = "
[nodes.1]
mobile = true
[fences.ell]
polygon = [[0, 0], [6, 0], [6, 2], [2, 2], [2, 6], [0, 6], [0, 0]]
height_range = [0, 3]
[fences.ring]
center = [20, 0]
radius_m = 2
timeout_s = 5";

struct Watch {
    network: Network,
    inside: BTreeSet<(String, NodeId)>,
}

impl Watch {
    fn new() -> Self {
        Self {
            network: read_network(SITE.as_bytes()).unwrap(),
            inside: BTreeSet::new(),
        }
    }

    /// The events, as `+ell` or `-ring Timeout`.
    fn judge(&mut self, tag: NodeEstimate, is_new: bool, idle_s: f64) -> String {
        let mut estimate = Estimate::default();
        estimate.nodes.push(tag);
        let evidence = Evidence {
            estimate: &estimate,
            is_new,
            idle_s,
        };
        let events = crossings(&self.network, &self.inside, &evidence);
        let word = |event: FenceEvent| {
            let key = (event.fence_id.clone(), event.provider_id);
            match (event.event_type, event.cause) {
                (Crossing::RegionEntry, _) if self.inside.insert(key.clone()) => {
                    format!("+{}", key.0)
                }
                (Crossing::RegionExit, cause) if self.inside.remove(&key) => {
                    format!("-{} {cause:?}", key.0)
                }
                _ => panic!("told twice"),
            }
        };
        events.into_iter().map(word).collect()
    }

    fn see(&mut self, position: [f64; 3], sigma_m: f64) -> String {
        self.judge(tag(position, [sigma_m; 3]), true, 0.0)
    }
}

fn tag(position: [f64; 3], sigmas_m: [f64; 3]) -> NodeEstimate {
    let mut tag = NodeEstimate::new(1.into());
    (tag.status, tag.mobile, tag.silent_s) = (Status::Located, true, Some(0.0));
    let row = |i: usize| (0..3).map(move |j| if i == j { sigmas_m[i].powi(2) } else { 0.0 });
    tag.covariance = Some((0..3).map(|i| row(i).collect()).collect());
    tag.position = Some(position.into());
    tag
}

#[test]
fn an_exact_fix_is_inside_where_the_two_arms_or_the_circle_are() {
    // Whole metres put the point level with corners, where a count of crossings goes wrong.
    for (x, y) in (-4..100).flat_map(|x| (-12..30).map(move |y| (x as f64 / 4.0, y as f64 / 4.0))) {
        let is_in_arm = |long: f64, wide: f64| long > 0.0 && long < 6.0 && wide > 0.0 && wide < 2.0;
        let expected = match () {
            () if is_in_arm(x, y) || is_in_arm(y, x) => "+ell",
            () if (x - 20.0).hypot(y) < 2.0 => "+ring",
            () => "",
        };
        assert_eq!(Watch::new().see([x, y, 1.0], 1e-6), expected, "{x} {y}");
    }
}

#[test]
fn a_tag_on_an_edge_does_not_chatter() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut normal = || (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
    for (edge, sigma_m) in [([4.0, 2.0], 0.03), ([4.0, 0.0], 0.1), ([22.0, 0.0], 0.1)] {
        let mut watch = Watch::new();
        // Ten minutes at 10 Hz.
        let mut jitter = |_| [edge[0], edge[1], 1.5].map(|m| m + sigma_m * normal());
        let told: String = (0..6000).map(|i| watch.see(jitter(i), sigma_m)).collect();
        assert!(told == "+ell" || told == "+ring", "{told}");
    }
}

#[test]
fn an_uncertain_fix_changes_nothing() {
    let (inside, outside) = ([1.0, 4.0, 1.5], [5.0, 5.0, 1.5]);
    let doubts: [fn(&mut NodeEstimate); 4] = [
        |tag| tag.status = Status::Ambiguous,
        |tag| tag.status = Status::Unlocatable,
        |tag| tag.stale = true,
        |tag| tag.covariance = self::tag([0.0; 3], [1.0; 3]).covariance,
    ];
    for doubt in doubts {
        let mut watch = Watch::new();
        for (place, event) in [(inside, "+ell"), (outside, "-ell Position")] {
            let mut doubtful = tag(place, [0.05; 3]);
            doubt(&mut doubtful);
            assert_eq!(watch.judge(doubtful, true, 0.0), "");
            assert_eq!(watch.judge(tag(place, [0.05; 3]), false, 0.0), "");
            assert_eq!(watch.see(place, 0.05), event);
        }
    }
}

#[test]
fn doubt_along_a_corridor_does_not_count_against_its_walls() {
    let told = |sigmas_m| Watch::new().judge(tag([1.0, 4.0, 1.5], sigmas_m), true, 0.0);
    assert_eq!([told([0.1, 0.9, 0.1]), told([0.9, 0.1, 0.1])], ["+ell", ""]);
}

#[test]
fn heights_silence_and_a_deleted_fence_end_a_stay() {
    let mut watch = Watch::new();
    assert_eq!(watch.see([1.0, 1.0, 1.0], 0.05), "+ell");
    assert_eq!(watch.see([1.0, 1.0, 3.3], 0.05), "");
    assert_eq!(watch.see([1.0, 1.0, 3.5], 0.05), "-ell Position");
    assert_eq!(watch.see([1.0, 1.0, 1.0], 0.05), "+ell");
    assert_eq!(watch.see([20.0, 0.0, 9.0], 0.05), "-ell Position+ring");

    let there = || tag([20.0, 0.0, 9.0], [0.05; 3]);
    assert_eq!(watch.judge(there(), false, 4.9), "");
    assert_eq!(watch.judge(there(), false, 5.1), "-ring Timeout");
    assert_eq!(watch.judge(there(), false, 0.0), "");
    assert_eq!(watch.judge(there(), true, 0.0), "+ring");
    watch.network.fences.clear();
    assert_eq!(watch.judge(there(), false, 0.0), "-ring Removed");
}
