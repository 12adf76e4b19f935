//! A real bridge, reading a pseudo-terminal into a service.

use std::{net::SocketAddr, path::Path, process::Command, sync::Arc};

use chronoloc_bridge::VirtualBoard;

use crate::{Client, PATIENCE, Process, bridge, wait_until};

/// A running `chronoloc-bridge run`, which feeds the network `lab`.
pub struct Gateway {
    /// The process.
    pub process: Process,
    /// Its serial port.
    pub board: Arc<VirtualBoard>,
    command: Command,
}

impl Gateway {
    /// Starts one that reads `format`.
    pub fn start(service: SocketAddr, format: &str, spool: &Path) -> Self {
        let board = Arc::new(VirtualBoard::open().unwrap());
        let mut command = bridge();
        command.args(["run", "--network", "lab", "--format", format]);
        command.args(["--service", &format!("http://{service}")]);
        command
            .arg("--port")
            .arg(board.path())
            .arg("--spool")
            .arg(spool);
        Self {
            process: Process::start(&mut command),
            board,
            command,
        }
    }

    /// Waits until the service shows that the bridge has its port open.
    pub fn wait_until_listening(&self, client: &Client) {
        wait_until("the bridge to open its port", || {
            let bridges = client.get("/v1/networks/lab/bridges").json();
            bridges["bridges"][0]["health"]["ports"][0]["connections"].as_u64() > Some(0)
        });
    }

    /// Prints `bytes` as the board.
    pub fn print(&self, bytes: &[u8]) {
        self.board.write(bytes, PATIENCE).unwrap();
    }

    /// Kills it if it runs, and starts it again on the same port and spool.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::start(&mut self.command);
    }
}
