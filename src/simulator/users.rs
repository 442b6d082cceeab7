//! The programs that use a mount: writers with a directory each, snapshots, and readers of a shared
//! file that keeps changing. They remember every state that a crash may bring back.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use fastrand::Rng;

use super::snapshot_model::SnapshotModel;
use super::workload::{TreeState, Workload, observe};
use crate::error::{Error, Result};
use crate::runtime::Mutex;
use crate::{InodeId, Volume};

/// Every state of one writer's directory since the last that is known to be durable.
#[derive(Default)]
struct StateLog {
    states: Vec<TreeState>,
    /// How many earlier states have been dropped from the front.
    forgotten: usize,
}

impl StateLog {
    fn latest(&self) -> usize {
        self.forgotten + self.states.len() - 1
    }

    fn forget_before(&mut self, number: usize) {
        self.states.drain(..number.saturating_sub(self.forgotten));
        self.forgotten = self.forgotten.max(number);
    }
}

struct Writer {
    workload: Mutex<Workload>,
    state_log: parking_lot::Mutex<StateLog>,
}

/// A file that is overwritten whole. It holds its version number again and again, so a reader can
/// detect a torn or stale read.
struct SharedFile {
    id: AtomicU64,
    words: usize,
    begun: AtomicU64,
    done: AtomicU64,
}

/// The users, with their models. They outlive the mounts.
pub(super) struct Users {
    writers: Vec<Writer>,
    shared_file: SharedFile,
    snapshot_model: Mutex<SnapshotModel>,
    /// Whether this mount has taken a change, and so has made what it recovered durable.
    has_written: AtomicBool,
}

impl Users {
    pub fn new(volume: &Volume, writers: usize, scale_bytes: usize, rng: &mut Rng) -> Self {
        let writer = |index: usize| {
            let top = volume.create_dir(InodeId::ROOT, index.to_string(), 0o755).unwrap().id;
            let workload = Workload::new(top, rng.u64(..), scale_bytes / writers);
            let state_log =
                StateLog { states: vec![workload.tree_state(volume).unwrap()], forgotten: 0 };
            Writer { workload: Mutex::new(workload), state_log: state_log.into() }
        };
        let writers = (0..writers).map(writer).collect();
        let id = volume.create_file(InodeId::ROOT, "shared", 0o644).unwrap().id;
        let shared_file = SharedFile {
            id: id.0.into(),
            words: 1 + scale_bytes / 32,
            begun: 0.into(),
            done: 0.into(),
        };
        let users = Self {
            writers,
            shared_file,
            snapshot_model: Mutex::default(),
            has_written: false.into(),
        };
        users.write_shared_file(volume).unwrap();
        users
    }

    pub fn writers(&self) -> usize {
        self.writers.len()
    }

    /// Asserts that a newly mounted volume is in a state that it really passed through, and takes
    /// that state as the model.
    pub fn adopt(&self, volume: &Volume) -> Result<()> {
        let tops: Vec<_> = self.writers.iter().map(|writer| writer.workload.lock().top()).collect();
        let found = tops.iter().map(|&top| observe(volume, top)).collect::<Result<Vec<_>>>()?;
        self.find_shared_file(volume)?;
        self.snapshot_model.lock().adopt(volume)?;
        for (writer, found) in self.writers.iter().zip(found) {
            let is_known = writer.state_log.lock().states.iter().any(|it| it.matches(&found));
            assert!(is_known, "the volume lost synced changes, or made up a state");
            writer.workload.lock().restart_from(found.model.clone());
            writer.state_log.lock().states.push(found);
        }
        self.has_written.store(false, Relaxed);
        // Without a quorum, what was recovered is no more durable than it was.
        if volume.store().journal().ensure_writable().is_ok() {
            self.note_all_durable();
        }
        Ok(())
    }

    /// Makes one random change in a writer's directory.
    pub fn change(&self, volume: &Volume, writer: usize) -> Result<()> {
        self.change_by(volume, writer, |workload| workload.step(volume))
    }

