//! What the end-to-end tests and the load benchmark share: the real programs, and ways to talk to
//! them. Everything runs on loopback, on free ports and in scratch folders.

mod client;
mod gateway;
pub mod positions;
pub mod postgres;
mod process;
mod room;
mod service;

use std::{
    net::{SocketAddr, TcpListener},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
    time::{Duration, Instant},
};

pub use client::{Client, Reply, Stream};
pub use gateway::Gateway;
pub use process::{Process, bridge, chronoloc, relay};
pub use room::{Room, jsonl, tiny_round};
pub use service::Service;

/// Generous, because the machine may be busy. No test passes or fails by its speed.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `work` to its end.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(work)
}

/// Polls `check` until it gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Polls `check` until it holds.
#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// A free loopback address for a server that will be down at times. Its port is below those that
/// the system hands out, and is not given twice, so that nothing else takes it meanwhile.
pub fn lasting_address() -> SocketAddr {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(20_000..30_000).into());
    wait_for("a free port", || {
        let listener = TcpListener::bind(("127.0.0.1", NEXT.fetch_add(1, Ordering::Relaxed)));
        listener.ok()?.local_addr().ok()
    })
}
