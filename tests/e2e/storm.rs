//! Three replicas under load, through kills, freezes and crashes of their database.
//!
//! `CHRONOLOC_STORM=30,10,3` sets how many of each.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{JoinHandle, sleep, spawn},
    time::{Duration, Instant},
};

use chronoloc_api::Round;
use chronoloc_tests::{
    Client, Room, Service, jsonl, positions,
    postgres::{Postgres, query},
    wait_until,
};
use rustix::process::Signal;

const NETWORKS: usize = 6;
const WARM_ROUNDS: usize = 30;
const PERIOD: Duration = Duration::from_millis(100);
/// A sender tries another replica after this long, so a frozen one may wake with a stale request.
const SEND_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Freeze,
    Crash,
}

/// One network's sender and subscribers.
struct Load {
    name: String,
    addresses: Vec<SocketAddr>,
    axes: positions::Positions,
    /// Ends the sender.
    is_done: AtomicBool,
    /// Ends the subscribers, once their streams end.
    is_over: AtomicBool,
    acknowledged: AtomicU64,
    resends: AtomicU64,
    /// The newest round that the subscriber at each replica has had an estimate of.
    seen: [AtomicU64; 3],
    reconnections: AtomicU64,
}

impl Load {
    /// Sends each round to random replicas until one acknowledges it. Gives all that it sent.
    fn send(&self, mut room: Room, mut sent: Vec<Round>, seed: u64) -> Vec<Round> {
        let clients = self
            .addresses
            .iter()
            .map(|&at| Client::with_patience(at, SEND_TIME));
        let (clients, mut rng): (Vec<_>, _) = (clients.collect(), fastrand::Rng::with_seed(seed));
        let path = format!("/v1/networks/{}/rounds", self.name);
        while !self.is_done.load(Relaxed) {
            sent.extend(room.rounds(1));
            let body = jsonl(&sent[sent.len() - 1..]);
            wait_until("an acknowledgement", || {
                sleep(PERIOD);
                let reply = clients[rng.usize(..3)].try_send("POST", &path, "", &body);
                assert!(
                    reply.iter().all(|reply| matches!(reply.status, 200 | 503)),
                    "{reply:?}"
                );
                let is_stored = reply.is_ok_and(|reply| reply.status == 200);
                self.resends.fetch_add((!is_stored).into(), Relaxed);
                is_stored
            });
            self.acknowledged.store(sent.len() as u64, Relaxed);
        }
        sent
    }

    /// Follows the network at one replica, and connects again only when the stream ends.
    fn subscribe(&self, index: usize) {
        let url = format!(
            "ws://{}/v1/networks/{}/stream",
            self.addresses[index], self.name
        );
        while !self.is_over.load(Relaxed) {
            let socket = std::net::TcpStream::connect(self.addresses[index]).ok();
            let Some((socket, _)) =
                socket.and_then(|socket| tungstenite::client(&url, socket).ok())
            else {
                sleep(PERIOD);
                continue;
            };
            let (mut stream, mut last_round) = (chronoloc_tests::Stream(socket), 0);
            while let Some(mut message) = stream.message() {
                let Ok(estimate) = serde_json::from_value(message["estimate"].take()) else {
                    continue;
                };
                positions::assert_near(&estimate, &self.axes, 0.2);
                assert!(estimate.last_round >= last_round, "the stream went back");
                last_round = estimate.last_round;
                self.seen[index].store(last_round, Relaxed);
            }
            self.reconnections.fetch_add(1, Relaxed);
        }
    }

    fn has_reached(&self, round: u64) -> bool {
        self.seen.iter().all(|seen| seen.load(Relaxed) >= round)
    }
}

fn faults(rng: &mut fastrand::Rng) -> Vec<Fault> {
    let counts = std::env::var("CHRONOLOC_STORM").unwrap_or("2,2,1".into());
    let counts = counts.split(',').map(|count| count.parse().unwrap());
    let kinds = [Fault::Kill, Fault::Freeze, Fault::Crash]
        .into_iter()
        .zip(counts);
    let mut faults: Vec<_> = kinds
        .flat_map(|(fault, count)| vec![fault; count])
        .collect();
    rng.shuffle(&mut faults);
    faults
}

