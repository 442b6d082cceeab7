//! The programs on a mount: writers with a directory each, and readers of a file that keeps changing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use fastrand::Rng;

use super::album::Album;
use super::workload::{Moment, Workload, observe};
use crate::error::Result;
use crate::runtime::Mutex;
use crate::{InodeId, Volume};

/// Every state of one writer's directory since the last that is known to be durable.
#[derive(Default)]
struct History {
    moments: Vec<Moment>,
    /// How many earlier ones are gone.
    forgotten: usize,
}

impl History {
    fn latest(&self) -> usize {
        self.forgotten + self.moments.len() - 1
    }

    fn forget_before(&mut self, number: usize) {
        self.moments.drain(..number.saturating_sub(self.forgotten));
        self.forgotten = self.forgotten.max(number);
    }
}

struct Writer {
    workload: Mutex<Workload>,
    history: parking_lot::Mutex<History>,
}

/// A file that is overwritten whole, each time with its version over and over.
struct Beacon {
    id: AtomicU64,
    words: usize,
    begun: AtomicU64,
    done: AtomicU64,
}

pub(super) struct Users {
    writers: Vec<Writer>,
    beacon: Beacon,
    album: Mutex<Album>,
    /// Whether this mount has taken a change, and so has made what it recovered durable.
    has_written: AtomicBool,
}

impl Users {
    pub fn new(volume: &Volume, writers: usize, scale_bytes: usize, rng: &mut Rng) -> Self {
        let writer = |index: usize| {
            let top = volume.create_dir(InodeId::ROOT, index.to_string(), 0o755).unwrap().id;
            let workload = Workload::new(top, rng.u64(..), scale_bytes / writers);
            let history = History { moments: vec![workload.moment(volume)], forgotten: 0 };
            Writer { workload: Mutex::new(workload), history: history.into() }
        };
        let writers = (0..writers).map(writer).collect();
        let id = volume.create_file(InodeId::ROOT, "beacon", 0o644).unwrap().id;
        let beacon = Beacon {
            id: id.0.into(),
            words: 1 + scale_bytes / 32,
            begun: 0.into(),
            done: 0.into(),
        };
        let users = Self { writers, beacon, album: Mutex::default(), has_written: false.into() };
        users.flash(volume).unwrap();
        users
    }

    pub fn writers(&self) -> usize {
        self.writers.len()
    }

    /// Checks that a volume is in a state that it really passed through, and goes on from there.
    pub fn adopt(&self, volume: &Volume) -> Result<()> {
        let tops: Vec<_> = self.writers.iter().map(|writer| writer.workload.lock().top()).collect();
        let found = tops.iter().map(|&top| observe(volume, top)).collect::<Result<Vec<_>>>()?;
        self.find_beacon(volume)?;
        self.album.lock().adopt(volume)?;
        for (writer, found) in self.writers.iter().zip(found) {
            let is_known = writer.history.lock().moments.contains(&found);
            assert!(is_known, "the volume lost synced changes, or made up a state");
            writer.workload.lock().restart_from(found.model.clone());
            writer.history.lock().moments.push(found);
        }
        self.has_written.store(false, Relaxed);
        // Without a quorum, what was recovered is no more durable than it was.
        if volume.store().journal().check_writable().is_ok() {
            self.note_all_durable();
        }
        Ok(())
    }

    pub fn change(&self, volume: &Volume, writer: usize) -> Result<()> {
        let Writer { workload, history } = &self.writers[writer];
        let mut workload = workload.lock();
        workload.step(volume)?;
        let moment = workload.moment(volume);
        let mut history = history.lock();
        self.has_written.fetch_or(history.moments.last() != Some(&moment), Relaxed);
        history.moments.push(moment);
        Ok(())
    }

    pub fn read(&self, volume: &Volume, writer: usize) -> Result<()> {
        self.writers[writer].workload.lock().read_some(volume)
    }

    /// One writer's sync covers all that any of them had done before it.
    pub fn sync(&self, volume: &Volume) -> Result<()> {
        let done: Vec<_> =
            self.writers.iter().map(|writer| writer.history.lock().latest()).collect();
        // A sync with nothing to do says nothing of a state that was recovered read-only.
        let is_telling = self.has_written.load(Relaxed);
        volume.sync()?;
        for (writer, number) in self.writers.iter().zip(done).filter(|_| is_telling) {
            writer.history.lock().forget_before(number);
        }
        Ok(())
    }

