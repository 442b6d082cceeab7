//! Forecasts how long the rebuild of one dead hard disk takes, with each code and width.
//!
//! It takes the packs that placement would make and the plans that a repair would use, and adds up
//! what one pack asks of the disks and of a link that they share. The busiest of those sets the
//! pace. The processor and the users' own reads and writes are left out.

use std::ops::Range;

use itertools::Itertools;
use serde::Serialize;

use crate::cli::args::units;
use crate::cli::terminal::output::say;
use crate::cluster::placement::{CapacityForecast, PackPlacement};
use crate::code::{self, CodeKind, Fetch, NodeIndex, NodeSet};
use crate::config::cli::{SEEK_SECONDS, SYNC_SECONDS};
use crate::config::pack::REBUILD_BURST_SEGMENTS;
use crate::config::repair::{MAX_CONCURRENT_PACKS, PACKS_PER_DISK};
use crate::format::pack::HEADER_BYTES;
use crate::pack::{ReadCost, cheapest_plan};
use crate::text;

/// The speeds that the user has given. The field names are JSON keys, and must not change.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Speeds {
    pub disk_bytes_per_second: u64,
    /// The speed of a link that all disks share, for reads and writes together.
    pub link_bytes_per_second: Option<u64>,
}

/// Parses the speed of a disk or a link.
pub(super) fn rate(text: &str) -> Result<u64, String> {
    match text.trim().trim_end_matches("/s").parse::<f64>() {
        Ok(number) if number > 0.0 => Err(format!("add a unit, as in {number}MB/s")),
        _ => units::size(text),
    }
}

impl Speeds {
    fn streaming_seconds(self, bytes: f64) -> f64 {
        bytes / self.disk_bytes_per_second as f64
    }

    /// The time for a disk to reach a file, and read these ranges of bytes. It passes over a gap,
    /// unless a seek is quicker.
    fn reading_seconds(self, reads: &[Range<usize>]) -> f64 {
        let stream = |bytes: usize| self.streaming_seconds(bytes as f64);
        let gaps = reads.iter().tuple_windows().map(|(first, next)| next.start - first.end);
        let skipping: f64 = gaps.map(|bytes| stream(bytes).min(SEEK_SECONDS)).sum();
        SEEK_SECONDS + stream(reads.iter().map(Range::len).sum()) + skipping
    }
}

/// What the rebuild of one pack's file takes, as a mean over the positions that may be lost.
#[derive(Default)]
struct PackWork {
    file_bytes: f64,
    read_bytes: f64,
    helpers: f64,
    /// The sum of all helpers' times.
    reading_seconds: f64,
}

impl PackWork {
    fn new(kind: CodeKind, pack: &PackPlacement, speeds: Speeds) -> Result<Self, code::Error> {
        let (geometry, mut work) = (pack.geometry, Self::default());
        let shard_bytes = HEADER_BYTES + kind.sub_chunks(geometry) * pack.sub_chunk_bytes;
        work.file_bytes = (pack.segments * shard_bytes) as f64;
        for lost in geometry.all().iter() {
            for reads in helper_reads(kind, pack, lost)?.iter().filter(|reads| !reads.is_empty()) {
                let share = 1.0 / geometry.nodes() as f64;
                work.helpers += share;
                work.read_bytes += share * reads.iter().map(Range::len).sum::<usize>() as f64;
                work.reading_seconds += share * speeds.reading_seconds(reads);
            }
        }
        Ok(work)
    }
}

/// The share of their time for which `disks` are busy, while each pack under way waits for its
/// `helpers`. N requests that circulate among M equal queues keep each busy for
/// N / (N + M − 1) of the time.
fn busy_share(disks: f64, width: usize, helpers: f64) -> f64 {
    let packs = (PACKS_PER_DISK as f64 * disks / (width - 1) as f64).floor();
    let requests = packs.clamp(1.0, MAX_CONCURRENT_PACKS as f64) * helpers;
    requests / (requests + disks - 1.0)
}

/// For each position, the bytes of its file that are read to rebuild the `lost` one.
fn helper_reads(
    kind: CodeKind,
    pack: &PackPlacement,
    lost: NodeIndex,
) -> Result<Vec<Vec<Range<usize>>>, code::Error> {
    let PackPlacement { geometry, sub_chunk_bytes, .. } = *pack;
    let (lost, mut reads) = (NodeSet::from_iter([lost]), vec![Vec::new(); geometry.nodes()]);
    let sub_chunks = kind.sub_chunks(geometry);
    for (index, block) in (0..pack.segments).zip((0..kind.blocks()).cycle()) {
        let code = kind.build(geometry, block);
        let header = index * (HEADER_BYTES + sub_chunks * sub_chunk_bytes);
        let offset = |number: usize| header + HEADER_BYTES + number * sub_chunk_bytes;
        // Skipping a gap never takes these disks longer than reading it, and a repair finds that.
        let price = |fetch: &Fetch| ReadCost::FREE_REQUESTS.of(&fetch.runs, sub_chunk_bytes as u64);
        for fetch in cheapest_plan(&*code, lost, geometry.all() - lost, price)?.fetches() {
            let reads = &mut reads[fetch.node.get()];
            reads.push(header..header + HEADER_BYTES);
            reads.extend(fetch.runs.iter().map(|run| offset(run.start)..offset(run.end)));
        }
    }
    Ok(reads)
}

