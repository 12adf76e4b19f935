//! The demo's boards: a simulated scene on a pseudo-terminal, read by the real bridge.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::Context;
use chronoloc_bridge::{Settings, VirtualBoard};
use chronoloc_simulator::{Scene, print_lines};

/// Plays the scene in real time and bridges it to `service`. Returns only on failure.
pub async fn run(
    scene: &Scene,
    service: SocketAddr,
    network: &str,
    spool: &Path,
) -> anyhow::Result<()> {
    let board = std::sync::Arc::new(VirtualBoard::open().context("cannot open a pseudo-terminal")?);
    let mut settings = Settings::new(vec![board.path().into()], spool.into());
    (settings.service, settings.network, settings.id) =
        (format!("http://{service}"), network.into(), "demo".into());
    let play = async {
        let (mut ticks, mut sequence) = (
            tokio::time::interval(Duration::from_secs_f64(scene.round_s)),
            0,
        );
        for round in scene.run() {
            ticks.tick().await;
            let (board, text) = (board.clone(), print_lines(&round, sequence));
            sequence += round.messages.len() as u64;
            // As a real board does, it loses what nobody reads.
            let _ = tokio::task::spawn_blocking(move || {
                board.write(text.as_bytes(), Duration::from_secs(1))
            })
            .await?;
        }
        Ok(())
    };
    tokio::select! {
        played = play => played,
        bridged = chronoloc_bridge::run(settings, std::future::pending(), |_| {}) => Ok(bridged?),
    }
}
