//! The texts about the nodes' drives: their names, their health, and what to do about it.

use itertools::Itertools;

use super::advice::Advice;
use crate::admin::status::{DriveStatus, NodeStatus, VolumeStatus};
use crate::format::drives::SmartReading;
use crate::text;

/// Names a drive so that it can be found, as in "ST4000NM0043, serial Z1Z5DWJK, now /dev/sdc".
fn name(drive: &DriveStatus) -> String {
    let serial = drive.serial.as_ref().map(|it| format!("serial {it}"));
    let is_anonymous = drive.model.is_none() && serial.is_none();
    let now = if is_anonymous { "" } else { "now " };
    let device = drive.device.as_ref().map(|it| format!("{now}{it}"));
    let name = [drive.model.clone(), serial, device].into_iter().flatten().join(", ");
    text::printable(if name.is_empty() { "unnamed" } else { &name })
}

/// Returns a sentence that names a node's drives, if any has a model or a serial number.
pub(crate) fn sentence(node: &NodeStatus) -> Option<String> {
    node.drives.iter().find(|it| it.model.is_some() || it.serial.is_some())?;
    let subject = if node.drives.iter().len() == 1 { "drive" } else { "drives" };
    let verb = if node.drives.iter().len() == 1 { "is" } else { "are" };
    let names = node.drives.iter().map(name).join("; ");
    Some(format!("The {subject} of node {} {verb} {names}.", node.index))
}

/// Returns the sentences that name the drives of these nodes, each with a space before it.
pub(super) fn sentences(status: &VolumeStatus, nodes: &[u8]) -> String {
    let sentences = nodes.iter().filter_map(|index| sentence(status.node(*index)?));
    sentences.flat_map(|it| [" ".into(), it]).collect()
}

/// Gives a drive's verdict and its counts above 0, as in "passed, 8 pending sectors".
pub(crate) fn health(reading: &SmartReading) -> String {
    let verdict = match reading.passed {
        Some(true) => "passed",
        Some(false) => "FAILING",
        None => "no verdict",
    };
    let counts = reading.counts.named().filter(|it| it.1 > 0).map(|(key, count)| {
        text::count(count as usize, &key.trim_end_matches('s').replace('_', " "))
    });
    [verdict.into()].into_iter().chain(counts).join(", ")
}

/// Describes the warning of one of a node's drives, in a sentence without its capital and full stop.
pub(crate) fn warning(node: &NodeStatus, drive: &DriveStatus) -> String {
    let trouble = if drive.is_failing() { "says that it is failing" } else { "may fail soon" };
    let health = health(&drive.smart.unwrap_or_default());
    format!("drive {} of node {} {trouble} (SMART: {health})", name(drive), node.index)
}

/// Advises on drives whose own figures foretell their failure. `target` is quoted for a shell.
pub(super) fn smart_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let mut advice = Vec::new();
    for node in status.nodes.iter().filter(|it| it.state.is_readable() && !it.leaving) {
        for drive in node.drives.iter().filter(|it| it.smart_warning) {
            let index = node.index;
            let mut action = format!(
                "To move to a new disk while this one still works, run: epsfs replace {target} \
                 {index} NEW-DIR"
            );
            if !drive.is_failing() {
                action += &format!(
                    "\nIf the counts are old, and you want a warning only when they grow, run: \
                     epsfs node clear {target} {index}"
                );
            }
            advice.push((format!("The {}.", warning(node, drive)), action));
        }
    }
    advice
}
