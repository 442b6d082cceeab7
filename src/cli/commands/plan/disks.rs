//! Forecasts how much a volume on disks of given sizes would hold.

use serde::Serialize;

use crate::cli::report::idle_space;
use crate::cli::terminal::output::{self, say};
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::code::MAX_NODES;
use crate::config::cli::MIN_UNITLESS_DISK_BYTES;
use crate::error::Result;
use crate::store::check_roster;
use crate::text;

/// The limit keeps the total of 255 disks from overflowing.
const MAX_DISK_BYTES: u64 = 1 << 52;

/// The size of one disk, as the user has given it.
#[derive(Clone, Copy)]
pub(super) struct DiskSize {
    bytes: u64,
    /// Whether the unit was a power of 1000, such as TB.
    is_decimal: bool,
}

/// Parses the size of one disk.
pub(super) fn size(text: &str) -> Result<DiskSize, String> {
    let bytes = crate::cli::args::units::size(text)?;
    let unit = text.trim_matches(|c: char| !c.is_alphabetic()).to_ascii_lowercase();
    if unit.is_empty() && bytes < MIN_UNITLESS_DISK_BYTES {
        return Err(format!("{text:?} needs a unit, as in {0}TB or {0}GB", text.trim()));
    }
    if bytes > MAX_DISK_BYTES {
        return Err(format!("{text:?} is too large for one disk; give at most 4P"));
    }
    Ok(DiskSize { bytes, is_decimal: matches!(&*unit, "kb" | "mb" | "gb" | "tb" | "pb") })
}

/// The result of `epsfs plan --disks`. The field names are JSON keys, and must not change.
#[derive(Serialize)]
pub(super) struct DiskSetForecast {
    parity: usize,
    raw_bytes: u64,
    /// The space that `df` would show as available.
    capacity_bytes: u64,
    disks: Vec<DiskForecast>,
    /// Whether the user gave sizes in decimal units, and so is shown those too.
    #[serde(skip)]
    is_decimal: bool,
}

/// One disk's size, and the part of it that the volume could not use.
#[derive(Serialize)]
struct DiskForecast {
    size_bytes: u64,
    idle_bytes: u64,
}

impl DiskSetForecast {
    pub fn new(given: &[DiskSize], parity: usize) -> Result<Self> {
        let sizes = Vec::from_iter(given.iter().map(|size| size.bytes));
        check_roster(sizes.len(), parity)?;
        let spaces = (0..)
            .zip(&sizes)
            .map(|(device, &bytes)| (device, SpaceAmount { bytes, files: 1 << 40 }));
        let outlook = Placement::forecast(&Vec::from_iter(spaces), parity, MAX_NODES);
        let disks = sizes
            .iter()
            .zip(outlook.idle_bytes)
            .map(|(&size_bytes, idle_bytes)| DiskForecast { size_bytes, idle_bytes });
        Ok(Self {
            parity,
            raw_bytes: sizes.iter().sum(),
            capacity_bytes: outlook.capacity_bytes,
            disks: disks.collect(),
            is_decimal: given.iter().any(|size| size.is_decimal),
        })
    }

    pub fn print(&self) {
        let size = if self.is_decimal { text::size_in_both_units } else { text::size };
        say!(
            "{} disks with {} in all hold {} of files,",
            self.disks.len(),
            size(self.raw_bytes),
            size(self.capacity_bytes)
        );
        say!("and survive the loss of any {}.", self.parity);
        let nodes = (0..=u8::MAX)
            .zip(&self.disks)
            .map(|(index, disk)| (index, disk.size_bytes, disk.idle_bytes));
        idle_space::explain(nodes.clone(), (self.parity, MAX_NODES), size)
            .into_iter()
            .for_each(output::line);
        let width = if self.is_decimal { 20 } else { 10 };
        say!("\nNODE  {:>width$}  {:>width$}", "SIZE", "IDLE");
        nodes.for_each(|(index, total, idle)| {
            say!("{index:>4}  {:>width$}  {:>width$}", size(total), size(idle))
        });
    }
}
