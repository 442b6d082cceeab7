//! The simulated machine: its disks, what ails them, and the power that goes.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;

use super::bucket::Late;
use super::media::Media;
use crate::crypto::Passphrase;
use crate::format::pack::FULL_WIDTH;
use crate::runtime::Instant;

/// One disk, with room for one node.
#[derive(Default)]
pub(super) struct Bay {
    /// None once the directory has been deleted.
    pub media: Option<Media>,
    /// Grows when the directory is replaced, which ends all handles on it.
    pub generation: u64,
    /// The node that it holds, or is being given.
    pub node: Option<usize>,
    /// By how many halves it is larger than the smallest.
    pub extra_halves: usize,
    pub unplugged: bool,
    /// An errno, and one in how many calls gets it.
    pub failing: Option<(i32, u32)>,
    /// Deleting fails, and nothing else does.
    pub keeps_files: bool,
    /// Files that cannot be opened.
    pub bad_inodes: Vec<String>,
    /// Calls wait until then.
    pub stalled_until: Instant,
    /// For each name in a listing of the packs.
    pub listing_takes: Duration,
    /// A listing of the packs fails, and nothing else does.
    pub hides_packs: bool,
    /// For each read.
    pub reading_takes: Duration,
    /// As over sshfs: syncing a directory does nothing, and syncing a file keeps its name.
    pub is_remote: bool,
    pub is_bucket: bool,
    pub late: Vec<Late>,
    /// Whether it was emptied with objects on their way. An old root may then be its only one.
    pub may_roll_back: bool,
    /// The handle that has the lock.
    pub lock: Weak<()>,
    /// One for each directory or file that is open.
    pub handles: Arc<()>,
}

impl Bay {
    pub fn replace(&mut self, media: Option<Media>) {
        self.may_roll_back |= !self.late.is_empty();
        self.media = media;
        if !self.is_bucket {
            self.lock = Weak::new();
        }
        self.generation += 1;
    }

    pub fn try_lock(&mut self, key: &Arc<()>) -> bool {
        let is_free = self.lock.upgrade().is_none_or(|holder| Arc::ptr_eq(&holder, key));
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

    pub fn recover(&mut self) {
        (self.unplugged, self.failing, self.stalled_until) = (false, None, Instant::default());
    }
}

/// Something that happens in the middle of whatever the volume is doing.
#[derive(Clone, Copy, Debug)]
pub(super) enum Surprise {
    /// The process stops. Whether the power went too is decided at the restart.
    Halt,
    /// Every disk of this node is wiped.
    Destroy(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    /// One that a disk may sleep through.
    Cached,
    /// The same, but it takes a descriptor.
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

pub(super) struct World {
    pub bays: Vec<Bay>,
    pub capacity_bytes: usize,
    pub capacity_files: usize,
    /// The widest sub-chunks. With narrow ones, these small disks get packs of many segments.
    pub widest: usize,
    /// The budget of each process, if it is tight.
    pub memory_bytes: Option<u64>,
    /// That of the volume, if it is encrypted.
    pub passphrase: Option<Passphrase>,
    rng: Rng,
    /// After how many more calls that change something.
    pub surprise: Option<(u32, Surprise)>,
    pub halted: bool,
    /// Until then, no descriptor is to be had.
    pub short_until: Instant,
    /// Counts the restarts. The calls of an earlier process go nowhere.
    pub process: u64,
    /// Which process has made a journal under each epoch.
    epochs: BTreeMap<u64, u64>,
    /// When the last call that is stalled now goes on.
    stalls_end_at: Instant,
    pub calls: u64,
    pub failed_calls: u64,
    pub late_calls: u64,
    /// Those that would have woken a disk.
    pub waking_calls: u64,
}

impl World {
    pub fn new(bays: usize, capacity_bytes: usize, rng: Rng) -> Self {
        Self {
            bays: (0..bays).map(|_| Bay::default()).collect(),
            capacity_bytes,
            capacity_files: 1 << 20,
            widest: FULL_WIDTH,
            memory_bytes: None,
            passphrase: None,
            rng,
            surprise: None,
            halted: false,
            short_until: Instant::default(),
            process: 0,
            epochs: BTreeMap::new(),
            stalls_end_at: Instant::default(),
            calls: 0,
            failed_calls: 0,
            late_calls: 0,
            waking_calls: 0,
        }
    }

    pub fn bays_of(&mut self, node: usize) -> impl Iterator<Item = &mut Bay> {
        self.bays.iter_mut().filter(move |bay| bay.node == Some(node))
    }

    pub fn restart(&mut self, power_was_cut: bool) {
        (self.halted, self.surprise, self.short_until) = (false, None, Instant::default());
        self.process += 1;
        for bay in &mut self.bays {
            bay.lock = Weak::new();
            let media = bay.media.iter_mut().filter(|_| power_was_cut && !bay.is_bucket);
            media.for_each(|media| media.cut_power(&mut self.rng));
        }
    }

    pub fn note_epoch(&mut self, epoch: u64) {
        let first = *self.epochs.entry(epoch).or_insert(self.process);
        assert_eq!(first, self.process, "two processes share the epoch {epoch}");
    }

    /// How long a call takes before it has its effect.
    pub fn delay(&mut self, bay: usize, call: Call) -> Duration {
        let own = if call == Call::Sync { self.rng.u64(..2000) } else { 0 };
        let stall = self.bays[bay].stalled_until.saturating_duration_since(Instant::now());
        self.stalls_end_at = self.stalls_end_at.max(self.bays[bay].stalled_until);
        let reading =
            if call == Call::Read { self.bays[bay].reading_takes } else { Duration::ZERO };
        stall + reading + Duration::from_micros(own)
    }

    /// How long after its failure a request takes effect, if it does.
    pub fn lateness(&mut self) -> Option<Duration> {
        let delay = self
            .rng
            .bool()
            .then(|| Duration::from_micros(self.rng.u64(..1000) << self.rng.u8(..10)))?;
        self.late_calls += 1;
        Some(delay)
    }

    /// A call that has been waiting for a descriptor is stalled until its pause is over.
    pub fn end_shortage(&mut self) {
        let ended_at = std::mem::take(&mut self.short_until).min(Instant::now());
        self.stalls_end_at = self.stalls_end_at.max(ended_at + Duration::from_millis(50));
    }

    pub fn calls_are_stalled(&self) -> bool {
        Instant::now() <= self.stalls_end_at + Duration::from_millis(100)
    }

    /// Lets a call through to a bay, or fails it.
    pub fn enter(&mut self, process: u64, bay: usize, call: Call) -> io::Result<&mut Bay> {
        if process != self.process {
            return Err(ErrorKind::NotConnected.into());
        }
        self.calls += 1;
        self.waking_calls += u64::from(!matches!(call, Call::Cached | Call::Enter));
        match self.surprise {
            Some((0, surprise)) if call.writes() => {
                match surprise {
                    Surprise::Halt => self.halted = true,
                    Surprise::Destroy(node) => self.bays_of(node).for_each(|bay| bay.replace(None)),
                }
                self.surprise = None;
            }
            Some((calls, surprise)) if call.writes() => self.surprise = Some((calls - 1, surprise)),
            _ => {}
        }
        let bay = &mut self.bays[bay];
        let errno = match bay.failing {
            _ if self.halted || bay.unplugged => return Err(ErrorKind::NotConnected.into()),
            _ if matches!(call, Call::Enter | Call::Open | Call::Create)
                && Instant::now() < self.short_until =>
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
