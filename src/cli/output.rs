//! Writes to the terminal, or to a pipe that may close.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;

static FAILED: AtomicBool = AtomicBool::new(false);

/// Prints a line. If nobody is reading any more, the command finishes its work in silence.
pub(super) fn line(text: impl Display) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}")
        && error.kind() != ErrorKind::BrokenPipe
        && !FAILED.swap(true, Relaxed)
    {
        complain(&format!("cannot write the output: {error}"));
    }
}

/// Whether output that somebody wanted has been lost.
pub(super) fn has_failed() -> bool {
    FAILED.load(Relaxed)
}

macro_rules! say {
    ($($format:tt)*) => {{ $crate::cli::output::line(format_args!($($format)*)); }};
}
pub(super) use say;

pub(super) fn json(value: &impl Serialize) {
    line(serde_json::to_string_pretty(value).expect("reports are plain data"));
}

pub(super) fn complain(message: &impl Display) {
    let _ = writeln!(std::io::stderr(), "epsfs: {}", crate::text::printable(message.to_string()));
}
