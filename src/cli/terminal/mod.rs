//! The process's contact with its user: standard output, progress bars, the log and signals.

mod log_file;
pub(super) mod logging;
pub(super) mod output;
pub(super) mod progress;
pub(super) mod signals;
