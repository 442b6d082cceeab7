//! Prints a command's results to standard output, and its errors to standard error.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;

/// Whether a write to standard output has failed, other than on a closed pipe.
static FAILED: AtomicBool = AtomicBool::new(false);

/// Prints a line. If the reader of a pipe has gone, the command finishes its work in silence.
pub(crate) fn line(text: impl Display) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}")
        && error.kind() != ErrorKind::BrokenPipe
        && !FAILED.swap(true, Relaxed)
    {
        print_error(&format!("cannot write the output: {error}"));
    }
}

/// Whether any output was lost, for example on a full disk. The command must then fail.
pub(crate) fn has_failed() -> bool {
    FAILED.load(Relaxed)
}

/// Like `println!`, but does not panic if standard output is closed.
macro_rules! say {
    ($($format:tt)*) => {{ $crate::cli::terminal::output::line(format_args!($($format)*)); }};
}
pub(crate) use say;

pub(crate) fn json(value: &impl Serialize) {
    line(serde_json::to_string_pretty(value).expect("reports are plain data"));
}

/// Prints a message to standard error, after the program's name.
pub(crate) fn print_error(message: &impl Display) {
    let _ = writeln!(std::io::stderr(), "epsfs: {}", crate::text::printable(message.to_string()));
}
