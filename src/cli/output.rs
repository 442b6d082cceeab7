//! Writes to the terminal, or to a pipe that may close.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use serde::Serialize;

/// Prints a line. False once nobody is reading: the command then finishes its work in silence.
pub(super) fn line(text: impl Display) -> bool {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            complain(&format!("cannot write the output: {error}"));
            false
        }
        written => written.is_ok(),
    }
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
