//! Quantiles, errors, and what Linux says of a process.

use std::{fmt, fs, time::Duration};

use chronoloc_tests::Process;
use nalgebra::{Matrix3, Vector3};
use tungstenite::Message;

/// Durations in milliseconds, sorted.
pub struct Sample(Vec<f64>);

impl FromIterator<Duration> for Sample {
    fn from_iter<I: IntoIterator<Item = Duration>>(durations: I) -> Self {
        let mut values: Vec<_> = durations
            .into_iter()
            .map(|d| d.as_secs_f64() * 1e3)
            .collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Sample {
    pub fn quantile_ms(&self, share: f64) -> f64 {
        self.0
            .get((share * self.0.len() as f64) as usize)
            .copied()
            .unwrap_or(f64::NAN)
    }

    /// The slowest is of rank 1.
    pub fn slowest_ms(&self, rank: usize) -> f64 {
        self.0[self.0.len() - rank]
    }

    pub fn mean_ms(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "median {:.3} ms, p99 {:.3} ms",
            self.quantile_ms(0.5),
            self.quantile_ms(0.99)
        )
    }
}

/// An estimate's `last_round`, read without the cost of parsing the rest.
pub fn last_round(message: &Message) -> Option<u64> {
    let (_, rest) = message.to_text().ok()?.split_once("\"last_round\":")?;
    rest.split(',').next()?.parse().ok()
}

/// The RMS error of found points against true ones, after the best shift, turn and mirror.
pub fn shape_error_m(pairs: &[([f64; 3], [f64; 3])]) -> f64 {
    let centred = |points: Vec<Vector3<f64>>| {
        let centre = points.iter().sum::<Vector3<f64>>() / points.len() as f64;
        points
            .iter()
            .map(|point| point - centre)
            .collect::<Vec<_>>()
    };
    let found = centred(pairs.iter().map(|pair| pair.0.into()).collect());
    let truth = centred(pairs.iter().map(|pair| pair.1.into()).collect());
    let products = truth.iter().zip(&found).map(|(a, b)| a * b.transpose());
    let svd = products.sum::<Matrix3<f64>>().svd(true, true);
    let turn = svd.u.unwrap() * svd.v_t.unwrap();
    let squares = truth
        .iter()
        .zip(&found)
        .map(|(a, b)| (turn * b - a).norm_squared());
    (squares.sum::<f64>() / pairs.len() as f64).sqrt()
}

fn proc_file(process: &Process, name: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{name}", process.pid().as_raw_nonzero())).unwrap()
}

fn status_mb(status: &str, field: &str) -> Option<f64> {
    let kib: f64 = status
        .lines()
        .find(|line| line.starts_with(field))?
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()?;
    Some(kib * 1024.0 / 1e6)
}

/// Resident memory: `VmRSS` now, or `VmHWM` at its peak.
pub fn memory_mb(process: &Process, field: &str) -> f64 {
    status_mb(&proc_file(process, "status"), field).unwrap()
}

/// Waits for the process to end, and gives the last peak seen.
pub fn peak_mb(process: &Process) -> f64 {
    let look = || {
        std::thread::sleep(Duration::from_millis(1));
        status_mb(&proc_file(process, "status"), "VmHWM")
    };
    std::iter::from_fn(look).fold(0.0, f64::max)
}

pub fn own_peak_mb() -> f64 {
    status_mb(&fs::read_to_string("/proc/self/status").unwrap(), "VmHWM").unwrap()
}

/// User and system time so far. Linux counts them in hundredths of a second.
pub fn cpu_s(process: &Process) -> f64 {
    times_s(&proc_file(process, "stat"), 2)
}

/// The same of a process and its children, living or dead.
pub fn family_cpu_s(pid: u32) -> f64 {
    let stat = |pid: &str| fs::read_to_string(format!("/proc/{pid}/stat")).ok();
    let pid = pid.to_string();
    let all = fs::read_dir("/proc").unwrap();
    let all = all.filter_map(|entry| stat(entry.ok()?.file_name().to_str()?));
    let children = all.filter(|stat| fields(stat).nth(1) == Some(&pid));
    children.map(|stat| times_s(&stat, 2)).sum::<f64>() + times_s(&stat(&pid).unwrap(), 4)
}

/// The fields of a `stat` file that follow the program's name.
fn fields(stat: &str) -> impl Iterator<Item = &str> {
    stat.rsplit_once(')').unwrap().1.split_whitespace()
}

/// The sum of the first `count` times: user, system, and those two of dead children.
fn times_s(stat: &str, count: usize) -> f64 {
    let ticks = fields(stat).skip(11).take(count);
    ticks
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum::<f64>()
        / 100.0
}
