//! The live view. Sixteen nodes and a repair fill 80 × 24 exactly.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Term, style, truncate_str};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::page::{ago, headline, node_state};
use crate::cli::{Failure, output, progress, repair, signals};
use crate::repair::{NodeStatus, Report, Status};
use crate::store::Signal;
use crate::text;

const REFRESH: Duration = Duration::from_millis(250);
const BAR_WIDTH: usize = 40;

/// Shows what `fetch` gives until a signal comes, or nobody reads any more.
pub(super) fn run(fetch: impl Fn() -> Result<Status, Failure>) -> Result<(), Failure> {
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
fn plain_line(status: &Status) -> String {
    let troubled =
        status.nodes.iter().filter(|node| node.reason.is_some() || node.lacking_shards > 0);
    let nodes =
        troubled.map(|node| format!("; node {} {}", node.index, node_state(status, node, 0)));
    let tasks = status
        .activity
        .tasks()
        .map(|(task, done)| format!("; {task} {:.0}%", done.share() * 100.0));
    [headline(status)].into_iter().chain(nodes).chain(tasks).collect()
}

fn frame(status: &Status) -> Vec<String> {
    let report = status.activity.repair_so_far.as_ref().or(status.last_repair.as_ref());
    let (data, parity) = (status.data_nodes, status.parity_nodes);
    let mut lines = vec![format!("{} {data}+{parity}  {}", status.code, headline(status))];
    lines.push(match (status.activity.tasks().next(), report) {
        (Some((task, done)), _) => {
            let bar = style(repair::bar(done.done_bytes, done.total_bytes, 24)).cyan();
            format!("{task} [{bar}] {:.0}%  {}", done.share() * 100.0, progress::describe(&done))
        }
        (None, Some(last)) => format!("last repair: {}, {}", last.subject(), ago(last.finished_at)),
        (None, None) => "no repair yet".into(),
    });
    lines.push(style("NODE  STATE         READ BY THE REPAIR").dim().to_string());
    lines.extend(status.nodes.iter().map(|node| node_row(status, node, report)));
    lines.extend(report.into_iter().flat_map(repair::totals));
    lines
}

fn node_row(status: &Status, node: &NodeStatus, report: Option<&Report>) -> String {
    let helpers = report.map_or(&[][..], |report| &report.helpers);
    let most = helpers.iter().map(|helper| helper.read_bytes).max().unwrap_or(0);
    let own = helpers.iter().find(|helper| helper.index == node.index);
    let detail = match (&node.reason, own) {
        (Some(reason), _) => format!("  {}", text::printable(reason)),
        _ if report.is_some_and(|report| report.nodes.contains(&node.index)) => {
            format!("{:12}{}", "", style("◀ replacement").yellow())
        }
        (None, Some(own)) => {
            let bar = style(repair::bar(own.read_bytes, most, BAR_WIDTH)).cyan();
            format!("{:>10}  {bar}", text::size(own.read_bytes))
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
