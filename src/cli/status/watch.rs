//! The live view. Sixteen nodes and a repair fill 80 × 24 exactly. More stand in columns.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Term, style, truncate_str};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::page::{ago, coloured, headline, node_state, state_word};
use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cli::{Failure, output, progress, reports, signals};
use crate::code::MAX_NODES;
use crate::maintenance::repair::RepairReport;
use crate::runtime::signal::Signal;
use crate::text;

const REFRESH: Duration = Duration::from_millis(250);
const BAR_WIDTH: usize = 40;

/// Shows what `fetch` gives until a signal comes, or nobody reads any more.
pub(super) fn run(fetch: impl Fn() -> Result<VolumeStatus, Failure>) -> Result<(), Failure> {
    let stop = Arc::new(Signal::default());
    let on_signal = stop.clone();
    let mut latest = Ok(fetch()?);
    signals::on_termination(move || on_signal.raise())?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    let screen = (std::io::stdout().is_terminal() && !is_dumb).then(Screen::enter);
    let (mut said, mut cost) = (String::new(), Duration::ZERO);
    loop {
        let lines = match &latest {
            Ok(status) => frame(status),
            Err(failure) => vec![text::printable(Failure::to_string(failure))],
        };
        match &screen {
            Some(screen) => screen.draw(&lines),
            None => {
                let line = latest.as_ref().map_or(lines[0].clone(), plain_line);
                if std::mem::replace(&mut said, line) != said {
                    output::line(&said);
                }
            }
        }
        // Asking a large or unmounted volume takes time, and holds its lock. Leave it mostly free.
        if stop.wait(REFRESH.max(cost * 5)) || is_unread() {
            return Ok(());
        }
        let started = Instant::now();
        latest = fetch();
        cost = started.elapsed().min(REFRESH * 4);
    }
}

fn is_unread() -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    rustix::event::poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

/// One line for each change, for a pipe.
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

fn frame(status: &VolumeStatus) -> Vec<String> {
    let report = status.activity.repair_so_far.as_ref().or(status.last_repair.as_ref());
    let (data, parity) = (status.data_nodes, status.parity_nodes);
    let mut lines = vec![format!("{} {data}+{parity}  {}", status.code, headline(status))];
    lines.push(match (status.activity.tasks().next(), report) {
        (Some((task, done)), _) => {
            let bar = style(reports::bar(done.done_bytes, done.total_bytes, 24)).cyan();
            format!(
                "{task} [{bar}] {:.0}%  {}",
                done.fraction_done() * 100.0,
                progress::describe(&done)
            )
        }
        (None, Some(last)) => format!("last repair: {}, {}", last.subject(), ago(last.finished_at)),
        (None, None) => "no repair yet".into(),
    });
    if status.nodes.len() <= MAX_NODES {
        lines.push(style("NODE  STATE         READ BY THE REPAIR").dim().to_string());
        lines.extend(status.nodes.iter().map(|node| node_row(status, node, report)));
    } else {
        lines.extend(grid(status, report));
    }
    lines.extend(report.into_iter().flat_map(reports::totals));
    lines
}

/// What the repair has read from a node, and the most that it has from any.
fn reads(node: &NodeStatus, report: Option<&RepairReport>) -> (Option<u64>, u64) {
    let helpers = report.iter().flat_map(|report| &report.helpers);
    let own = helpers.clone().find(|helper| helper.index == node.index);
    (
        own.map(|helper| helper.read_bytes),
        helpers.map(|helper| helper.read_bytes).max().unwrap_or(0),
    )
}

/// A heading and sixteen rows. Where a state's name has no room, a mark stands for it.
fn grid(status: &VolumeStatus, report: Option<&RepairReport>) -> Vec<String> {
    let width = 79 / status.nodes.len().div_ceil(MAX_NODES);
    let bar_width = width.checked_sub("255 rebuilding ".len());
    let cell = |node: &NodeStatus| match bar_width {
        Some(bar_width) => {
            let (own, most) = reads(node, report);
            let bar = style(reports::bar(own.unwrap_or(0), most, bar_width)).cyan();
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
            let bar = style(reports::bar(own, most, BAR_WIDTH)).cyan();
            format!("{:>10}  {bar}", text::size(own))
        }
        (None, None) => String::new(),
    };
    format!("{:>4}  {}  {detail}", node.index, node_state(status, node, 10))
}

/// The terminal's alternate screen, for as long as this lives.
struct Screen(Term);

impl Screen {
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

impl Drop for Screen {
    fn drop(&mut self) {
        self.send("\x1b[?25h\x1b[?1049l");
    }
}
