//! Log set-up. Logs go to standard error, as text or as one JSON object a line.
//!
//! Users' text goes in a field, as a `&str` or with `?`, never in the message: both formats then
//! escape it, so that a name cannot forge a line.

mod output;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::IsTerminal;
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use self::output::Output;
pub use self::output::{flush, flush_within, write_line};
use crate::settings::{LogFormat, LogLevel, Settings};

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Starts logging as the settings say, and logs their warnings. A later call changes the level and
/// keeps the format.
pub fn follow(settings: &Settings) {
    configure(settings.log_level, settings.log_format);
    for warning in &settings.warnings {
        tracing::warn!(warning, "check the settings");
    }
}

fn configure(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Error => LevelFilter::ERROR,
    };
    // Libraries stay silent: their messages can hold URLs and headers.
    let ours = Targets::new().with_target("reelgate", level);
    let handle = FILTER.get_or_init(|| {
        let (filter, handle) = reload::Layer::new(ours.clone());
        let output = fmt::layer().with_writer(|| Output).with_target(false).log_internal_errors(false);
        let output = match format {
            LogFormat::Text => output.with_ansi(std::io::stderr().is_terminal()).boxed(),
            LogFormat::Json => output.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(output).init();
        handle
    });
    let _ = handle.reload(ours);
}

/// Sends the message of a panic the way of the log. The default hook would wait for a full pipe.
pub fn log_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let mut text = format!("thread '{}' {panic}\n", thread.name().unwrap_or("<unnamed>"));
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            text += &backtrace.to_string();
        }
        write_line(text.as_bytes());
    }));
}
