//! The live view of `epsfs status --watch`.
//!
//! Sixteen nodes and a repair fill a terminal of 80 × 24 exactly. More nodes are shown in columns.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Term, style, truncate_str};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::page::{ago, coloured, headline, node_state, state_word};
use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cli::failure::CommandError;
use crate::cli::report::summaries;
use crate::cli::terminal::{output, progress, signals};
use crate::code::MAX_NODES;
use crate::config::cli::{WATCH_INTERVAL, WATCH_MAX_PAUSE, WATCH_PAUSE_FACTOR};
use crate::maintenance::repair::RepairReport;
use crate::runtime::signal::Signal;
use crate::text;

const BAR_WIDTH: usize = 40;

/// Shows the status from `fetch` again and again, until a signal arrives or the output is closed.
pub(super) fn run(
    fetch: impl Fn() -> Result<VolumeStatus, CommandError>,
) -> Result<(), CommandError> {
    let stop = Arc::new(Signal::default());
    let on_signal = stop.clone();
    let mut latest = Ok(fetch()?);
    signals::on_termination(move || on_signal.raise())?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    let screen = (std::io::stdout().is_terminal() && !is_dumb).then(AlternateScreen::enter);
    let (mut last_line, mut cost) = (String::new(), Duration::ZERO);
    loop {
        let lines = match &latest {
            Ok(status) => frame(status),
            Err(failure) => vec![text::printable(CommandError::to_string(failure))],
        };
        match &screen {
            Some(screen) => screen.draw(&lines),
            None => {
                let line = latest.as_ref().map_or(lines[0].clone(), plain_line);
                if std::mem::replace(&mut last_line, line) != last_line {
                    output::line(&last_line);
                }
            }
        }
        // Getting the status of a large or unmounted volume takes time, and locks the volume. A
        // longer pause leaves it free for other commands most of the time.
        if stop.wait((cost * WATCH_PAUSE_FACTOR).clamp(WATCH_INTERVAL, WATCH_MAX_PAUSE))
            || is_output_closed()
        {
            return Ok(());
        }
        let started = Instant::now();
        latest = fetch();
        cost = started.elapsed();
    }
}

fn is_output_closed() -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    rustix::event::poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

/// Returns the status as one line, which is printed to a pipe whenever it changes.
fn plain_line(status: &VolumeStatus) -> String {
    let troubled = status.nodes.iter().filter(|node| state_word(status, node) != "online");
    let nodes =
        troubled.map(|node| format!("; node {} {}", node.index, node_state(status, node, 0)));
    let tasks = status
        .activity
        .tasks()
        .map(|(task, done)| format!("; {task} {:.0}%", done.fraction_done() * 100.0));
    [headline(status)].into_iter().chain(nodes).chain(tasks).collect()
}

/// Returns the lines of one screen.
fn frame(status: &VolumeStatus) -> Vec<String> {
    let report = status.activity.repair_so_far.as_ref().or(status.last_repair.as_ref());
    let (data, parity) = (status.data_nodes, status.parity_nodes);
    let mut lines = vec![format!("{} {data}+{parity}  {}", status.code, headline(status))];
    lines.push(match (status.activity.tasks().next(), report) {
        (Some((task, done)), _) => {
            let bar = style(summaries::bar(done.done_bytes, done.total_bytes, 24)).cyan();
            format!(
                "{task} [{bar}] {:.0}%  {}",
                done.fraction_done() * 100.0,
                progress::describe(&done)
            )
        }
        (None, Some(last)) => {
            format!("last repair: {}, {}", last.named_nodes(), ago(last.finished_at))
        }
        (None, None) => "no repair yet".into(),
    });
    if status.nodes.len() <= MAX_NODES {
        lines.push(style("NODE  STATE         READ BY THE REPAIR").dim().to_string());
        lines.extend(status.nodes.iter().map(|node| node_row(status, node, report)));
    } else {
        lines.extend(grid(status, report));
    }
    lines.extend(report.into_iter().flat_map(summaries::totals));
    lines
}

/// Returns how much the repair has read from this node, and the most that it has read from any
/// node.
fn reads(node: &NodeStatus, report: Option<&RepairReport>) -> (Option<u64>, u64) {
    let helpers = report.iter().flat_map(|report| &report.helpers);
    let own = helpers.clone().find(|helper| helper.index == node.index);
    (
        own.map(|helper| helper.read_bytes),
        helpers.map(|helper| helper.read_bytes).max().unwrap_or(0),
    )
}

/// Shows many nodes as a heading and sixteen rows. If the columns are too narrow for the names of
/// states, one character stands for each state.
fn grid(status: &VolumeStatus, report: Option<&RepairReport>) -> Vec<String> {
    let width = 79 / status.nodes.len().div_ceil(MAX_NODES);
    let bar_width = width.checked_sub("255 rebuilding ".len());
    let cell = |node: &NodeStatus| match bar_width {
        Some(bar_width) => {
            let (own, most) = reads(node, report);
            let bar = style(summaries::bar(own.unwrap_or(0), most, bar_width)).cyan();
            format!("{:>3} {}{bar} ", node.index, node_state(status, node, 10))
        }
        None => {
            let mark = match state_word(status, node) {
                "online" => ' ',
                "rebuilding" | "behind" => '*',
                "leaving" => '<',
                _ => '!',
            };
            coloured(node, format!("{:>1$}{mark}", node.index, width - 1)).to_string()
        }
    };
    let heading = match bar_width {
        Some(_) => "NODES, WITH WHAT THE REPAIR HAS READ",
        None => "NODES   ! not online   * missing data   < leaving",
    };
    let row = |row: usize| status.nodes.iter().skip(row).step_by(MAX_NODES).map(cell).collect();
    [style(heading).dim().to_string()].into_iter().chain((0..MAX_NODES).map(row)).collect()
}

fn node_row(status: &VolumeStatus, node: &NodeStatus, report: Option<&RepairReport>) -> String {
    let (own, most) = reads(node, report);
    let detail = match (&node.reason, own) {
        (Some(reason), _) => format!("  {}", text::printable(reason)),
        _ if report.is_some_and(|report| report.nodes.contains(&node.index)) => {
            format!("{:12}{}", "", style("◀ replacement").yellow())
        }
        (None, Some(own)) => {
            let bar = style(summaries::bar(own, most, BAR_WIDTH)).cyan();
            format!("{:>10}  {bar}", text::size(own))
        }
        (None, None) => String::new(),
    };
    format!("{:>4}  {}  {detail}", node.index, node_state(status, node, 10))
}

/// Keeps the terminal on its alternate screen until it is dropped.
struct AlternateScreen(Term);

impl AlternateScreen {
    fn enter() -> Self {
        let screen = Self(Term::stdout());
        screen.send("\x1b[?1049h\x1b[?25l");
        screen
    }

    fn draw(&self, lines: &[String]) {
        let (rows, columns) = self.0.size();
        let fitted = lines
            .iter()
            .take(rows.into())
            .map(|line| truncate_str(line, usize::from(columns).saturating_sub(1), "…"));
        self.send(&format!("\x1b[H{}\x1b[J", fitted.collect::<Vec<_>>().join("\x1b[K\r\n")));
    }

    fn send(&self, codes: &str) {
        let _ = (&self.0).write_all(codes.as_bytes());
    }
}

impl Drop for AlternateScreen {
    fn drop(&mut self) {
        self.send("\x1b[?25h\x1b[?1049l");
    }
}
