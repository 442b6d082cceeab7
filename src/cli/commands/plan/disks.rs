//! Forecasts how much a volume on disks of given sizes would hold, and how long it would take to
//! rebuild one of them.

use serde::Serialize;

use super::rebuilds::{self, RebuildForecast, Speeds};
use crate::cli::failure::CommandError;
use crate::cli::report::idle_space;
use crate::cli::terminal::output::{self, say};
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::code::{CodeKind, MAX_NODES};
use crate::config::cli::{COMPARED_WIDTHS, MIN_UNITLESS_DISK_BYTES};
use crate::store::{check_roster, check_width};
use crate::text;

/// The limit keeps the total of 255 disks from overflowing.
const MAX_DISK_BYTES: u64 = 1 << 52;

/// The size of one or more disks, as the user has given it.
#[derive(Clone, Copy)]
pub(super) struct DiskSize {
    pub count: usize,
    bytes: u64,
    /// Whether the unit was a power of 1000, such as TB.
    is_decimal: bool,
}

/// Parses the size of one disk, or a count and a size, as in "24x16TB".
pub(super) fn size(text: &str) -> Result<DiskSize, String> {
    let (count, text) = text.split_once(['x', 'X']).unwrap_or(("1", text));
    let Ok(count @ 1..) = count.trim().parse::<u8>() else {
        return Err(format!("{count:?} is not a number of disks; give 1 to 255, as in 8x4TB"));
    };
    let bytes = crate::cli::args::units::size(text)?;
    let unit = text.trim_matches(|c: char| !c.is_alphabetic()).to_ascii_lowercase();
    if unit.is_empty() && bytes < MIN_UNITLESS_DISK_BYTES {
        return Err(format!("{text:?} needs a unit, as in {0}TB or {0}GB", text.trim()));
    }
    if bytes > MAX_DISK_BYTES {
        return Err(format!("{text:?} is too large for one disk; give at most 4P"));
    }
    Ok(DiskSize {
        count: count.into(),
        bytes,
        is_decimal: matches!(&*unit, "kb" | "mb" | "gb" | "tb" | "pb"),
    })
}

/// The result of `epsfs plan --disks`. The field names are JSON keys, and must not change.
#[derive(Serialize)]
pub(super) struct DiskSetForecast {
    parity: usize,
    width: usize,
    raw_bytes: u64,
    /// The space that `df` would show as available.
    capacity_bytes: u64,
    disks: Vec<DiskForecast>,
    #[serde(flatten)]
    speeds: Speeds,
    rebuilds: Vec<RebuildForecast>,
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
    /// Without a `width`, the rebuilds are forecast for the default one and a few narrower ones.
    pub fn new(
        given: &[DiskSize],
        (parity, width): (usize, Option<usize>),
        codes: &[CodeKind],
        speeds: Speeds,
    ) -> Result<Self, CommandError> {
        let sizes = Vec::from_iter(given.iter().flat_map(|it| vec![it.bytes; it.count]));
        check_roster(sizes.len(), parity)?;
        check_width(width.unwrap_or(MAX_NODES), parity)?;
        let widest = width.unwrap_or(MAX_NODES).min(sizes.len());
        let is_compared = |it: &usize| width.is_none() && (2 * parity..widest).contains(it);
        let spaces = (0..)
            .zip(&sizes)
            .map(|(device, &bytes)| (device, SpaceAmount { bytes, files: 1 << 40 }));
        let (spaces, mut rebuilds) = (Vec::from_iter(spaces), Vec::new());
        for width in [widest].into_iter().chain(COMPARED_WIDTHS.into_iter().filter(is_compared)) {
            let volume = Placement::forecast(&spaces, parity, width);
            let pack = Placement::forecast_pack(&spaces, parity, width);
            for &code in codes.iter().filter(|_| volume.capacity_bytes > 0) {
                rebuilds.push(
                    RebuildForecast::new(code, &sizes, (&volume, &pack), speeds)
                        .map_err(crate::Error::from)?,
                );
            }
        }
        let outlook = Placement::forecast(&spaces, parity, widest);
        let disks = sizes
            .iter()
            .zip(outlook.idle_bytes)
            .map(|(&size_bytes, idle_bytes)| DiskForecast { size_bytes, idle_bytes });
        Ok(Self {
            parity,
            width: widest,
            speeds,
            rebuilds,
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
        idle_space::explain(nodes.clone(), (self.parity, self.width), size)
            .into_iter()
            .for_each(output::line);
        let width = if self.is_decimal { 20 } else { 10 };
        say!("\nNODE  {:>width$}  {:>width$}", "SIZE", "IDLE");
        nodes.for_each(|(index, total, idle)| {
            say!("{index:>4}  {:>width$}  {:>width$}", size(total), size(idle))
        });
        if !self.rebuilds.is_empty() {
            rebuilds::print(&self.rebuilds, self.speeds, size);
        }
    }
}
