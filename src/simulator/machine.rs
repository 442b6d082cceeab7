//! The simulated machine: its disks, their faults, and its power supply.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;

use super::bucket::DelayedPut;
use super::media::Media;
use crate::code::MAX_NODES;
use crate::crypto::Passphrase;
use crate::format::pack::FULL_SUB_CHUNK_BYTES;
use crate::format::settings::Settings;
use crate::maintenance::CompactionProbe;
use crate::runtime::Instant;

/// One disk or bucket, which can hold one node.
#[derive(Default)]
pub(super) struct Bay {
    /// The node's files, or `None` once its directory has been deleted.
    pub media: Option<Media>,
    /// Counts the replacements of the directory. Each makes all handles on it stale.
    pub generation: u64,
    /// The node that the bay holds, or is about to be given.
    pub node: Option<usize>,
    /// How much larger the disk is than the smallest, in halves of the smallest disk's size.
    pub extra_halves: usize,
    pub unplugged: bool,
    /// With `(errno, n)`, one call in `n` fails with that errno.
    pub failing: Option<(i32, u32)>,
    /// Whether deleting files fails, though nothing else does.
    pub keeps_files: bool,
    /// Files that cannot be opened.
    pub bad_inodes: Vec<String>,
    /// Calls wait until this time.
    pub stalled_until: Instant,
    /// How long each name takes in a listing of the packs.
    pub listing_takes: Duration,
    /// Whether listing the packs fails, though nothing else does.
    pub hides_packs: bool,
    /// How long each read takes.
    pub reading_takes: Duration,
    /// How much longer than usual each sync takes.
    pub syncing_takes: Duration,
    /// Whether the disk behaves as over sshfs: syncing a directory does nothing, and syncing a file
    /// makes its name durable.
    pub is_remote: bool,
    pub is_bucket: bool,
    /// How many of the next `PUT`s the bucket refuses for its quota.
    pub refused_puts: u32,
    /// The bucket refuses a `PUT` that would take it past this size.
    pub quota_bytes: Option<usize>,
    pub delayed_puts: Vec<DelayedPut>,
    /// Whether the bucket was wiped while `PUT`s were delayed. An old superblock may then be its
    /// only one.
    pub may_roll_back: bool,
    /// The handle that has the lock.
    pub lock: Weak<()>,
    /// Each open directory or file holds a clone, so the strong count shows leaks.
    pub handles: Arc<()>,
}

impl Bay {
    /// Puts other files in the bay, or wipes it.
    pub fn replace(&mut self, media: Option<Media>) {
        self.may_roll_back |= !self.delayed_puts.is_empty();
        self.media = media;
        if !self.is_bucket {
            self.lock = Weak::new();
        }
        self.generation += 1;
    }

    pub fn try_lock(&mut self, key: &Arc<()>) -> bool {
        let is_free = self.lock.upgrade().is_none_or(|owner| Arc::ptr_eq(&owner, key));
        if is_free {
            self.lock = Arc::downgrade(key);
        }
        is_free
    }

    pub fn unlock(&mut self, key: &Arc<()>) {
        if self.lock.ptr_eq(&Arc::downgrade(key)) {
            self.lock = Weak::new();
        }
    }

    /// Plugs the disk in, and ends its failures and its stall.
    pub fn recover(&mut self) {
        (self.unplugged, self.failing, self.stalled_until) = (false, None, Instant::default());
    }
}

/// A fault that strikes in the middle of whatever the volume is doing.
#[derive(Clone, Copy, Debug)]
pub(super) enum ScheduledFault {
    /// The process stops. Whether the power went too is decided at the restart.
    Halt,
    /// Every disk of this node is wiped.
    Destroy(usize),
}

/// A halt that waits for a compaction.
#[derive(Clone, Copy)]
pub(super) enum CompactionHalt {
    /// It strikes once so many writing calls have been made during steps of compactions.
    Within(u32),
    /// It strikes so many writing calls after the first of those. That may be in the checkpoint
    /// that saves the merge, or while the merged runs are deleted.
    After(u32),
}