    /// Replaces `len` bytes of the metadata, which adds so many to the next run.
    pub fn write_noise(&self, volume: &Volume, len: usize) -> Result<()> {
        self.change_by(volume, 0, |workload| workload.write_noise(volume, len))
    }

    fn change_by(
        &self,
        volume: &Volume,
        writer: usize,
        step: impl FnOnce(&mut Workload) -> Result<()>,
    ) -> Result<()> {
        let Writer { workload, state_log } = &self.writers[writer];
        let mut workload = workload.lock();
        step(&mut workload)?;
        let (tree_state, outcome) = workload.known_state(volume);
        let mut state_log = state_log.lock();
        let is_new = |last: &TreeState| {
            last.model != tree_state.model || outcome.is_ok() && !last.matches(&tree_state)
        };
        self.has_written.fetch_or(state_log.states.last().is_none_or(is_new), Relaxed);
        state_log.states.push(tree_state);
        outcome
    }

    /// Reads part of one of a writer's files, and checks it.
    pub fn read(&self, volume: &Volume, writer: usize) -> Result<()> {
        self.writers[writer].workload.lock().read_some(volume)
    }

    /// Syncs the volume. That makes durable all that any writer had done before.
    pub fn sync(&self, volume: &Volume) -> Result<()> {
        let done: Vec<_> =
            self.writers.iter().map(|writer| writer.state_log.lock().latest()).collect();
        // A sync with nothing to do says nothing of a state that was recovered read-only.
        let proves_durability = self.has_written.load(Relaxed);
        volume.sync()?;
        for (writer, number) in self.writers.iter().zip(done).filter(|_| proves_durability) {
            writer.state_log.lock().forget_before(number);
        }
        Ok(())
    }

