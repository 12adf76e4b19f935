//! A seed gives the rounds that it gave in release 0.1.0.

use chronoloc_simulator::{Role, Scene, Schedule, Trouble};

/// A polynomial hash of every time and stamp.
fn digest(scene: &Scene) -> u64 {
    let mut numbers = Vec::new();
    for round in scene.rounds(40) {
        numbers.extend(round.time.map(|time| time.as_millisecond() as u64));
        for message in round.messages {
            numbers.extend(message.tx);
            numbers.extend(message.receptions.iter().map(|reception| reception.rx));
        }
    }
    let mix = |sum: u64, number: &u64| sum.wrapping_mul(1_000_003).wrapping_add(*number);
    numbers.iter().fold(0, mix)
}

#[test]
fn released_scenes_keep_their_rounds() {
    let mut two_way = Scene::grid(2, 12, 3);
    two_way.add_tag("T", Role::Full);
    two_way.make_realistic(1.5);
    two_way.schedule = Schedule::TwoWay;
    let mut troubled = Scene::room(3, 7, 2);
    for trouble in [
        Trouble::Restart,
        Trouble::WarmUp,
        Trouble::PassiveTags,
        Trouble::LongSilence,
        Trouble::ShortCounters,
    ] {
        troubled.add(trouble, 4.0);
    }
    let digests = [Scene::showcase(), two_way, troubled].map(|scene| digest(&scene));
    assert_eq!(
        digests,
        [
            9691711083678142650,
            15373535088249074802,
            16751362200354622603
        ]
    );
}