/// Starts a network's load. Gives it, its sender and its subscribers.
fn start_load(
    index: usize,
    replicas: &[Service],
) -> (Arc<Load>, JoinHandle<Vec<Round>>, Vec<JoinHandle<()>>) {
    let (name, mut room) = (format!("n{index}"), Room::new(1, 8));
    let warm = room.rounds(WARM_ROUNDS);
    replicas[0]
        .put(&format!("/v1/networks/{name}"), Room::description())
        .ok();
    replicas[1].upload(&name, &warm).ok();
    let load = Arc::new(Load {
        axes: positions::located(&replicas[2].latest(&name)),
        name,
        addresses: replicas.iter().map(|replica| replica.address).collect(),
        is_done: false.into(),
        is_over: false.into(),
        acknowledged: 0.into(),
        resends: 0.into(),
        seen: Default::default(),
        reconnections: 0.into(),
    });
    let subscribers = (0..3).map(|at| (at, load.clone()));
    let subscribers = subscribers
        .map(|(at, load)| spawn(move || load.subscribe(at)))
        .collect();
    let sender = load.clone();
    (
        load,
        spawn(move || sender.send(room, warm, index as u64)),
        subscribers,
    )
}

/// Strikes `victim` with `signal`, and gives the time until others own all its networks.
fn takeover(victim: &Service, signal: Signal) -> Duration {
    let url = victim.url.as_ref().unwrap();
    let id = query(
        url,
        &format!(
            "SELECT max(id) FROM replicas WHERE address = '{}'",
            victim.address
        ),
    );
    let left = format!("SELECT count(*) FROM networks WHERE owner = {id} OR owner IS NULL");
    victim.process.signal(signal);
    let start = Instant::now();
    wait_until("the takeover", || {
        sleep(PERIOD);
        query(url, &left) == "0"
    });
    start.elapsed()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_acknowledged_round_is_stored_once_and_every_subscriber_resumes() {
    let server = Postgres::start();
    let url = server.database();
    let mut replicas = [(); 3].map(|()| Service::replica(&url, &[]));
    let loads: Vec<_> = (0..NETWORKS)
        .map(|index| start_load(index, &replicas))
        .collect();
    let mut rng = fastrand::Rng::with_seed(1);
    let (faults, mut takeovers) = (faults(&mut rng), Vec::new());
    let resumed = |ahead| {
        for (load, _, subscribers) in &loads {
            let round = load.acknowledged.load(Relaxed) + ahead;
            wait_until("the subscribers to resume", || {
                assert!(!subscribers.iter().any(JoinHandle::is_finished));
                load.has_reached(round)
            });
        }
    };
    for &fault in &faults {
        let owns = |one: &Service| {
            let owned = format!(
                "SELECT count(*) FROM networks JOIN replicas r ON owner = r.id WHERE address = '{}'",
                one.address
            );
            query(&url, &owned) != "0"
        };
        let victim = &mut replicas[rng.usize(..3)];
        wait_until("the victim to own a network", || owns(victim));
        resumed(1);
        sleep(Duration::from_millis(rng.u64(..500)));
        match fault {
            Fault::Kill => {
                takeovers.push(takeover(victim, Signal::KILL));
                victim.restart(&[]);
            }
            Fault::Freeze => {
                takeovers.push(takeover(victim, Signal::STOP));
                victim.process.signal(Signal::CONT);
            }
            Fault::Crash => {
                server.crash();
                sleep(Duration::from_millis(rng.u64(..4000)));
                server.resume();
            }
        }
    }
    resumed(1);

    let (mut rounds, mut resends, mut reconnections) = (0, 0, 0);
    loads
        .iter()
        .for_each(|(load, ..)| load.is_done.store(true, Relaxed));
    for (load, sender, _) in loads {
        let sent = sender.join().unwrap();
        assert!(replicas[0].rounds(&load.name) == sent);
        wait_until("the last estimate", || load.has_reached(sent.len() as u64));
        load.is_over.store(true, Relaxed);
        rounds += sent.len();
        resends += load.resends.load(Relaxed);
        reconnections += load.reconnections.load(Relaxed);
    }
    replicas[0].assert_sound();
    // A subscriber's stream ends only when its own replica is killed.
    let kills = faults.iter().filter(|&&fault| fault == Fault::Kill).count();
    assert_eq!(reconnections as usize, kills * NETWORKS);
    takeovers.sort();
    println!(
        "{} faults: {rounds} rounds acknowledged and stored once, after {resends} resends; \
         {reconnections} reconnections; takeovers took {:.2?} to {:.2?}",
        faults.len(),
        takeovers[0],
        takeovers[takeovers.len() - 1]
    );
}
