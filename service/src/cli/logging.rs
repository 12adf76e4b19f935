//! The log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use crate::settings::LogFormat;

pub fn start(format: LogFormat, level: Level) {
    // Libraries say only what is wrong: at lower levels they print requests, tokens and all.
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("sqlx", Level::ERROR)
        .with_target("chronoloc", level)
        .with_target("tower_http", level);
    // A log that cannot be written, as on a full disk, must not stop the service.
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    let log = tracing_subscriber::registry().with(filter);
    match format {
        LogFormat::Json => log.with(lines.json().flatten_event(true)).init(),
        LogFormat::Text => {
            let is_coloured = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            log.with(lines.with_target(false).with_ansi(is_coloured))
                .init();
        }
    }
}
