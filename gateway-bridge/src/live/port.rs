//! Keeps one serial port open, through unplugging and renumbering.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::{Notify, mpsc},
    time::{sleep, timeout},
};
use tokio_serial::{SerialPortBuilderExt, SerialStream};

const BY_ID: &str = "/dev/serial/by-id";
const RETRY: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];
/// After this much silence we look whether the device is still there.
const SILENCE: Duration = Duration::from_secs(2);

pub(super) enum Event {
    Opened,
    Bytes(Vec<u8>, Instant),
    /// It is not open, for this reason.
    Closed(String),
}

pub(super) struct Port {
    pub index: usize,
    pub path: PathBuf,
    pub baud: u32,
    pub events: mpsc::Sender<(usize, Event)>,
    /// Asks a Bitcraze sniffer for binary output.
    pub ask_binary: Arc<Notify>,
}

/// The name that follows this board from one USB number to the next, if the system gives one.
pub(crate) fn stable_name(path: &Path) -> Option<PathBuf> {
    alias_in(Path::new(BY_ID), path)
}

fn alias_in(folder: &Path, path: &Path) -> Option<PathBuf> {
    let device = path.canonicalize().ok()?;
    let mut aliases = fs::read_dir(folder)
        .ok()?
        .flatten()
        .map(|entry| entry.path());
    aliases.find(|alias| alias.canonicalize().is_ok_and(|target| target == device))
}

impl Port {
    pub async fn keep_reading(self) {
        self.follow(Path::new(BY_ID)).await;
    }

    async fn follow(self, aliases: &Path) {
        let (mut alias, mut pause) = (None::<PathBuf>, RETRY[0]);
        loop {
            let path = alias
                .clone()
                .filter(|alias| alias.exists())
                .unwrap_or_else(|| self.path.clone());
            // A Bitcraze node is mute while DTR is low.
            let problem = match tokio_serial::new(path.to_string_lossy(), self.baud)
                .dtr_on_open(true)
                .open_native_async()
            {
                Ok(stream) => {
                    alias = alias_in(aliases, &path);
                    let opened = Instant::now();
                    // The dead handle closes here. Held open, it would push the device to a new number.
                    let cause = self.read(stream, &path).await;
                    pause = if opened.elapsed() > RETRY[1] {
                        RETRY[0]
                    } else {
                        pause
                    };
                    format!(
                        "{} was lost ({cause}); waiting for it to come back",
                        self.path.display()
                    )
                }
                Err(error) => explain(&path, &error),
            };
            if self
                .events
                .send((self.index, Event::Closed(problem)))
                .await
                .is_err()
            {
                return;
            }
            sleep(pause).await;
            pause = RETRY[1].min(2 * pause);
        }
    }

    async fn read(&self, mut stream: SerialStream, path: &Path) -> io::Error {
        let identity = || {
            fs::metadata(path)
                .ok()
                .map(|device| (device.rdev(), device.ino()))
        };
        let (opened_as, mut buffer, mut event) = (identity(), [0; 4096], Some(Event::Opened));
        loop {
            if let Some(event) = event.take() {
                let _ = self.events.send((self.index, event)).await;
            }
            tokio::select! {
                read = timeout(SILENCE, stream.read(&mut buffer)) => match read {
                    Ok(Ok(0)) => return io::Error::other("unplugged"),
                    Ok(Ok(count)) => event = Some(Event::Bytes(buffer[..count].to_vec(), Instant::now())),
                    Ok(Err(error)) => return error,
                    Err(_) if identity() != opened_as => return io::Error::other("unplugged"),
                    Err(_) => {}
                },
                // The only write in the bridge. Any other byte can wipe a Bitcraze node.
                () = self.ask_binary.notified() => drop(timeout(RETRY[0], stream.write_all(b"b")).await),
            }
        }
    }
}

fn explain(path: &Path, error: &tokio_serial::Error) -> String {
    use tokio_serial::ErrorKind::{Io, NoDevice};
    let name = path.display();
    match error.kind() {
        Io(io::ErrorKind::PermissionDenied) => format!(
            "no permission to open {name}. Join the group that `ls -lL {name}` shows, as with \
             `sudo usermod -aG dialout $USER`, then log in again"
        ),
        _ if !path.exists() => format!(
            "{name} is not there; waiting for it. `chronoloc-bridge ports` lists what is plugged in"
        ),
        _ if path.is_file() => format!(
            "{name} is a file, not a serial port. Use `chronoloc-bridge decode` or `replay` on a capture"
        ),
        NoDevice => {
            format!("{name} is busy ({error}). Close the terminal or the other bridge that has it")
        }
        _ => format!("cannot open {name}: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::VirtualBoard;

    #[tokio::test]
    async fn a_board_that_returns_under_another_number_is_followed() {
        let (devices, aliases) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let plug_in = |name: &str| {
            let board = VirtualBoard::open_at(devices.path().join(name)).unwrap();
            let _ = fs::remove_file(aliases.path().join("usb-board"));
            std::os::unix::fs::symlink(board.path(), aliases.path().join("usb-board")).unwrap();
            board.write(name.as_bytes(), SILENCE).unwrap();
            board
        };
        let (events, mut received) = mpsc::channel(8);
        let port = Port {
            index: 0,
            path: devices.path().join("acm0"),
            baud: 9600,
            events,
            ask_binary: Arc::default(),
        };
        let check = async {
            for name in ["acm0", "acm1"] {
                let _board = plug_in(name);
                loop {
                    if let (_, Event::Bytes(bytes, _)) = received.recv().await.unwrap() {
                        assert_eq!(bytes, name.as_bytes());
                        break;
                    }
                }
            }
        };
        tokio::select! {
            () = port.follow(aliases.path()) => panic!("it gave up"),
            done = timeout(Duration::from_secs(120), check) => done.unwrap(),
        }
    }

    #[test]
    fn a_permission_error_says_how_to_mend_it() {
        let error = io::Error::from(io::ErrorKind::PermissionDenied).into();
        assert!(explain(Path::new("board"), &error).contains("usermod -aG dialout"));
    }
}
