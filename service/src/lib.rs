//! The `chronoloc` program: its commands, HTTP routes, store and live estimation.
//!
//! The program is the product. To estimate from Rust, use the `chronoloc-estimator` crate.

mod annotate;
mod cli;
mod counters;
mod export;
mod fences;
mod http;
mod jobs;
mod limits;
mod live;
mod metrics;
mod mqtt;
mod omlox;
mod report;
mod server;
mod settings;
mod store;

pub use cli::main;

/// Locks `mutex`. Ours guard plain collections, which stay valid if a holder panics.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
