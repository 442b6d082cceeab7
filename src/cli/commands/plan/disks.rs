//! Forecasts how much a volume on disks of given sizes would hold.

use serde::Serialize;

use crate::cli::report::idle_space;
use crate::cli::terminal::output::{self, say};
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::error::Result;
use crate::store::check_roster;
use crate::text;

/// The limit keeps the total of 255 disks from overflowing.
const MAX_DISK_BYTES: u64 = 1 << 52;

/// Parses the size of one disk.
pub(super) fn size(text: &str) -> Result<u64, String> {
    let bytes = crate::cli::args::units::size(text)?;
    if bytes <= MAX_DISK_BYTES {
        Ok(bytes)
    } else {
        Err(format!("{text:?} is too large for one disk; give at most 4P"))
    }
}

/// The result of `epsfs plan --disks`. The field names are JSON keys, and must not change.
#[derive(Serialize)]
pub(super) struct DiskSetForecast {
    parity: usize,
    raw_bytes: u64,
    /// The space that `df` would show as available.
    capacity_bytes: u64,
    disks: Vec<DiskForecast>,
}

/// One disk's size, and the part of it that the volume could not use.
#[derive(Serialize)]
struct DiskForecast {
    size_bytes: u64,
    idle_bytes: u64,
}

impl DiskSetForecast {
    pub fn new(sizes: &[u64], parity: usize) -> Result<Self> {
        check_roster(sizes.len(), parity)?;
        let spaces = (0..)
            .zip(sizes)
            .map(|(device, &bytes)| (device, SpaceAmount { bytes, files: 1 << 40 }));
        let outlook = Placement::forecast(&Vec::from_iter(spaces), parity);
        let disks = sizes
            .iter()
            .zip(outlook.idle_bytes)
            .map(|(&size_bytes, idle_bytes)| DiskForecast { size_bytes, idle_bytes });
        Ok(Self {
            parity,
            raw_bytes: sizes.iter().sum(),
            capacity_bytes: outlook.capacity_bytes,
            disks: disks.collect(),
        })
    }

    pub fn print(&self) {
        say!(
            "{} disks with {} in all hold {} of files, and survive the loss of any {}.",
            self.disks.len(),
            text::size(self.raw_bytes),
            text::size(self.capacity_bytes),
            self.parity
        );
        let nodes = (0..=u8::MAX)
            .zip(&self.disks)
            .map(|(index, disk)| (index, disk.size_bytes, disk.idle_bytes));
        idle_space::explain(nodes.clone(), self.parity).into_iter().for_each(output::line);
        say!("\nNODE        SIZE        IDLE");
        nodes.for_each(|(index, size, idle)| {
            say!("{index:>4}  {:>10}  {:>10}", text::size(size), text::size(idle))
        });
    }
}
