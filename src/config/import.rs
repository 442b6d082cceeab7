//! Tuning figures for `epsfs import`.

use std::time::Duration;

/// The bytes of a source that are read, and sent to the volume, at a time.
pub(crate) const CHUNK_BYTES: usize = super::meta::WRITE_STEP_BYTES;

/// The most data in a batch, unless one file is larger. Each batch cuts a pack short and leaves the
/// disks idle for up to three commits, which is little beside the time for this much data.
pub(crate) const MAX_BATCH_BYTES: u64 = 2 << 30;

/// The least data that ends a batch, however little space is left.
pub(crate) const MIN_BATCH_BYTES: u64 = 1 << 20;

/// A batch of a move takes at most the free space divided by this. The sources' space then returns
/// before the fullest disk drops out of the stripes.
pub(crate) const BATCH_SPACE_DIVISOR: u64 = 8;

/// The most files in a batch. Each keeps a descriptor and a file lease until the batch ends.
pub(crate) const MAX_BATCH_FILES: u64 = 4096;

/// A batch takes at most the process's limit of descriptors divided by this. A file may need one
/// for its directory too, and an unmounted volume needs up to half of them.
pub(crate) const BATCH_DESCRIPTOR_DIVISOR: u64 = 6;

/// The most bytes of extended attributes that a batch keeps in memory, unless one file has more.
pub(crate) const MAX_BATCH_XATTR_BYTES: usize = 16 << 20;

/// The buffer that is first tried for an extended attribute. Few need more, and so a second call.
pub(crate) const USUAL_XATTR_BYTES: usize = 512;

/// How many of the sources' directories are kept open.
pub(crate) const OPEN_DIRECTORIES: usize = 64;

/// How many names of a directory are held in memory, and sorted by their place on the disk.
pub(crate) const LISTED_NAMES: usize = 1 << 16;

/// How many of the largest files a move may take ahead of the others.
pub(crate) const LARGEST_FILES: usize = 4096;

/// A file is taken ahead of the others if it is larger than the final free space divided by this.
pub(crate) const LARGE_FILE_DIVISOR: i64 = 2;

/// The forecast adds the data divided by this, for short packs and for the disks' partly used
/// blocks.
pub(crate) const FORECAST_MARGIN_DIVISOR: u64 = 256;

/// How many of the files that are left are named. The others are only counted.
pub(crate) const MAX_NAMED_FILES: usize = 10_000;

/// How often packs are read back, if the mover keeps replacing them meanwhile.
pub(crate) const READ_BACK_ATTEMPTS: usize = 5;

/// For so long after a file's last change, ZFS may report new data as a hole. It writes its changes
/// out every few seconds, so this is ample.
pub(crate) const UNSURE_HOLES_SECONDS: i64 = 600;

/// How long a batch's sources stay parked before they are deleted. A program that was opening one has
/// reached its lease by then, even if it had to wait several turns for a processor. It is little
/// beside a batch's commits.
pub(crate) const PARKED_TIME: Duration = Duration::from_millis(25);

/// How often a move looks whether a program has closed a source that was deleted under it.
pub(crate) const RESCUE_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How far a file's change time may lag behind the clock: the kernel's longest tick.
pub(crate) const CLOCK_TICK: Duration = Duration::from_millis(10);

/// For so long after a source's last change, its bytes may not have reached its disk. Linux begins
/// to write them after 30 s.
pub(crate) const UNFLUSHED_SECONDS: i64 = 600;

const _: () = assert!(MIN_BATCH_BYTES <= MAX_BATCH_BYTES);
