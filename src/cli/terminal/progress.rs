//! Shows the progress of a long command: a bar on a terminal, and plain lines in a pipe.
//!
//! The process has at most one bar. It is global, so that the logger can print without tearing it.

use std::io::{IsTerminal, Write};
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::config::cli::PROGRESS_LINE_INTERVAL;
use crate::maintenance::repair::Progress;
use crate::text;

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Hides the bar, if there is one, while `print` runs.
pub(crate) fn suspend_bar(print: impl FnOnce()) {
    let bar = BAR.lock().clone();
    match bar {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}

/// Describes progress in words, as in "12.0 MiB of 40.0 MiB, 3.1 s left".
pub(crate) fn describe(progress: &Progress) -> String {
    let left = progress.seconds_left().map(|left| format!(", {} left", text::duration(left)));
    let (done, total) = (text::size(progress.done_bytes), text::size(progress.total_bytes));
    format!("{done} of {total}{}", left.unwrap_or_default())
}

/// Shows progress on standard error, which leaves standard output for the result. Dropping it
/// removes the bar.
pub(crate) struct ProgressDisplay {
    printed_at: Instant,
}

impl ProgressDisplay {
    pub fn new() -> Self {
        Self { printed_at: Instant::now() }
    }

    /// Updates the bar, or prints a line if one is due. `task` is the word that labels the
    /// progress.
    pub fn show(&mut self, task: &str, progress: Progress) {
        if std::io::stderr().is_terminal() {
            let bar = BAR.lock().get_or_insert_with(new_bar).clone();
            bar.set_prefix(task.to_owned());
            bar.set_position((progress.fraction_done() * 1000.0) as u64);
            bar.set_message(describe(&progress));
        } else if self.printed_at.elapsed() >= PROGRESS_LINE_INTERVAL {
            self.printed_at = Instant::now();
            let percent = progress.fraction_done() * 100.0;
            let _ = writeln!(std::io::stderr(), "{task}: {percent:.0}%, {}", describe(&progress));
        }
    }
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {bar:24.cyan} {percent:>3}% {wide_msg}");
    ProgressBar::new(1000).with_style(style.expect("the template is fixed"))
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        if let Some(bar) = BAR.lock().take() {
            bar.finish_and_clear();
        }
    }
}