/// The kind of a call, which decides its delay and the faults that it can meet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    /// A call that the kernel answers from its cache, without waking the disk.
    Cached,
    /// A cached call that takes a descriptor.
    Enter,
    Read,
    /// A read that takes a descriptor.
    Open,
    Write,
    Create,
    Sync,
}

impl Call {
    fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Create | Self::Sync)
    }
}

/// The disks, and the state of the process that uses them.
pub(super) struct Machine {
    pub bays: Vec<Bay>,
    /// The size of the smallest disk.
    pub capacity_bytes: usize,
    pub capacity_files: usize,
    /// The limit on the length of sub-chunks. With short ones, these small disks get packs of many
    /// segments.
    pub max_sub_chunk_bytes: usize,
    pub disk_span_segments: u8,
    /// The limit on a memtable. With a low one, these small volumes get many runs.
    pub max_memtable_bytes: usize,
    /// Whether pieces shrink with that limit. If not, small runs stay in the checkpoint.
    pub has_short_pieces: bool,
    /// Whether nodes are read that have been copied between a bucket and a directory.
    pub accepts_copies: bool,
    /// The width of a new volume, and later the least that any command has asked for.
    pub width: usize,
    /// The memory budget of each process, if it is tight.
    pub memory_bytes: Option<u64>,
    /// The mount options that override stored settings.
    pub overrides: Settings,
    /// The volume's passphrase, if it is encrypted.
    pub passphrase: Option<Passphrase>,
    rng: Rng,
    /// The next scheduled fault, and the number of writing calls that succeed before it.
    pub scheduled_fault: Option<(u32, ScheduledFault)>,
    pub compaction_halt: Option<CompactionHalt>,
    /// Shows the compaction of the latest mount.
    pub compaction: Arc<CompactionProbe>,
    pub halted: bool,
    /// Whether a scheduled halt has struck during a step of a compaction.
    pub halted_in_compaction: bool,
    /// Until this time, every call that takes a descriptor fails.
    pub shortage_until: Instant,
    /// Counts the restarts. The calls of an earlier process fail.
    pub process: u64,
    /// Which process has made a journal under each epoch.
    epochs: BTreeMap<u64, u64>,
    /// The time at which the last of the stalled calls goes on.
    stalls_end_at: Instant,
    pub calls: u64,
    /// The bytes that have been read from files on disks.
    pub read_bytes: usize,
    pub failed_calls: u64,
    pub late_calls: u64,
    /// Counts the calls that would have woken a sleeping disk.
    pub waking_calls: u64,
}

impl Machine {
    pub fn new(bays: usize, capacity_bytes: usize, rng: Rng) -> Self {
        Self {
            bays: (0..bays).map(|_| Bay::default()).collect(),
            capacity_bytes,
            capacity_files: 1 << 20,
            max_sub_chunk_bytes: FULL_SUB_CHUNK_BYTES,
            width: MAX_NODES,
            disk_span_segments: 1,
            max_memtable_bytes: usize::MAX,
            has_short_pieces: true,
            accepts_copies: false,
            memory_bytes: None,
            overrides: Settings::default(),
            passphrase: None,
            rng,
            scheduled_fault: None,
            compaction_halt: None,
            compaction: Arc::default(),
            halted: false,
            halted_in_compaction: false,
            shortage_until: Instant::default(),
            process: 0,
            epochs: BTreeMap::new(),
            stalls_end_at: Instant::default(),
            calls: 0,
            read_bytes: 0,
            failed_calls: 0,
            late_calls: 0,
            waking_calls: 0,
        }
    }

    pub fn bays_of(&mut self, node: usize) -> impl Iterator<Item = &mut Bay> {
        self.bays.iter_mut().filter(move |bay| bay.node == Some(node))
    }

    /// Starts a new process. After a power cut, the disks first lose some of what was not synced.
    pub fn restart(&mut self, power_was_cut: bool) {
        (self.halted, self.scheduled_fault, self.shortage_until) =
            (false, None, Instant::default());
        (self.compaction_halt, self.halted_in_compaction) = (None, false);
        self.compaction = Arc::default();
        self.process += 1;
        for bay in &mut self.bays {
            bay.lock = Weak::new();
            let media = bay.media.iter_mut().filter(|_| power_was_cut && !bay.is_bucket);
            media.for_each(|media| media.cut_power(&mut self.rng));
        }
    }

