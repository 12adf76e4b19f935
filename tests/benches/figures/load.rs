//! Many networks of 8 nodes at 10 Hz, each with 10 subscribers.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use chronoloc_tests::{Room, Service, jsonl};
use futures_util::StreamExt;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    task::JoinSet,
    time::{sleep_until, timeout_at},
};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config, tungstenite::protocol::WebSocketConfig,
};

use crate::measure::{Sample, cpu_s, last_round, memory_mb};

const SUBSCRIBERS: usize = 10;
pub const PERIOD: Duration = Duration::from_millis(100);
/// Rounds stored before the load starts, so that no network is cold.
pub const WARM_ROUNDS: usize = 30;
const GRACE: Duration = Duration::from_secs(2);

pub fn hold() {
    run(100, 300);
}

/// The machine is full once 1 % of estimates are skipped, or come later than the next round.
pub fn fill() {
    let held = [100, 125, 150, 200, 250, 300, 400, 500, 700]
        .into_iter()
        .take_while(|&networks| run(networks, 50));
    match held.last() {
        Some(networks) => println!("  the last load held is {networks} networks"),
        None => println!("  the machine is full below 100 networks"),
    }
}

/// When each round is due. Networks are spread evenly over the period.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub first: Instant,
    pub rounds: u32,
}

impl Schedule {
    fn due(self, index: u32) -> Instant {
        self.first + index * PERIOD
    }
}

fn run(networks: usize, rounds: u32) -> bool {
    let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    files.current = files.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files).unwrap();
    let (service, mut room) = (
        Service::start(&["--max-subscribers", "10000"]),
        Room::new(1, 8),
    );
    let warm = room.rounds(WARM_ROUNDS);
    for network in 0..networks {
        service
            .put(&format!("/v1/networks/{network}"), Room::description())
            .ok();
        service.upload(&network.to_string(), &warm).ok();
    }
    let bodies = (0..rounds).map(|_| jsonl(&room.rounds(1))).collect();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let (delays, memory, cores) = runtime.block_on(drive(&service, networks, Arc::new(bodies)));

    let delivered = delays.len() as f64 / (networks * SUBSCRIBERS * rounds as usize) as f64;
    let stored: u64 = (0..networks)
        .map(|network| service.round_count(&network.to_string()))
        .sum();
    let sent = networks * (WARM_ROUNDS + rounds as usize);
    let delays: Sample = delays.into_iter().collect();
    println!(
        "  {networks} networks, {} subscribers, {:?}: {stored} of {sent} rounds stored, {:.2} % of estimates delivered\n    \
         {delays}; service at {cores:.2} cores; memory {memory:.0?} MB",
        networks * SUBSCRIBERS,
        rounds * PERIOD,
        100.0 * delivered,
    );
    delivered >= 0.99 && delays.quantile_ms(0.99) < PERIOD.as_secs_f64() * 1e3
}

/// Gives each estimate's delay, the service's memory at five instants, and the cores that it used.
async fn drive(
    service: &Service,
    networks: usize,
    bodies: Arc<Vec<Vec<u8>>>,
) -> (Vec<Duration>, Vec<f64>, f64) {
    let mut sockets = Vec::new();
    for network in (0..networks).flat_map(|network| [network; SUBSCRIBERS]) {
        let url = format!("ws://{}/v1/networks/{network}/stream", service.address);
        let socket = TcpStream::connect(service.address).await.unwrap();
        let config = WebSocketConfig::default().read_buffer_size(16 << 10);
        sockets.push((
            network,
            client_async_with_config(url, socket, Some(config))
                .await
                .unwrap()
                .0,
        ));
    }
    let (start, rounds) = (Instant::now() + 3 * PERIOD, bodies.len() as u32);
    let schedule = |network| Schedule {
        first: start + PERIOD.mul_f64(network as f64 / networks as f64),
        rounds,
    };
    let (mut senders, mut readers) = (JoinSet::new(), JoinSet::new());
    for network in 0..networks {
        senders.spawn(send(
            service.address,
            network,
            schedule(network),
            bodies.clone(),
        ));
    }
    for (network, socket) in sockets {
        readers.spawn(read(socket, schedule(network)));
    }

    sleep_until(start.into()).await;
    let (cpu_before_s, mut memory) = (cpu_s(&service.process), Vec::new());
    for fifth in 1..=5 {
        sleep_until((start + rounds * fifth / 5 * PERIOD).into()).await;
        memory.push(memory_mb(&service.process, "VmRSS"));
    }
    let cores = (cpu_s(&service.process) - cpu_before_s) / start.elapsed().as_secs_f64();
    senders.join_all().await;
    (readers.join_all().await.concat(), memory, cores)
}

/// Bare HTTP, to leave the cores to the service.
pub async fn send(
    address: SocketAddr,
    network: usize,
    schedule: Schedule,
    bodies: Arc<Vec<Vec<u8>>>,
) {
    let mut socket = BufReader::new(TcpStream::connect(address).await.unwrap());
    for (body, index) in bodies.iter().zip(0..) {
        sleep_until(schedule.due(index).into()).await;
        let head = format!(
            "POST /v1/networks/{network}/rounds HTTP/1.1\r\nhost: localhost\r\n\
             content-type: application/json\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        socket
            .write_all(&[head.as_bytes(), body].concat())
            .await
            .unwrap();
        let mut reply = Vec::new();
        socket.read_until(b'}', &mut reply).await.unwrap();
        assert!(
            reply.starts_with(b"HTTP/1.1 200"),
            "{}",
            String::from_utf8_lossy(&reply)
        );
    }
}

/// Delays count from when a round was due, so that a late sender hides nothing.
pub async fn read(mut socket: WebSocketStream<TcpStream>, schedule: Schedule) -> Vec<Duration> {
    let mut delays = Vec::new();
    let reading = async {
        while let Some(Ok(message)) = socket.next().await {
            let index =
                last_round(&message).and_then(|n| (n as u32).checked_sub(WARM_ROUNDS as u32 + 1));
            delays.extend(index.map(|index| schedule.due(index).elapsed()));
            if index == Some(schedule.rounds - 1) {
                break;
            }
        }
    };
    let _ = timeout_at((schedule.due(schedule.rounds) + GRACE).into(), reading).await;
    delays
}