    fn frozen_moments<'a>(
        volume: &Volume,
        workloads: impl Iterator<Item = &'a Workload>,
    ) -> Vec<Moment> {
        workloads.map(|workload| workload.moment(volume).frozen()).collect()
    }

    /// Makes a snapshot or deletes one, and says which. Only one thread does this.
    pub fn use_snapshots(&self, volume: &Volume, rng: &mut Rng) -> Result<&'static str> {
        let mut album = self.album.lock();
        let names = album.names();
        let deed = match rng.choice(&names).filter(|_| rng.usize(..4) < names.len()) {
            Some(name) => {
                volume.delete_snapshot(name.as_ref())?;
                album.remove(name);
                "snapshots deleted"
            }
            None => {
                let (name, workloads) = (
                    album.next_name(),
                    Vec::from_iter(self.writers.iter().map(|it| it.workload.lock())),
                );
                volume.create_snapshot(name.as_ref(), UNIX_EPOCH)?;
                album.add(name, Self::frozen_moments(volume, workloads.iter().map(|it| &**it)));
                "snapshots made"
            }
        };
        self.has_written.store(true, Relaxed);
        if rng.bool() {
            self.sync(volume)?;
            album.settle();
        }
        Ok(deed)
    }

    /// Says how many there are.
    pub fn compare_snapshots(&self, volume: &Volume) -> Result<usize> {
        let album = self.album.lock();
        album.compare(volume).map(|()| album.names().len())
    }

    /// While nobody else is at work, and nothing is held. False if there is no snapshot.
    pub fn restore(&self, volume: &Volume, rng: &mut Rng) -> Result<bool> {
        let mut album = self.album.lock();
        let Some(name) = rng.choice(album.names()) else { return Ok(false) };
        let mut workloads = Vec::from_iter(self.writers.iter().map(|it| it.workload.lock()));
        let before = Self::frozen_moments(volume, workloads.iter().map(|it| &**it));
        let time = UNIX_EPOCH + std::time::Duration::from_secs(album.next_name().parse().unwrap());
        album.add(volume.restore_snapshot(name.as_ref(), time)?, before);
        self.has_written.store(true, Relaxed);
        for ((writer, workload), wanted) in
            self.writers.iter().zip(&mut workloads).zip(album.moments(&name))
        {
            let found = observe(volume, workload.top())?;
            assert!(found.outline() == wanted.outline(), "snapshot {name} was not restored");
            workload.restart_from(found.model.clone());
            writer.history.lock().moments.push(found);
        }
        self.find_beacon(volume).map(|()| true)
    }

    /// After a close that reported no failure.
    pub fn note_closed(&self) {
        if self.has_written.load(Relaxed) {
            self.note_all_durable();
        }
    }

    fn note_all_durable(&self) {
        self.album.lock().settle();
        for mut history in self.writers.iter().map(|writer| writer.history.lock()) {
            let latest = history.latest();
            history.forget_before(latest);
        }
    }

    /// Only one thread does this.
    pub fn flash(&self, volume: &Volume) -> Result<()> {
        let Beacon { id, words, begun, done } = &self.beacon;
        let version = begun.fetch_add(1, Relaxed) + 1;
        volume.write(InodeId(id.load(Relaxed)), 0, &version.to_le_bytes().repeat(*words))?;
        done.store(version, Relaxed);
        Ok(())
    }

    fn find_beacon(&self, volume: &Volume) -> Result<()> {
        self.beacon.id.store(volume.lookup(InodeId::ROOT, "beacon")?.id.0, Relaxed);
        self.read_beacon(volume).map(|version| self.beacon.done.store(version, Relaxed))
    }

    fn read_beacon(&self, volume: &Volume) -> Result<u64> {
        let mut bytes = vec![0; self.beacon.words * 8];
        assert_eq!(volume.read(InodeId(self.beacon.id.load(Relaxed)), 0, &mut bytes)?, bytes.len());
        assert!(bytes.chunks(8).all(|word| *word == bytes[..8]), "a read mixed two writes");
        Ok(u64::from_le_bytes(*bytes.first_chunk().unwrap()))
    }

    /// Reads the beacon while it may be overwritten, cleaned or rebuilt.
    pub fn watch(&self, volume: &Volume) -> Result<()> {
        let earliest = self.beacon.done.load(Relaxed);
        let version = self.read_beacon(volume)?;
        assert!((earliest..=self.beacon.begun.load(Relaxed)).contains(&version), "a stale read");
        Ok(())
    }

    /// While nobody writes.
    pub fn compare(&self, volume: &Volume) -> Result<()> {
        let mut inodes = 2;
        for writer in &self.writers {
            let workload = writer.workload.lock();
            workload.compare(volume)?;
            inodes += workload.inodes();
        }
        assert_eq!(volume.capacity().inodes, inodes as u64);
        assert_eq!(volume.metadata().read().structural_faults().unwrap(), [""; 0]);
        self.compare_snapshots(volume).and(self.watch(volume))
    }
}