    /// Notes that a journal has been made under `epoch`, and asserts that no other process has used
    /// that epoch.
    pub fn note_epoch(&mut self, epoch: u64) {
        let first = *self.epochs.entry(epoch).or_insert(self.process);
        assert_eq!(first, self.process, "two processes share the epoch {epoch}");
    }

    /// How long a call takes before it has its effect.
    pub fn delay(&mut self, bay: usize, call: Call) -> Duration {
        let own = if call == Call::Sync { self.rng.u64(..2000) } else { 0 };
        let stall = self.bays[bay].stalled_until.saturating_duration_since(Instant::now());
        self.stalls_end_at = self.stalls_end_at.max(self.bays[bay].stalled_until);
        let slowness = match call {
            Call::Read => self.bays[bay].reading_takes,
            Call::Sync => self.bays[bay].syncing_takes,
            _ => Duration::ZERO,
        };
        stall + slowness + Duration::from_micros(own)
    }

    /// How long after its failure a `PUT` takes effect, if it does.
    pub fn lateness(&mut self) -> Option<Duration> {
        let delay = self
            .rng
            .bool()
            .then(|| Duration::from_micros(self.rng.u64(..1000) << self.rng.u8(..10)))?;
        self.late_calls += 1;
        Some(delay)
    }

    /// Ends a shortage of descriptors. A call that has been waiting for one counts as stalled until
    /// its pause is over.
    pub fn end_shortage(&mut self) {
        let ended_at = std::mem::take(&mut self.shortage_until).min(Instant::now());
        self.stalls_end_at = self.stalls_end_at.max(ended_at + Duration::from_millis(50));
    }

    pub fn calls_are_stalled(&self) -> bool {
        Instant::now() <= self.stalls_end_at + Duration::from_millis(100)
    }

    fn halt(&mut self) {
        self.halted_in_compaction |= !self.halted && self.compaction.is_in_step();
        self.halted = true;
    }

    /// Counts a writing call that is made during a step of a compaction.
    fn approach_compaction_halt(&mut self) {
        match self.compaction_halt.take() {
            Some(CompactionHalt::Within(0)) => self.halt(),
            Some(CompactionHalt::Within(calls)) => {
                self.compaction_halt = Some(CompactionHalt::Within(calls - 1))
            }
            Some(CompactionHalt::After(calls)) => {
                self.scheduled_fault = Some((calls, ScheduledFault::Halt))
            }
            None => {}
        }
    }

    /// Lets a call through to a bay, or fails it.
    pub fn enter(&mut self, process: u64, bay: usize, call: Call) -> io::Result<&mut Bay> {
        if process != self.process {
            return Err(ErrorKind::NotConnected.into());
        }
        self.calls += 1;
        self.waking_calls += u64::from(!matches!(call, Call::Cached | Call::Enter));
        if call.writes() && self.compaction.is_in_step() {
            self.approach_compaction_halt();
        }
        match self.scheduled_fault {
            Some((0, scheduled_fault)) if call.writes() => {
                match scheduled_fault {
                    ScheduledFault::Halt => self.halt(),
                    ScheduledFault::Destroy(node) => {
                        self.bays_of(node).for_each(|bay| bay.replace(None))
                    }
                }
                self.scheduled_fault = None;
            }
            Some((calls, scheduled_fault)) if call.writes() => {
                self.scheduled_fault = Some((calls - 1, scheduled_fault))
            }
            _ => {}
        }
        let bay = &mut self.bays[bay];
        let errno = match bay.failing {
            _ if self.halted || bay.unplugged => return Err(ErrorKind::NotConnected.into()),
            _ if matches!(call, Call::Enter | Call::Open | Call::Create)
                && Instant::now() < self.shortage_until =>
            {
                libc::EMFILE
            }
            Some((errno, odds))
                if (call.writes() || errno == libc::EIO) && self.rng.u32(..odds) == 0 =>
            {
                errno
            }
            _ => return Ok(bay),
        };
        self.failed_calls += 1;
        Err(io::Error::from_raw_os_error(errno))
    }
}
