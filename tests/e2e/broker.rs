//! A real Mosquitto on a loopback port of its own, and subscribers to it.

use std::{collections::BTreeSet, fs, process::Command};

use chronoloc_tests::{PATIENCE, Process, wait_for, wait_until};
use rumqttc::{Client, Connection, Event, MqttOptions, Packet, Publish, QoS};
use serde_json::Value;
use tempfile::TempDir;

pub const PASSWORD: &str = "p@ss word";

pub struct Broker {
    folder: TempDir,
    port: u16,
    process: Option<Process>,
}

impl Broker {
    /// Set up, but not yet running.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let port = chronoloc_tests::lasting_address().port();
        // `user root` only stops a broker that root started from becoming one that cannot read these.
        let settings = format!("listener {port} 127.0.0.1\npassword_file passwords\nuser root\n");
        fs::write(folder.path().join("mosquitto.conf"), settings).unwrap();
        let mut passwords = Command::new("mosquitto_passwd");
        passwords
            .args(["-c", "-b", "passwords", "me", PASSWORD])
            .current_dir(&folder);
        assert!(passwords.status().expect("install mosquitto").success());
        Self {
            folder,
            port,
            process: None,
        }
    }

    /// Adds a line to its settings.
    pub fn set(&self, line: &str) {
        let path = self.folder.path().join("mosquitto.conf");
        fs::write(&path, fs::read_to_string(&path).unwrap() + line + "\n").unwrap();
    }

    /// Stops it in good order, so that it can save what it retains.
    pub fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal(rustix::process::Signal::TERM);
        process.wait();
    }

    /// The URL with the right password.
    pub fn login(&self) -> String {
        self.url("p%40ss%20word")
    }

    /// The topics under `filter` that it retains now.
    pub fn retained(&self, filter: &str) -> BTreeSet<String> {
        let mut subscription = self.subscribe(filter);
        let end = format!("end/{}", fastrand::u64(..));
        subscription
            .client
            .subscribe(&end, QoS::AtMostOnce)
            .unwrap();
        subscription
            .client
            .publish(&end, QoS::AtMostOnce, false, "")
            .unwrap();
        let messages = std::iter::repeat_with(|| subscription.next());
        let before = messages.take_while(|message| message.topic != end);
        before
            .filter(|message| message.retain)
            .map(|message| message.topic)
            .collect()
    }

    /// Starts it, with nothing retained unless its settings say so.
    pub fn restart(&mut self) {
        self.process = None;
        let mut command = Command::new("mosquitto");
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        command
            .env("PATH", path)
            .args(["-c", "mosquitto.conf"])
            .current_dir(&self.folder);
        self.process
            .insert(Process::start(&mut command))
            .wait_for_line(" running");
    }

    pub fn url(&self, password: &str) -> String {
        format!("mqtt://me:{password}@127.0.0.1:{}", self.port)
    }

    pub fn subscribe(&self, topic: &str) -> Subscription {
        let mut options = MqttOptions::new(
            format!("test-{}", fastrand::u32(..)),
            "127.0.0.1",
            self.port,
        );
        options
            .set_credentials("me", PASSWORD)
            .set_max_packet_size(1 << 20, 1 << 20);
        let (client, connection) = Client::new(options, 10);
        client.subscribe(topic, QoS::AtMostOnce).unwrap();
        Subscription { client, connection }
    }
}

pub struct Subscription {
    client: Client,
    connection: Connection,
}

impl Subscription {
    pub fn next(&mut self) -> Publish {
        wait_for("a message", || match self.event() {
            Event::Incoming(Packet::Publish(message)) => Some(message),
            _ => None,
        })
    }

    /// Returns once the broker has confirmed it.
    pub fn confirmed(mut self) -> Self {
        wait_until("the subscription", || {
            matches!(self.event(), Event::Incoming(Packet::SubAck(_)))
        });
        self
    }

    fn event(&mut self) -> Event {
        self.connection.recv_timeout(PATIENCE).unwrap().unwrap()
    }

    pub fn json(&mut self) -> Value {
        serde_json::from_slice(&self.next().payload).unwrap()
    }
}
