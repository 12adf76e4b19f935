//! A pseudo-terminal that plays a board.

use std::{
    ffi::OsString,
    io,
    os::{fd::OwnedFd, unix::ffi::OsStringExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{Mode, OFlags},
    io::{Errno, FdFlags},
    pty::{self, OpenptFlags},
    termios::{self, OptionalActions},
};

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A serial port with no hardware behind it. Dropping it is pulling the cable: bytes that the
/// bridge has not yet read are lost.
///
/// Its methods block, so call them off the thread that runs the bridge.
#[derive(Debug)]
pub struct VirtualBoard {
    board_end: OwnedFd,
    /// Held open, so that bytes wait for a bridge that starts later or starts again.
    host_end: OwnedFd,
    path: PathBuf,
    link: Option<PathBuf>,
}

impl VirtualBoard {
    /// Opens a pseudo-terminal, raw and without echo.
    pub fn open() -> io::Result<Self> {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
        #[cfg(target_os = "linux")]
        let flags = flags | OpenptFlags::CLOEXEC;
        let board_end = pty::openpt(flags)?;
        rustix::io::fcntl_setfd(&board_end, FdFlags::CLOEXEC)?;
        rustix::fs::fcntl_setfl(&board_end, OFlags::NONBLOCK)?;
        pty::grantpt(&board_end)?;
        pty::unlockpt(&board_end)?;
        let name = pty::ptsname(&board_end, Vec::new())?;
        let path = PathBuf::from(OsString::from_vec(name.into_bytes()));
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let host_end = rustix::fs::open(&path, flags, Mode::empty())?;
        let mut settings = termios::tcgetattr(&host_end)?;
        settings.make_raw();
        termios::tcsetattr(&host_end, OptionalActions::Now, &settings)?;
        Ok(Self {
            board_end,
            host_end,
            path,
            link: None,
        })
    }

    /// Opens one with a symbolic link at `link`, which goes when the board does. A board opened
    /// there later is the same port plugged in again.
    pub fn open_at(link: impl Into<PathBuf>) -> io::Result<Self> {
        let (mut board, link) = (Self::open()?, link.into());
        // A board that was killed leaves its link behind.
        if std::fs::read_link(&link).is_ok_and(|old| old.parent() == board.path.parent()) {
            std::fs::remove_file(&link)?;
        }
        std::os::unix::fs::symlink(&board.path, &link)?;
        board.link = Some(link);
        Ok(board)
    }

    /// The port to give the bridge.
    pub fn path(&self) -> &Path {
        self.link.as_ref().unwrap_or(&self.path)
    }

    /// Sends `bytes` to the bridge.
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::TimedOut`] if the port's buffer of a few kilobytes stays full for
    /// `patience`. Some of the bytes may have been sent.
    pub fn write(&self, mut bytes: &[u8], patience: Duration) -> io::Result<()> {
        let mut last_progress = Instant::now();
        while !bytes.is_empty() {
            self.release_claim()?;
            match rustix::io::write(&self.board_end, bytes) {
                Ok(count) => (bytes, last_progress) = (&bytes[count..], Instant::now()),
                Err(Errno::AGAIN | Errno::INTR) => pause(last_progress, patience)?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Waits until the bridge has read all that was written.
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::TimedOut`] after `patience`.
    pub fn wait_until_read(&self, patience: Duration) -> io::Result<()> {
        let start = Instant::now();
        // The kernel hands bytes over in stages, so one empty look is not enough.
        let mut empty_looks = 0;
        while empty_looks < 2 {
            self.release_claim()?;
            let mut unread = [PollFd::new(&self.host_end, PollFlags::IN)];
            match poll(&mut unread, Some(&Timespec::default())) {
                Ok(0) => {
                    empty_looks += 1;
                    std::thread::sleep(POLL_INTERVAL);
                }
                Ok(_) | Err(Errno::INTR) => {
                    empty_looks = 0;
                    pause(start, patience)?;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// What the bridge has written to the board since the last call.
    pub fn take_received(&self) -> io::Result<Vec<u8>> {
        let (mut received, mut buffer) = (Vec::new(), [0; 256]);
        loop {
            match rustix::io::read(&self.board_end, &mut buffer) {
                Ok(0) | Err(Errno::AGAIN) => return Ok(received),
                Ok(count) => received.extend_from_slice(&buffer[..count]),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The speed that the bridge has set. A pseudo-terminal carries bytes at any.
    pub fn baud(&self) -> io::Result<u32> {
        Ok(termios::tcgetattr(&self.host_end)?.output_speed())
    }

    /// A real port's exclusive mode ends with the process that set it, but this one's would
    /// outlast a killed bridge and lock the next one out.
    fn release_claim(&self) -> io::Result<()> {
        Ok(termios::ioctl_tiocnxcl(&self.host_end)?)
    }
}

impl Drop for VirtualBoard {
    fn drop(&mut self) {
        if let Some(link) = &self.link
            && std::fs::read_link(link).is_ok_and(|target| target == self.path)
        {
            let _ = std::fs::remove_file(link);
        }
    }
}

fn pause(since: Instant, patience: Duration) -> io::Result<()> {
    let waited = since.elapsed();
    if waited >= patience {
        let cause = "nothing is reading the pseudo-terminal";
        return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
    }
    std::thread::sleep((waited / 8).clamp(POLL_INTERVAL / 4, 25 * POLL_INTERVAL));
    Ok(())
}
