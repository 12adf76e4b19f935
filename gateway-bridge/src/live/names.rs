//! The names that follow a board from one device number to the next.
//!
//! Linux links each USB port from `by-id`, by its serial number, and from `by-path`, by its socket.
//! Adapters with no serial number, or all with the same one, share one `by-id` link, which points
//! at whichever was plugged in last.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
};

use tokio_serial::{SerialPortInfo, SerialPortType};

pub(super) const LINKS: &str = "/dev/serial";

#[derive(Clone)]
struct Known {
    given: PathBuf,
    by_id: Option<PathBuf>,
    by_socket: Option<PathBuf>,
}

impl Known {
    fn fallbacks(&self) -> impl Iterator<Item = &PathBuf> {
        self.by_socket.iter().chain([&self.given])
    }
}

/// The names of all ports of a bridge, so that none takes another's board.
pub(super) struct Names {
    links: PathBuf,
    ports: Mutex<Vec<Known>>,
    /// The `by-id` links that have been seen to point at the boards of two ports.
    shared: Mutex<Vec<PathBuf>>,
}

impl Names {
    pub fn new(links: &Path, given: &[PathBuf]) -> Self {
        let unseen = |path: &PathBuf| Known {
            given: path.clone(),
            by_id: None,
            by_socket: None,
        };
        Self {
            links: links.into(),
            ports: Mutex::new(given.iter().map(unseen).collect()),
            shared: Mutex::default(),
        }
    }

    /// Notes the names of the device that `port` has opened at `path`.
    pub fn learn(&self, port: usize, path: &Path) {
        let (by_id, by_socket) = links_to(&self.links, path);
        let mut ports = self.ports();
        (ports[port].by_id, ports[port].by_socket) = (by_id.clone(), by_socket);
        let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        if ports.iter().filter(|known| known.by_id == by_id).count() > 1 {
            shared.extend(by_id);
        }
        for known in ports.iter_mut() {
            known.by_id.take_if(|link| shared.contains(link));
        }
    }

    /// Where the board of `port` may be now, likeliest first.
    pub fn candidates(&self, port: usize) -> Vec<PathBuf> {
        let mut others = self.ports().clone();
        let known = others.remove(port);
        // An adapter that never had the link to itself may hold it now.
        let has_wandered = |link: &PathBuf| {
            let nameless = others.iter().filter(|other| other.by_id.is_none());
            nameless
                .flat_map(Known::fallbacks)
                .any(|path| is_same(path, link))
        };
        let by_id = known
            .by_id
            .iter()
            .filter(|link| link.exists() && !has_wandered(link));
        let is_anothers = |path: &PathBuf| {
            let mut best = others
                .iter()
                .filter_map(|other| other.by_id.as_ref().or(other.by_socket.as_ref()));
            best.any(|link| is_same(link, path))
        };
        let is_best =
            |path: &PathBuf| known.by_id.is_none() && known.by_socket.as_ref() == Some(path);
        let fallbacks = known
            .fallbacks()
            .filter(|path| path.exists() && (is_best(path) || !is_anothers(path)));
        by_id.chain(fallbacks).cloned().collect()
    }

    fn ports(&self) -> MutexGuard<'_, Vec<Known>> {
        self.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The name to give for the board at `path`, if the system has one that lasts.
pub(crate) fn stable_name(path: &Path) -> Option<PathBuf> {
    let (by_id, by_socket) = links_to(Path::new(LINKS), path);
    by_id.or(by_socket)
}

fn links_to(links: &Path, path: &Path) -> (Option<PathBuf>, Option<PathBuf>) {
    let link_in = |folder: &str| {
        let entries = fs::read_dir(links.join(folder)).ok()?.flatten();
        entries
            .map(|entry| entry.path())
            .find(|link| is_same(link, path))
    };
    let is_own =
        |_: &PathBuf| !has_twin(&tokio_serial::available_ports().unwrap_or_default(), path);
    (link_in("by-id").filter(is_own), link_in("by-path"))
}

/// Whether the USB device at `path` cannot be told from another of its kind.
fn has_twin(ports: &[SerialPortInfo], path: &Path) -> bool {
    let identity = |port: &SerialPortInfo| match &port.port_type {
        SerialPortType::UsbPort(usb) => Some((usb.vid, usb.pid, usb.serial_number.clone())),
        _ => None,
    };
    let port = ports
        .iter()
        .find(|port| is_same(Path::new(&port.port_name), path));
    port.and_then(identity).is_some_and(|own| {
        let alike = ports
            .iter()
            .filter(|port| identity(port).as_ref() == Some(&own));
        own.2.is_none() || alike.count() > 1
    })
}

fn is_same(a: &Path, b: &Path) -> bool {
    a.canonicalize()
        .is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A folder that stands for `/dev`. Each device is a file that holds its board's name.
    struct Dev(tempfile::TempDir);

    impl Dev {
        /// Unplugs all, and plugs in each board as a device, under an id and in a socket.
        fn replug(&self, boards: &[[&str; 4]]) {
            let root = self.0.path();
            fs::remove_dir_all(root).unwrap();
            for &[board, device, id, socket] in boards {
                for (folder, name) in [("by-id", id), ("by-path", socket)] {
                    let link = root.join(folder).join(name);
                    fs::create_dir_all(root.join(folder)).unwrap();
                    let _ = fs::remove_file(&link);
                    std::os::unix::fs::symlink(root.join(device), link).unwrap();
                }
                fs::write(root.join(device), board).unwrap();
            }
        }
    }

    /// The boards that ports given as `usb0` and `usb1` open after each replugging.
    fn opened(pluggings: &[&[[&str; 4]]]) -> Vec<String> {
        let dev = Dev(tempfile::tempdir().unwrap());
        let names = Names::new(
            dev.0.path(),
            &["usb0", "usb1"].map(|name| dev.0.path().join(name)),
        );
        let open = |port| match names.candidates(port).first() {
            Some(path) => {
                names.learn(port, path);
                fs::read_to_string(path).unwrap()
            }
            None => "-".into(),
        };
        let both = |boards: &&[[&str; 4]]| {
            dev.replug(boards);
            open(0) + &open(1)
        };
        pluggings.iter().map(both).collect()
    }

    #[test]
    fn adapters_that_share_an_id_keep_to_their_sockets() {
        let [a, b] = [
            ["A", "usb0", "ch340", "left"],
            ["B", "usb1", "ch340", "right"],
        ];
        let swapped = [
            ["B", "usb0", "ch340", "right"],
            ["A", "usb1", "ch340", "left"],
        ];
        let renumbered = [
            ["A", "usb2", "ch340", "left"],
            ["B", "usb3", "ch340", "right"],
        ];
        for first in [[a, b], [b, a]] {
            for second in [[a, b], [b, a], swapped, renumbered] {
                assert_eq!(
                    opened(&[&first, &second, &swapped[..1]]),
                    ["AB", "AB", "-B"]
                );
                let found = opened(&[&first, &second, &[b], &[b, a], &swapped[..1], &swapped]);
                assert_eq!(
                    found,
                    ["AB", "AB", "-B", "AB", "-B", "AB"],
                    "{first:?} {second:?}"
                );
            }
        }
    }

    #[test]
    fn boards_with_serial_numbers_are_followed_to_any_socket() {
        let first = [["A", "usb0", "a", "left"], ["B", "usb1", "b", "right"]];
        let swapped = [["B", "usb0", "b", "left"], ["A", "usb1", "a", "right"]];
        assert_eq!(
            opened(&[&first, &swapped[..1], &swapped]),
            ["AB", "-B", "AB"]
        );
    }
}
