//! Many tags that each range to 8 of 100 anchors, and a subscriber to one of them.

use std::time::{Duration, Instant};

use chronoloc_api::Round;
use chronoloc_simulator::{Exchange, Motion, Scene, Schedule};
use chronoloc_tests::{Client, Service, Stream, jsonl};
use jiff::SignedDuration;

use crate::measure::{Sample, cpu_s, last_round, memory_mb};

const ANCHORS: usize = 100;
const NEAREST: usize = 8;
const WATCHED: &str = "T0";
const WARM: Duration = Duration::from_secs(2);
/// In a hundred fixes the 99th percentile would be the slowest.
const TIMED: Duration = Duration::from_secs(30);
/// A service this far behind has failed, and is sent no more.
const GRACE: Duration = Duration::from_secs(5);
const MOST_P99_MS: f64 = 50.0;
/// Tags, and fixes a second for each. A network holds 2,000 nodes, so the rate rises at the end.
const LOADS: [(usize, u32); 10] = [
    (50, 10),
    (100, 10),
    (250, 10),
    (500, 10),
    (1000, 10),
    (1400, 10),
    (1900, 10),
    (1900, 15),
    (1900, 25),
    (1900, 40),
];
const REQUIRED: usize = 4;

/// How a gateway packs the tags' ranges.
#[derive(Clone, Copy, Debug)]
enum Packing {
    /// One round holds a fix of every tag.
    RoundForAll,
    /// Each fix is a round, and the tags take turns. A tenth of them are posted together.
    RoundForEach,
}

struct Post {
    /// Since the load began.
    due: Duration,
    body: Vec<u8>,
    /// The rounds sent, these included.
    total: u64,
    /// Whether it holds a fix of the watched tag.
    is_watched: bool,
}

pub fn hold() {
    for packing in [Packing::RoundForAll, Packing::RoundForEach] {
        run(packing, LOADS[REQUIRED]);
    }
}

/// Steps up from 1,000 tags while the load is held, or down until it is.
pub fn fill() {
    for packing in [Packing::RoundForAll, Packing::RoundForEach] {
        let holds = |load: &(usize, u32)| run(packing, *load);
        let held = if holds(&LOADS[REQUIRED]) {
            let heavier = LOADS[REQUIRED + 1..].iter().copied();
            heavier.take_while(holds).last().or(Some(LOADS[REQUIRED]))
        } else {
            LOADS[..REQUIRED].iter().copied().rfind(holds)
        };
        match held {
            Some((tags, hz)) => println!("  the most held is {tags} tags at {hz} Hz"),
            None => println!("  no load was held"),
        }
    }
}

fn scene(tags: usize, hz: u32) -> Scene {
    let mut scene = Scene::grid(1, ANCHORS, 2);
    (0..ANCHORS).for_each(|anchor| scene.survey(anchor));
    for tag in 0..tags {
        scene.add_mover(&format!("T{tag}"), Motion::WALK);
    }
    (scene.schedule, scene.round_s) = (Schedule::Polling, 1.0 / f64::from(hz));
    (scene.polling.exchange, scene.polling.nearest) = (Exchange::Range, Some(NEAREST));
    (scene.noise_m, scene.reach_m) = (0.05, f64::INFINITY);
    scene
}

fn posts(scene: &Scene, packing: Packing) -> Vec<Post> {
    let period = Duration::from_secs_f64(scene.round_s);
    let count = (WARM + TIMED).div_duration_f64(period).round() as u32;
    let (mut posts, mut total) = (Vec::new(), 0);
    for (index, round) in (0..count).zip(scene.run()) {
        let rounds = match packing {
            Packing::RoundForAll => vec![round],
            Packing::RoundForEach => in_turns(&round, period),
        };
        for (tenth, part) in (0..).zip(rounds.chunks(rounds.len().div_ceil(10))) {
            total += part.len() as u64;
            posts.push(Post {
                due: index * period + tenth * period / 10,
                body: jsonl(part),
                total,
                is_watched: tenth == 0,
            });
        }
    }
    posts
}

