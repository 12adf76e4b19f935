use chronoloc_api::{BodyEstimate, GeoEstimate, NodeEstimate};

use super::*;

fn at(ms: i64) -> Timestamp {
    Timestamp::from_millisecond(1_800_000_000_000 + ms).unwrap()
}

fn gate() -> Gate {
    Gate::new(Rules {
        nodes: Vec::new(),
        max_age_s: 1.0,
        needs_geo: false,
    })
}

/// Anchor 1, and tag 2 that moves along x at 5 m/s and was just heard.
fn snapshot(ms: i64) -> Snapshot {
    let nodes = [1, 2].map(|id| {
        let mut node = NodeEstimate::new(id.into());
        (node.status, node.anchor, node.mobile) = (Status::Located, id == 1, id == 2);
        let speed = if node.mobile { 5.0 } else { 0.0 };
        node.position = Some(vec![speed * ms as f64 / 1e3, 1.0]);
        node.velocity = Some(vec![speed, 0.0]);
        node.covariance = Some(vec![vec![0.0025, 0.0], vec![0.0, 0.0025]]);
        node.silent_s = Some(0.002);
        node
    });
    Snapshot {
        time: Some(at(ms)),
        frame: Frame::Anchored,
        nodes: nodes.into(),
        ..Snapshot::default()
    }
}

fn words(changes: Vec<Change>) -> String {
    let word = |change| match change {
        Change::Layout(_) => "",
        Change::Fix(fix) if fix.is_jump => "jump",
        Change::Fix(_) => "fix",
        Change::Lost(_, why) => why.brief(),
    };
    changes.into_iter().map(word).collect()
}

/// What comes of the estimate at `ms` after `change`, if it arrives 50 ms later.
fn judge(gate: &mut Gate, ms: i64, change: impl FnOnce(&mut Snapshot)) -> String {
    let mut snapshot = snapshot(ms);
    change(&mut snapshot);
    words(gate.judge(&snapshot, false, at(ms + 50)))
}

#[test]
fn each_fault_is_told_once_and_the_next_fix_is_a_jump() {
    type Fault = fn(&mut Snapshot);
    let faults: [(Fault, &str); 11] = [
        (|s| s.frame = Frame::AnchorFree, "axes not anchored"),
        (|s| s.frame = Frame::PartlyAnchored, "axes not anchored"),
        (
            |s| s.geo = Some(GeoEstimate::default()),
            "map not placed on Earth",
        ),
        (|s| s.time = None, "fix not fresh"),
        (|s| s.time = Some(at(-2000)), "fix not fresh"),
        (|s| s.time = Some(at(2000)), "fix not fresh"),
        (|s| s.nodes[1].stale = true, "tag not heard"),
        (|s| s.nodes[1].silent_s = Some(1.5), "tag not heard"),
        (
            |s| s.nodes[1].status = Status::Ambiguous,
            "position ambiguous",
        ),
        (
            |s| s.nodes[1].status = Status::Unlocatable,
            "tag not located",
        ),
        (|s| s.nodes[1].covariance = None, "tag not located"),
    ];
    for (fault, told) in faults {
        let mut gate = gate();
        assert_eq!(judge(&mut gate, 0, |_| {}), "fix");
        assert_eq!(judge(&mut gate, 100, fault), told);
        assert_eq!(judge(&mut gate, 200, fault), "");
        assert_eq!(judge(&mut gate, 300, |_| {}), "jump");
        assert_eq!(judge(&mut gate, 400, |_| {}), "fix");
    }
}

#[test]
fn no_measurement_is_sent_twice() {
    let mut gate = gate();
    assert_eq!(words(gate.judge(&snapshot(0), true, at(50))), "");
    assert_eq!(judge(&mut gate, 100, |_| {}), "fix");
    // The same round again, an earlier one, and then rounds of other tags with a jittering time.
    assert_eq!(judge(&mut gate, 100, |_| {}), "");
    assert_eq!(judge(&mut gate, 90, |_| {}), "");
    for (ms, silent_s) in [(230, 0.102), (270, 0.202), (420, 0.302)] {
        let unheard = |s: &mut Snapshot| s.nodes[1].silent_s = Some(silent_s);
        assert_eq!(judge(&mut gate, ms, unheard), "");
    }
    assert_eq!(judge(&mut gate, 500, |_| {}), "fix");
    let later_slot = |s: &mut Snapshot| s.nodes[1].silent_s = Some(0.01);
    assert_eq!(judge(&mut gate, 600, later_slot), "fix");
}

#[test]
fn a_step_of_the_tag_or_the_axes_is_a_jump() {
    let steps: [fn(&mut Snapshot); 3] = [
        |s| s.nodes[1].position.as_mut().unwrap()[1] += 0.7,
        |s| s.nodes[0].position.as_mut().unwrap()[1] += 0.1,
        |s| s.geo.insert(GeoEstimate::default()).reference = Some(Georeference::default()),
    ];
    for step in steps {
        let mut gate = gate();
        assert_eq!(judge(&mut gate, 0, |_| {}), "fix");
        assert_eq!(judge(&mut gate, 100, step), "jump");
        assert_eq!(judge(&mut gate, 200, step), "fix");
    }
}

#[test]
fn silence_loses_the_fix_and_a_clock_set_back_does_not_lose_it_for_good() {
    let mut gate = gate();
    judge(&mut gate, 0, |_| {});
    assert_eq!(words(gate.expire(at(1000))), "");
    assert_eq!(words(gate.expire(at(1100))), "tag not heard");
    assert_eq!(words(gate.expire(at(1200))), "");
    assert_eq!(judge(&mut gate, -3_600_000, |_| {}), "jump");
}

#[test]
fn a_body_passes_with_its_heading_while_a_tag_of_it_is_heard() {
    let mut gate = gate();
    let mut told = |ms, silent_s| {
        let mut snapshot = snapshot(ms);
        let (tag, mut cart) = (snapshot.nodes.remove(1), BodyEstimate::new(3.into()));
        (cart.status, cart.position, cart.covariance) = (tag.status, tag.position, tag.covariance);
        (cart.heading_deg, cart.heading_sigma_deg) = (Some(30.0), Some(2.0));
        cart.silent_s = Some(silent_s);
        snapshot.bodies.push(cart);
        gate.judge(&snapshot, false, at(ms)).pop().unwrap()
    };
    assert!(matches!(told(0, 0.0), Change::Fix(fix) if fix.heading_deg == Some((30.0, 2.0))));
    assert!(matches!(told(100, 0.1), Change::Layout(_)));
}
