//! The CPU time that one network costs the replicas and their database.
//!
//! Each network has 8 nodes at 10 Hz and one subscriber. Its bridge and its subscriber reach
//! replicas without regard to its owner, as they do behind a load balancer.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use chronoloc_tests::{Room, Service, block_on, jsonl, postgres::Postgres, wait_until};
use tokio::{net::TcpStream, task::JoinSet};
use tokio_tungstenite::client_async;

use crate::{
    load::{PERIOD, Schedule, WARM_ROUNDS, read, send},
    measure::{cpu_s, family_cpu_s},
};

/// For each replica, so that three have three times the load of one.
const NETWORKS: usize = 18;
const ROUNDS: u32 = 300;

pub fn run() {
    let [.., [replica_s, database_s, disk, log]] = [1, 2, 3].map(measure);
    println!("  Networks | Replicas' cores | Database's cores | Rows a day | Log");
    for networks in [1e3, 1e4] {
        println!(
            "  {networks} | {:.1} | {:.1} | {:.2} TB | {:.0} MB/s",
            networks * replica_s,
            networks * database_s,
            networks * disk * 86_400.0 / 1e12,
            networks * log / 1e6,
        );
    }
}

/// Gives what one network takes each second: seconds in the replicas and in the database, and bytes
/// of rows and of log.
fn measure(count: usize) -> [f64; 4] {
    let server = Postgres::start();
    let url = server.database();
    let replicas: Vec<_> = (0..count).map(|_| Service::replica(&url, &[])).collect();
    let (networks, mut room) = (count * NETWORKS, Room::new(1, 8));
    let warm = room.rounds(WARM_ROUNDS);
    for network in 0..networks {
        let (name, owner) = (network.to_string(), &replicas[network % count]);
        owner
            .put(&format!("/v1/networks/{name}"), Room::description())
            .ok();
        owner.upload(&name, &warm).ok();
        owner.latest(&name);
    }
    let is_fair = |replica: &Service| replica.metric("owned_networks") == Some(NETWORKS as f64);
    wait_until("a fair share", || replicas.iter().all(is_fair));
    let bodies = (0..ROUNDS).map(|_| jsonl(&room.rounds(1))).collect();

    let number = |query| replicas[0].sql(query).parse::<f64>().unwrap();
    let used = || {
        [
            replicas.iter().map(|replica| cpu_s(&replica.process)).sum(),
            family_cpu_s(server.pid()),
            number("SELECT pg_database_size(current_database())"),
            number("SELECT pg_current_wal_lsn() - '0/0'"),
        ]
    };
    let before = used();
    let delivered = block_on(drive(&replicas, networks, Arc::new(bodies)));
    let after = used();
    let network_s = networks as f64 * (ROUNDS * PERIOD).as_secs_f64();
    let [replica_s, database_s, disk, log] =
        [0, 1, 2, 3].map(|i| (after[i] - before[i]) / network_s);
    println!(
        "  {count} replicas, {networks} networks: each costs {:.1} ms a second in replicas and {:.1} in \
         the database, and writes {:.1} kB a second and {:.1} of log; {:.1} % of estimates delivered",
        replica_s * 1e3,
        database_s * 1e3,
        disk / 1e3,
        log / 1e3,
        100.0 * delivered as f64 / (networks as f64 * f64::from(ROUNDS)),
    );
    [replica_s, database_s, disk, log]
}

/// Gives the number of estimates delivered.
async fn drive(replicas: &[Service], networks: usize, bodies: Arc<Vec<Vec<u8>>>) -> usize {
    let (count, start) = (replicas.len(), Instant::now() + Duration::from_secs(1));
    let (mut senders, mut readers) = (JoinSet::new(), JoinSet::new());
    for network in 0..networks {
        let schedule = Schedule {
            first: start + PERIOD.mul_f64(network as f64 / networks as f64),
            rounds: ROUNDS,
        };
        // The owner is `network % count`, so each pairing with it comes equally often.
        let [bridge, subscriber] =
            [0, 1].map(|shift| replicas[(network / count + shift) % count].address);
        let url = format!("ws://{subscriber}/v1/networks/{network}/stream");
        let socket = TcpStream::connect(subscriber).await.unwrap();
        readers.spawn(read(client_async(url, socket).await.unwrap().0, schedule));
        senders.spawn(send(bridge, network, schedule, bodies.clone()));
    }
    senders.join_all().await;
    readers.join_all().await.concat().len()
}
