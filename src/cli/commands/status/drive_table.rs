//! Formats the table of drives that ends the status page.

use console::{Alignment, measure_text_width, pad_str};
use itertools::Itertools;

use super::page::ago;
use crate::admin::status::{DriveStatus, NodeStatus};
use crate::cli::report::drives::health;
use crate::text;

/// Returns a row for each drive, with the nodes that are on it. It is empty if no drive is known.
pub(super) fn render<'a>(nodes: impl Iterator<Item = &'a NodeStatus>) -> String {
    let mut drives: Vec<(Vec<u8>, [String; 4])> = Vec::new();
    for node in nodes {
        for cells in node.drives.iter().map(cells).filter(|row| row.iter().any(|it| it != "-")) {
            match drives.iter_mut().find(|it| it.1 == cells) {
                Some((sharing, _)) => sharing.push(node.index),
                None => drives.push((vec![node.index], cells)),
            }
        }
    }
    if drives.is_empty() {
        return String::new();
    }
    let mut rows = vec![["NODE", "DEVICE", "MODEL", "SERIAL", "SMART"].map(String::from)];
    for (nodes, [device, model, serial, smart]) in drives {
        rows.push([format!("{:>4}", text::ranges(&nodes)), device, model, serial, smart]);
    }
    let widths =
        [0, 1, 2, 3].map(|column| rows.iter().map(|it| measure_text_width(&it[column])).max());
    let line = |row: &[String; 5]| {
        let pad = |(cell, width): (&String, Option<usize>)| {
            pad_str(cell, width.unwrap_or(0), Alignment::Left, None).into_owned()
        };
        format!("{}  {}", row.iter().zip(widths).map(pad).join("  "), row[4])
    };
    format!("\n\n{}", rows.iter().map(line).join("\n"))
}

fn cells(drive: &DriveStatus) -> [String; 4] {
    let figures = drive.smart.map(|it| format!("{} ({})", health(&it), ago(it.read_at)));
    let smart = match (figures, &drive.smart_note) {
        (Some(figures), Some(note)) => Some(format!("{figures}; {note}")),
        (None, Some(note)) => Some(format!("unknown: {note}")),
        (figures, None) => figures,
    };
    [&drive.device, &drive.model, &drive.serial, &smart]
        .map(|cell| text::printable(cell.as_deref().unwrap_or("-")))
}
