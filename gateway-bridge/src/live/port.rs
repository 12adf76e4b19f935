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
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_serial::{SerialPort, SerialPortBuilderExt, SerialStream};

use super::names::Names;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const WRITE_TIME: Duration = Duration::from_secs(1);
/// After this much silence we look whether the device is still there.
const SILENCE: Duration = Duration::from_secs(2);
/// The PANS shell drops bytes that come faster than typing.
const KEY_GAP: Duration = Duration::from_millis(10);

pub(super) enum Command {
    Write(Vec<u8>),
    SetBaud(u32),
}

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
    pub commands: mpsc::Receiver<Command>,
    pub names: Arc<Names>,
}

impl Port {
    pub async fn keep_reading(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let problem = match self.open() {
                Ok((stream, path)) => {
                    self.names.learn(self.index, &path);
                    let opened = Instant::now();
                    // The dead handle closes here. Held open, it would push the device to a new number.
                    let cause = self.read(stream, &path).await;
                    if opened.elapsed() > LONGEST_PAUSE {
                        pause = FIRST_PAUSE;
                    }
                    format!(
                        "{} was lost ({cause}); waiting for it to come back",
                        self.path.display()
                    )
                }
                Err(problem) => problem,
            };
            let closed = (self.index, Event::Closed(problem));
            if self.events.send(closed).await.is_err() {
                return;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    fn open(&self) -> Result<(SerialStream, PathBuf), String> {
        let mut first_problem = None;
        for path in self.names.candidates(self.index) {
            // A Bitcraze node is mute while DTR is low.
            let port = tokio_serial::new(path.to_string_lossy(), self.baud).dtr_on_open(true);
            match port.open_native_async() {
                Ok(stream) => return Ok((stream, path)),
                Err(error) => first_problem = first_problem.or(Some(explain(&path, &error))),
            }
        }
        Err(first_problem.unwrap_or_else(|| missing(&self.path)))
    }

    async fn read(&mut self, mut stream: SerialStream, path: &Path) -> io::Error {
        let identity = || {
            fs::metadata(path)
                .ok()
                .map(|device| (device.rdev(), device.ino()))
        };
        let (opened_as, mut buffer, mut event) = (identity(), [0; 4096], Some(Event::Opened));
        // What was meant for the last board must not reach this one.
        while self.commands.try_recv().is_ok() {}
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
                Some(command) = self.commands.recv() => obey(command, &mut stream).await,
            }
        }
    }
}

/// A failure shows in the next read, or leaves the board silent to be asked again.
async fn obey(command: Command, stream: &mut SerialStream) {
    match command {
        Command::SetBaud(baud) => drop(stream.set_baud_rate(baud)),
        Command::Write(bytes) => {
            for byte in bytes {
                if !matches!(timeout(WRITE_TIME, stream.write_u8(byte)).await, Ok(Ok(()))) {
                    return;
                }
                sleep(KEY_GAP).await;
            }
        }
    }
}

fn missing(path: &Path) -> String {
    format!(
        "{} is not there; waiting for it. `chronoloc-bridge ports` lists what is plugged in",
        path.display()
    )
}

fn explain(path: &Path, error: &tokio_serial::Error) -> String {
    use tokio_serial::ErrorKind::{Io, NoDevice};
    let name = path.display();
    match error.kind() {
        Io(io::ErrorKind::PermissionDenied) => format!(
            "no permission to open {name}. Join the group that `ls -lL {name}` shows, as with \
             `sudo usermod -aG dialout $USER`, then log in again"
        ),
        _ if !path.exists() => missing(path),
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
        let by_id = aliases.path().join("by-id");
        fs::create_dir(&by_id).unwrap();
        let plug_in = |name: &str| {
            let board = VirtualBoard::open_at(devices.path().join(name)).unwrap();
            let _ = fs::remove_file(by_id.join("usb-board"));
            std::os::unix::fs::symlink(board.path(), by_id.join("usb-board")).unwrap();
            board.write(name.as_bytes(), SILENCE).unwrap();
            board
        };
        let (events, mut received) = mpsc::channel(8);
        let port = Port {
            index: 0,
            path: devices.path().join("acm0"),
            baud: 9600,
            events,
            commands: mpsc::channel(1).1,
            names: Arc::new(Names::new(aliases.path(), &[devices.path().join("acm0")])),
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
            () = port.keep_reading() => panic!("it gave up"),
            done = timeout(Duration::from_secs(120), check) => done.unwrap(),
        }
    }

    #[test]
    fn a_permission_error_says_how_to_mend_it() {
        let error = io::Error::from(io::ErrorKind::PermissionDenied).into();
        assert!(explain(Path::new("board"), &error).contains("usermod -aG dialout"));
    }
}
