//! What a volume on disks of given sizes would hold.

use serde::Serialize;

use crate::cli::output::{self, say};
use crate::cli::space;
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::error::Result;
use crate::store::check_roster;
use crate::text;

/// No sum of 255 such disks overflows.
const LARGEST_DISK_BYTES: u64 = 1 << 52;

pub(super) fn size(text: &str) -> Result<u64, String> {
    let bytes = crate::cli::units::size(text)?;
    if bytes <= LARGEST_DISK_BYTES {
        Ok(bytes)
    } else {
        Err(format!("{text:?} is too large for one disk; give at most 4P"))
    }
}

/// The field names are JSON keys, and stay.
#[derive(Serialize)]
pub(super) struct Forecast {
    parity: usize,
    raw_bytes: u64,
    /// What `df` would offer.
    capacity_bytes: u64,
    disks: Vec<Disk>,
}

#[derive(Serialize)]
struct Disk {
    size_bytes: u64,
    idle_bytes: u64,
}

impl Forecast {
    pub fn new(sizes: &[u64], parity: usize) -> Result<Self> {
        check_roster(sizes.len(), parity)?;
        let rooms = (0..)
            .zip(sizes)
            .map(|(device, &bytes)| (device, SpaceAmount { bytes, files: 1 << 40 }));
        let outlook = Placement::forecast(&Vec::from_iter(rooms), parity);
        let disks = sizes
            .iter()
            .zip(outlook.idle_bytes)
            .map(|(&size_bytes, idle_bytes)| Disk { size_bytes, idle_bytes });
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
        space::explain(nodes.clone(), self.parity).into_iter().for_each(output::line);
        say!("\nNODE        SIZE        IDLE");
        nodes.for_each(|(index, size, idle)| {
            say!("{index:>4}  {:>10}  {:>10}", text::size(size), text::size(idle))
        });
    }
}