/// Each tag's ranges as a round of its own, spread evenly over the period.
fn in_turns(round: &Round, period: Duration) -> Vec<Round> {
    let turn = SignedDuration::try_from(period).unwrap() / (round.ranges.len() / NEAREST) as i32;
    (0..)
        .zip(round.ranges.chunks(NEAREST))
        .map(|(tag, ranges)| {
            Round::of_ranges(round.time.map(|time| time + turn * tag), ranges.to_vec())
        })
        .collect()
}

/// A load is held if every round is stored, and 99 % of the watched tag's fixes come in time.
fn run(packing: Packing, (tags, hz): (usize, u32)) -> bool {
    let (scene, service) = (scene(tags, hz), Service::start(&[]));
    let description = serde_json::to_value(&scene.description).unwrap();
    service.put("/v1/networks/site", description).ok();
    let posts = posts(&scene, packing);
    let total = posts.last().unwrap().total;
    let stream = service.stream("site", &format!("?node={WATCHED}")).unwrap();
    let (start, cpu_before_s) = (Instant::now(), cpu_s(&service.process));
    let fixes = std::thread::scope(|scope| {
        let reader = scope.spawn(|| read(stream, start, total));
        send(&service, &posts, start);
        reader.join().unwrap()
    });
    let cores = (cpu_s(&service.process) - cpu_before_s) / start.elapsed().as_secs_f64();

    let (delays, due) = delays(&posts, &fixes);
    let (delivered, stored) = (delays.len(), service.round_count("site"));
    let delays: Sample = delays.into_iter().collect();
    println!(
        "  {tags} tags at {hz} Hz, {packing:?}: {stored} of {total} rounds stored, {delivered} of {due} fixes delivered\n    \
         {delays}; service at {cores:.2} cores and {:.0} MB at most",
        memory_mb(&service.process, "VmHWM")
    );
    stored == total && 100 * delivered >= 99 * due && delays.quantile_ms(0.99) < MOST_P99_MS
}

fn send(client: &Client, posts: &[Post], start: Instant) {
    for post in posts {
        std::thread::sleep(post.due.saturating_sub(start.elapsed()));
        let reply = client.send(
            "POST",
            "/v1/networks/site/rounds",
            "application/x-ndjson",
            &post.body,
        );
        if reply.status != 200 {
            println!("    refused: {}", reply.text);
            return;
        }
        if start.elapsed() > post.due + GRACE {
            return;
        }
    }
}

/// The `last_round` of each estimate that locates the watched tag, and when it came.
fn read(mut stream: Stream, start: Instant, total: u64) -> Vec<(u64, Duration)> {
    stream.0.get_ref().set_read_timeout(Some(GRACE)).unwrap();
    let mut fixes = Vec::new();
    while let Ok(message) = stream.0.read() {
        let number = last_round(&message);
        if message
            .to_text()
            .is_ok_and(|text| text.contains(r#""status":"located""#))
        {
            fixes.extend(number.map(|number| (number, start.elapsed())));
        }
        if number == Some(total) || start.elapsed() > WARM + TIMED + GRACE {
            break;
        }
    }
    fixes
}

/// The delay of each fix that came before the next replaced it, and how many were due. Delays count
/// from when a post was due, so that a late sender hides nothing.
fn delays(posts: &[Post], fixes: &[(u64, Duration)]) -> (Vec<Duration>, usize) {
    // The watched tag is first in its post.
    let watched: Vec<_> = posts
        .windows(2)
        .filter(|pair| pair[1].is_watched && pair[1].due >= WARM)
        .map(|pair| (pair[0].total + 1, pair[1].due))
        .collect();
    let delay = |(index, &(number, due)): (usize, &(u64, Duration))| {
        let &(seen, came) = fixes.get(fixes.partition_point(|fix| fix.0 < number))?;
        let is_replaced = watched.get(index + 1).is_some_and(|next| seen >= next.0);
        (!is_replaced).then(|| came.saturating_sub(due))
    };
    (
        watched.iter().enumerate().filter_map(delay).collect(),
        watched.len(),
    )
}
