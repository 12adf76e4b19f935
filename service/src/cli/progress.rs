//! Showing that long work goes on.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

/// Work that ends sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(300);
const PROGRESS_STEPS: u64 = 1000;

/// A bar on standard error, if that is a terminal and the work is long.
pub struct Progress {
    pub start: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let bar = (is_wanted && io::stderr().is_terminal()).then(|| {
            let style = ProgressStyle::with_template("{msg:20} {bar:40} {percent:>3}%  {elapsed}");
            ProgressBar::with_draw_target(Some(PROGRESS_STEPS), ProgressDrawTarget::stderr())
                .with_style(style.expect("the template is valid"))
        });
        Self {
            start: Instant::now(),
            bar,
        }
    }

    pub fn show(&self, stage: &str, share: f64) {
        if let Some(bar) = self
            .bar
            .as_ref()
            .filter(|_| self.start.elapsed() > PATIENCE)
        {
            bar.set_position((share * PROGRESS_STEPS as f64) as u64);
            bar.set_message(stage.to_owned());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
