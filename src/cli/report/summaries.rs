//! Formats the reports of repairs and scrubs.

use crate::cli::terminal::output::say;
use crate::code::MAX_NODES;
use crate::maintenance::repair::{HelperReads, RepairReport, ScrubReport};
use crate::text;

/// Prints what a repair rebuilt, how much it read from each helper node, and its totals.
pub(crate) fn print_repair(report: &RepairReport) {
    say!(
        "Rebuilt {} ({}) in {}.",
        report.named_nodes(),
        text::size(report.rebuilt_bytes),
        text::duration(report.seconds)
    );
    helper_rows(report).iter().for_each(|line| say!("  {line}"));
    totals(report).iter().for_each(|line| say!("  {line}"));
}

/// Returns a row for each helper node, or one for all if they are more than a stripe has.
fn helper_rows(report: &RepairReport) -> Vec<String> {
    let amounts = || report.helpers.iter().map(|helper| helper.read_bytes);
    let (least, most) = (amounts().min().unwrap_or(0), amounts().max().unwrap_or(0));
    if report.helpers.len() > MAX_NODES {
        let note = format!("at most, and at least {}", text::size(least));
        return vec![row(&format!("read from each of {}", report.helpers.len()), most, note)];
    }
    let helper_row = |helper: &HelperReads| {
        let bar = bar(helper.read_bytes, most, 30).trim_end().to_owned();
        row(&format!("read from node {:>2}", helper.index), helper.read_bytes, bar)
    };
    report.helpers.iter().map(helper_row).collect()
}

fn row(what: &str, bytes: u64, note: String) -> String {
    format!("{what:<26} {:>10}  {note}", text::size(bytes))
}

/// Returns rows that compare a repair's bytes with Reed-Solomon's and with the cut-set bound, which
/// is the least that any code could move.
pub(crate) fn totals(report: &RepairReport) -> Vec<String> {
    let sent = report.sent_bytes + report.exchanged_bytes;
    let percent = report.epsilon.abs() * 100.0;
    let more_or_less = if report.epsilon < 0.0 { "less" } else { "more" };
    vec![
        row(
            "read in all",
            report.read_bytes,
            format!(
                "{:.3} of Reed-Solomon's, in {}",
                report.read_ratio(),
                text::count(report.read_requests as usize, "request")
            ),
        ),
        row(
            "Reed-Solomon would read",
            report.reed_solomon_read_bytes,
            "to rebuild the same data".into(),
        ),
        row("sent to rebuilt nodes", report.sent_bytes, "by the surviving nodes".into()),
        row(
            "sent between rebuilt nodes",
            report.exchanged_bytes,
            "when several are rebuilt together".into(),
        ),
        row(
            "least any code could send",
            report.cut_set_bytes,
            format!(
                "{} sent, {percent:.0}% {more_or_less} (ε = {:.2})",
                text::size(sent),
                report.epsilon
            ),
        ),
    ]
}

/// Returns a bar of `width` characters, of which the fraction `part / whole` is filled.
pub(crate) fn bar(part: u64, whole: u64, width: usize) -> String {
    let filled = (part as f64 / whole.max(1) as f64 * width as f64).round() as usize;
    format!("{:<width$}", "█".repeat(filled.min(width)))
}

/// Describes a scrub, as in "read 1.0 GiB in 12 s, found 0 faults".
pub(crate) fn scrub_summary(report: &ScrubReport) -> String {
    let found = text::count(report.faults_found as usize, "fault");
    let healed = if report.faults_found > 0 {
        format!(", healed {}", report.faults_healed)
    } else {
        String::new()
    };
    let unchecked = match &Vec::from_iter(report.unchecked_nodes.iter().copied())[..] {
        [] => String::new(),
        nodes => format!(", but did not check {}", text::named_nodes(nodes)),
    };
    format!(
        "read {} in {}, found {found}{healed}{unchecked}",
        text::size(report.read_bytes),
        text::duration(report.seconds)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_helpers_share_one_row() {
        let rows = |count: u8| {
            let helper = |at| HelperReads { index: 95 + at, read_bytes: 100 + u64::from(at) };
            helper_rows(&RepairReport {
                helpers: (0..count).map(helper).collect(),
                ..Default::default()
            })
        };
        assert!(rows(16).len() == 16 && rows(16).iter().all(|row| row.find(" B ") == Some(35)));
        assert_eq!(
            rows(23),
            ["read from each of 23            122 B  at most, and at least 100 B"]
        );
    }
}
