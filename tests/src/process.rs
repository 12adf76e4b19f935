//! Starting the programs, and never leaving one behind.

use std::{
    io::{BufRead, BufReader, Read},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread::JoinHandle,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::wait_for;

/// The `chronoloc` program, free of the caller's settings.
pub fn chronoloc() -> Command {
    program("tested-chronoloc")
}

/// The `chronoloc-bridge` program, free of the caller's settings.
pub fn bridge() -> Command {
    program("tested-chronoloc-bridge")
}

/// The `chronoloc-relay` program, free of the caller's settings.
pub fn relay() -> Command {
    program("tested-chronoloc-relay")
}

fn program(name: &str) -> Command {
    // A test runs from `deps`, just below the programs.
    let test = std::env::current_exe().unwrap();
    let mut command = Command::new(test.ancestors().nth(2).unwrap().join(name));
    for (key, _) in std::env::vars_os() {
        let name = key.to_string_lossy().to_uppercase();
        if name.starts_with("CHRONOLOC_") || name.ends_with("_PROXY") {
            command.env_remove(key);
        }
    }
    command
}

/// A running program, killed when dropped.
pub struct Process {
    child: Child,
    output: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    /// Starts `command`, and collects what it prints on both outputs.
    pub fn start(command: &mut Command) -> Self {
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let output = Arc::<Mutex<String>>::default();
        let pipes: [Box<dyn Read + Send>; 2] = [
            Box::new(child.stdout.take().unwrap()),
            Box::new(child.stderr.take().unwrap()),
        ];
        let readers = pipes.map(|pipe| {
            let output = output.clone();
            std::thread::spawn(move || {
                for line in BufReader::new(pipe).lines().map_while(Result::ok) {
                    output.lock().unwrap().push_str(&(line + "\n"));
                }
            })
        });
        Self {
            child,
            output,
            readers: readers.into(),
        }
    }

    /// All that it has printed.
    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    /// Waits until it prints `marker`, and gives the rest of that line.
    #[track_caller]
    pub fn wait_for_line(&mut self, marker: &str) -> String {
        wait_for(marker, || {
            let ended = self.child.try_wait().unwrap().map(|_| self.wait());
            let output = self.output();
            let rest = output
                .split_once(marker)
                .and_then(|(_, rest)| rest.lines().next());
            assert!(
                rest.is_some() || ended.is_none(),
                "it ended before {marker:?}:\n{output}"
            );
            rest.map(String::from)
        })
    }

    /// Its id.
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for its end, and for the last of its output.
    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("the program to end", || self.child.try_wait().unwrap());
        self.readers
            .drain(..)
            .for_each(|reader| reader.join().unwrap());
        status
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let last: Vec<_> = output.lines().rev().take(20).collect();
            last.iter().rev().for_each(|line| eprintln!("  | {line}"));
        }
    }
}