    fn snapshot_states<'a>(
        volume: &Volume,
        workloads: impl Iterator<Item = &'a Workload>,
    ) -> (Vec<TreeState>, Result<()>) {
        let (states, outcomes): (Vec<_>, Vec<_>) =
            workloads.map(|it| it.known_state(volume)).unzip();
        (states.into_iter().map(TreeState::frozen).collect(), outcomes.into_iter().collect())
    }

    /// Makes a snapshot or deletes one, and returns the name of the event. Only one thread calls
    /// this.
    pub fn use_snapshots(&self, volume: &Volume, rng: &mut Rng) -> Result<&'static str> {
        let mut snapshot_model = self.snapshot_model.lock();
        let names = snapshot_model.names();
        let event = match rng.choice(&names).filter(|_| rng.usize(..4) < names.len()) {
            Some(name) => {
                volume.delete_snapshot(name.as_ref())?;
                snapshot_model.remove(name);
                Ok("snapshots deleted")
            }
            None => {
                let (name, workloads) = (
                    snapshot_model.next_name(),
                    Vec::from_iter(self.writers.iter().map(|it| it.workload.lock())),
                );
                volume.create_snapshot(name.as_ref(), UNIX_EPOCH)?;
                let (states, outcome) =
                    Self::snapshot_states(volume, workloads.iter().map(|it| &**it));
                snapshot_model.add(name, states);
                outcome.map(|()| "snapshots made")
            }
        };
        self.has_written.store(true, Relaxed);
        if rng.bool() {
            self.sync(volume)?;
            snapshot_model.note_durable();
        }
        event
    }

    /// Compares the snapshots with their model, and returns their number.
    pub fn compare_snapshots(&self, volume: &Volume) -> Result<usize> {
        let snapshot_model = self.snapshot_model.lock();
        snapshot_model.compare(volume).map(|()| snapshot_model.names().len())
    }

    /// Restores a random snapshot and checks the result. No other user may be at work, and no inode
    /// may be pinned. Returns false if there is no snapshot.
    pub fn restore(&self, volume: &Volume, rng: &mut Rng) -> Result<bool> {
        let mut snapshot_model = self.snapshot_model.lock();
        let Some(name) = rng.choice(snapshot_model.names()) else { return Ok(false) };
        let mut workloads = Vec::from_iter(self.writers.iter().map(|it| it.workload.lock()));
        let (before, outcome) = Self::snapshot_states(volume, workloads.iter().map(|it| &**it));
        outcome?;
        let time = UNIX_EPOCH
            + std::time::Duration::from_secs(snapshot_model.next_name().parse().unwrap());
        snapshot_model.add(volume.restore_snapshot(name.as_ref(), time)?, before);
        self.has_written.store(true, Relaxed);
        for ((writer, workload), wanted) in
            self.writers.iter().zip(&mut workloads).zip(snapshot_model.states(&name))
        {
            let found = observe(volume, workload.top())?;
            assert!(wanted.is_restored_in(&found), "snapshot {name} was not restored");
            workload.restart_from(found.model.clone());
            writer.state_log.lock().states.push(found);
        }
        self.find_shared_file(volume).map(|()| true)
    }

    /// Notes that the volume was closed without an error.
    pub fn note_closed(&self) {
        if self.has_written.load(Relaxed) {
            self.note_all_durable();
        }
    }

    fn note_all_durable(&self) {
        self.snapshot_model.lock().note_durable();
        for mut state_log in self.writers.iter().map(|writer| writer.state_log.lock()) {
            let latest = state_log.latest();
            state_log.forget_before(latest);
        }
    }

    /// Writes the next version of the shared file. Only one thread calls this.
    pub fn write_shared_file(&self, volume: &Volume) -> Result<()> {
        let SharedFile { id, words, begun, done } = &self.shared_file;
        let version = begun.fetch_add(1, Relaxed) + 1;
        volume.write(InodeId(id.load(Relaxed)), 0, &version.to_le_bytes().repeat(*words))?;
        done.store(version, Relaxed);
        Ok(())
    }

    fn find_shared_file(&self, volume: &Volume) -> Result<()> {
        self.shared_file.id.store(volume.lookup(InodeId::ROOT, "shared")?.id.0, Relaxed);
        self.read_shared_file(volume).map(|version| self.shared_file.done.store(version, Relaxed))
    }

    fn read_shared_file(&self, volume: &Volume) -> Result<u64> {
        let mut bytes = vec![0; self.shared_file.words * 8];
        assert_eq!(
            volume.read(InodeId(self.shared_file.id.load(Relaxed)), 0, &mut bytes)?,
            bytes.len()
        );
        assert!(bytes.chunks(8).all(|word| *word == bytes[..8]), "a read mixed two writes");
        Ok(u64::from_le_bytes(*bytes.first_chunk().unwrap()))
    }

    /// Reads the shared file while it may be overwritten, moved or rebuilt, and asserts that its
    /// version is current.
    pub fn check_shared_file(&self, volume: &Volume) -> Result<()> {
        let earliest = self.shared_file.done.load(Relaxed);
        let version = self.read_shared_file(volume)?;
        assert!(
            (earliest..=self.shared_file.begun.load(Relaxed)).contains(&version),
            "a stale read"
        );
        Ok(())
    }

    /// Compares the whole volume with the model. Nobody may write meanwhile.
    pub fn compare(&self, volume: &Volume) -> Result<()> {
        let mut inodes = 2;
        for writer in &self.writers {
            let workload = writer.workload.lock();
            workload.compare(volume)?;
            inodes += workload.inodes();
        }
        assert_eq!(volume.capacity().inodes, inodes as u64);
        let faults = volume.metadata().structural_faults()?;
        // The check reads the nodes, so the caller judges its failure like that of any read.
        if faults == ["part of the metadata cannot be read"] {
            return Err(Error::Corrupt { what: "metadata" });
        }
        assert_eq!(faults, [""; 0]);
        self.compare_snapshots(volume).and(self.check_shared_file(volume))
    }
}
