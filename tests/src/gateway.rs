//! A real bridge, reading a pseudo-terminal into a service.

use std::{net::SocketAddr, path::Path, process::Command};

use crate::{Client, Process, Terminal, bridge, wait_until};

/// A running `chronoloc-bridge run`, which feeds the network `lab`.
pub struct Gateway {
    /// The process.
    pub process: Process,
    /// Its serial port.
    pub terminal: Terminal,
    command: Command,
}

impl Gateway {
    /// Starts one that reads `format`.
    pub fn start(service: SocketAddr, format: &str, spool: &Path) -> Self {
        let terminal = Terminal::open();
        let mut command = bridge();
        command.args(["run", "--network", "lab", "--format", format]);
        command.args(["--service", &format!("http://{service}")]);
        command
            .arg("--port")
            .arg(&terminal.path)
            .arg("--spool")
            .arg(spool);
        Self {
            process: Process::start(&mut command),
            terminal,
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

    /// Kills it if it runs, and starts it again on the same port and spool.
    pub fn restart(&mut self) {
        self.process.kill();
        // A real port forgets its last owner's exclusive claim, but we hold this one open.
        rustix::termios::ioctl_tiocnxcl(&self.terminal.port).unwrap();
        self.process = Process::start(&mut self.command);
    }
}
