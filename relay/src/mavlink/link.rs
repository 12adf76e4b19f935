//! Frames to and from one autopilot, over UDP or a serial port.

use std::{collections::VecDeque, fmt, io, net::SocketAddr};

use mavlink::{
    MAVLinkV2MessageRaw, MavHeader, MavlinkReader, dialects::common::MavMessage,
    error::MessageReadError,
};
use tokio::{io::AsyncReadExt, net::UdpSocket};
use tokio_serial::{SerialPort, SerialPortBuilderExt, SerialStream};

/// A serial port with more than this unsent is too slow, and a frame added to it would arrive old.
const BACKLOG_BYTES: u32 = 256;
/// More than an Ethernet datagram.
const READ_BYTES: usize = 2048;

pub struct Link {
    wire: Wire,
    reader: MavlinkReader<VecDeque<u8>>,
    header: MavHeader,
    /// The last failure, until `check` reports it.
    failure: Option<String>,
    told: Option<String>,
}

pub enum Wire {
    /// Connected, so that nobody else's datagrams are read.
    Udp(UdpSocket, SocketAddr),
    /// The port is `None` while it is unplugged.
    Serial(Option<SerialStream>, String, u32),
}

impl Wire {
    pub async fn udp(to: SocketAddr, bind: Option<SocketAddr>) -> io::Result<Self> {
        let any = match to {
            SocketAddr::V4(_) => ([0_u8; 4], 0).into(),
            SocketAddr::V6(_) => ([0_u8; 16], 0).into(),
        };
        let socket = UdpSocket::bind(bind.unwrap_or(any)).await?;
        socket.connect(to).await?;
        socket.writable().await?;
        Ok(Self::Udp(socket, to))
    }

    pub fn serial(path: &str, baud: u32) -> io::Result<Self> {
        Ok(Self::Serial(Some(open(path, baud)?), path.to_owned(), baud))
    }
}

fn open(path: &str, baud: u32) -> io::Result<SerialStream> {
    Ok(tokio_serial::new(path, baud).open_native_async()?)
}

impl Link {
    pub fn new(wire: Wire, system_id: u8, component_id: u8) -> Self {
        Self {
            wire,
            reader: MavlinkReader::new(VecDeque::new()),
            header: MavHeader {
                system_id: system_id.into(),
                component_id,
                sequence: 0,
            },
            failure: None,
            told: None,
        }
    }

    /// Sends `message` now, or never.
    pub fn send(&mut self, message: &MavMessage) {
        let mut frame = MAVLinkV2MessageRaw::new();
        frame.serialize_message(self.header, message);
        self.header.sequence = self.header.sequence.wrapping_add(1);
        let bytes = frame.raw_bytes();
        let sent = match &mut self.wire {
            Wire::Udp(socket, _) => socket.try_send(bytes),
            Wire::Serial(Some(port), ..) => match port.bytes_to_write() {
                Ok(unsent) if unsent > BACKLOG_BYTES => Err(io::ErrorKind::WouldBlock.into()),
                _ => port.try_write(bytes),
            },
            Wire::Serial(None, ..) => return,
        };
        self.failure = match sent {
            Ok(_) => return,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Some("the link is too slow, so messages are dropped".into())
            }
            Err(error) => Some(error.to_string()),
        };
    }

    /// The next whole message. It may be cancelled.
    pub async fn receive(&mut self) -> (MavHeader, MavMessage) {
        let mut bytes = [0; READ_BYTES];
        loop {
            match self.reader.read_any_message() {
                Ok(message) => return message,
                Err(MessageReadError::Io(_)) => {}
                Err(_) => continue,
            }
            let read = match &mut self.wire {
                Wire::Udp(socket, _) => socket.recv(&mut bytes).await,
                Wire::Serial(Some(port), ..) => port.read(&mut bytes).await,
                Wire::Serial(None, ..) => std::future::pending().await,
            };
            match (read, &mut self.wire) {
                (Ok(0) | Err(_), Wire::Serial(port, ..)) => *port = None,
                (Ok(count), _) => self.reader.get_mut().extend(&bytes[..count]),
                (Err(error), _) => self.failure = Some(error.to_string()),
            }
        }
    }

    /// Opens a port again that was unplugged, and logs a failure that is new.
    pub fn check(&mut self) {
        if let Wire::Serial(port @ None, path, baud) = &mut self.wire {
            match open(path, *baud) {
                Ok(opened) => *port = Some(opened),
                Err(error) => self.failure = Some(error.to_string()),
            }
        }
        if let Some(failure) = self.failure.take()
            && self.told.as_ref() != Some(&failure)
        {
            tracing::warn!("cannot send to {self}: {failure}; still trying");
            self.told = Some(failure);
        }
    }

    /// The next failure is news, even if it is like the last.
    pub fn forget_failure(&mut self) {
        self.told = None;
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.wire {
            Wire::Udp(_, to) => to.fmt(f),
            Wire::Serial(_, path, _) => path.fmt(f),
        }
    }
}