/// The rebuild of the fullest disk of a full volume. The field names are JSON keys, and must not
/// change.
#[derive(Serialize)]
pub(super) struct RebuildForecast {
    width: usize,
    code: CodeKind,
    capacity_bytes: u64,
    rebuilt_bytes: u64,
    read_bytes: u64,
    new_disk_seconds: f64,
    /// The time to rebuild into the other disks' free space, if there are enough of them.
    free_space_seconds: Option<f64>,
}

impl RebuildForecast {
    pub fn new(
        code: CodeKind,
        sizes: &[u64],
        (volume, pack): (&CapacityForecast, &PackPlacement),
        speeds: Speeds,
    ) -> Result<Self, code::Error> {
        let used =
            sizes.iter().zip(&volume.idle_bytes).map(|(size, idle)| size.saturating_sub(*idle));
        let mut used = Vec::from_iter(used.sorted());
        let rebuilt_bytes = used.pop().unwrap_or(0);
        // A large disk is in more stripes, so the largest survivor has the most to do.
        let largest = used.last().map_or(1, |&bytes| bytes.max(1));
        let survivors = (used.iter().sum::<u64>() as f64 / largest as f64).max(1.0);

        let width = pack.geometry.nodes();
        let PackWork { file_bytes, read_bytes, helpers, reading_seconds } =
            PackWork::new(code, pack, speeds)?;
        let writing_seconds = speeds.streaming_seconds(file_bytes) + SYNC_SECONDS;
        let link_seconds =
            speeds.link_bytes_per_second.map_or(0.0, |it| (read_bytes + file_bytes) / it as f64);
        // A disk that serves several packs seeks between any two bursts of a file.
        let pauses = pack.segments.div_ceil(REBUILD_BURST_SEGMENTS) - 1;
        let seeking_seconds = (helpers + 1.0) * pauses as f64 * SEEK_SECONDS;
        let shared_seconds = (reading_seconds + writing_seconds + seeking_seconds)
            / survivors
            / busy_share(survivors, width, helpers);
        // Each file needs a disk outside its stripe, beside those of its helpers.
        let has_spares = used.iter().sum::<u64>() / width as u64 >= rebuilt_bytes;
        let packs = rebuilt_bytes as f64 / file_bytes;
        let seconds = |disk_seconds: f64| packs * disk_seconds.max(link_seconds);
        Ok(Self {
            width,
            code: code.family(),
            capacity_bytes: volume.capacity_bytes,
            rebuilt_bytes,
            read_bytes: (packs * read_bytes) as u64,
            new_disk_seconds: seconds(writing_seconds.max(reading_seconds / survivors)),
            free_space_seconds: has_spares.then(|| seconds(shared_seconds)),
        })
    }
}

/// Prints a row for each forecast. `size` formats a number of bytes.
pub(super) fn print(forecasts: &[RebuildForecast], speeds: Speeds, size: fn(u64) -> String) {
    let rate = |bytes: u64| format!("{:.1} MB/s", bytes as f64 / 1e6).replace(".0 ", " ");
    let link = speeds.link_bytes_per_second.map_or("no".into(), |it| format!("a {}", rate(it)));
    let disk = rate(speeds.disk_bytes_per_second);
    say!("\nTime to rebuild one full disk, at {disk} a disk with {link} shared link:");
    let row = |cells: [&dyn std::fmt::Display; 5]| {
        let [width, holds, code, new_disk, free_space] = cells.map(ToString::to_string);
        say!("{width:>5}  {holds:>22}  {code:<7}  {new_disk:>15}  {free_space:>15}");
    };
    row([&"WIDTH", &"HOLDS", &"CODE", &"ONTO A NEW DISK", &"INTO FREE SPACE"]);
    let hours = |seconds: f64| match seconds / 3600.0 {
        ..1.0 => text::duration(seconds),
        hours => format!("{hours:.1} h"),
    };
    for it in forecasts {
        let free_space = it.free_space_seconds.map_or("-".into(), hours);
        let holds = size(it.capacity_bytes);
        row([&it.width, &holds, &it.code, &hours(it.new_disk_seconds), &free_space]);
    }
    say!("Half-full disks take half as long. Other work, or a slow processor, adds to it.");
}
