//! The current state of the metadata: the log-structured merge tree, and beside it the *hot state*,
//! which is the totals and the snapshot table.
//!
//! A logged operation is the totals that it has changed, its changes to the snapshot table, and its
//! batch of records. Replaying one therefore reads no run.

use std::sync::Arc;

use super::record::checksum::{SNAPSHOT_CHANGED, TOTAL_CHANGED};
use super::record::inode::Inode;
use super::record::inode_id::InodeId;
use super::record::timestamp::Timestamp;
use super::record::totals::Totals;
use super::tables::inodes;
use super::tables::records::Records;
use super::tables::snapshots::SnapshotTable;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::codec::{self, Malformed};
use crate::lsm::{Batch, Lsm, RECORD_CHANGED, View};

/// The metadata as all committed operations have left it. It has no lock, and needs no store.
#[derive(Clone)]
pub(crate) struct Engine {
    lsm: Lsm,
    totals: Totals,
    totals_checksum: u32,
    snapshots: Arc<SnapshotTable>,
    /// A second copy of the hot state, for when a bit flips in the first.
    spare: (Totals, Arc<SnapshotTable>),
    /// What has been found changed in memory, even if it has been corrected.
    memory_fault: Option<&'static str>,
}

impl Engine {
    fn with(lsm: Lsm, totals: Totals, snapshots: SnapshotTable) -> Self {
        let (spare, snapshots) = ((totals, Arc::new(snapshots.clone())), Arc::new(snapshots));
        Self { lsm, totals, totals_checksum: totals.hash(), snapshots, spare, memory_fault: None }
    }

    /// Begins with only the root directory. `lsm` must be empty.
    pub fn new(lsm: Lsm) -> Self {
        let mut engine = Self::with(lsm, Totals::default(), SnapshotTable::default());
        let (mut tree, root) = (engine.tree(), Inode::built_in_directory(0, Timestamp::default()));
        inodes::allocate_below(tree.records_mut(), InodeId(InodeId::ROOT.0 + 1));
        inodes::write(tree.records_mut(), InodeId::ROOT, None, Some(root));
        engine.commit(tree);
        engine
    }

    /// A new engine with tiny blocks and no storage.
    #[cfg(any(test, fuzzing))]
    pub fn in_memory() -> Self {
        use crate::lsm::{self, BlockCache, Options, RunList};
        let options = Options::tiny(super::record::key::group_len);
        Self::new(Lsm::new(
            lsm::Engine::new(options, BlockCache::new(4096), None),
            RunList::default(),
        ))
    }

    /// Takes over the runs of a checkpoint, and what `encode_hot` gave for it.
    pub fn open(lsm: Lsm, mut hot: &[u8]) -> Result<Self, Malformed> {
        let totals = Totals::default().updated_by(&mut hot).ok_or(Malformed::Damaged)?;
        let snapshots = codec::decode::<SnapshotTable>(&mut hot)?.checked();
        Ok(Self::with(lsm, totals, snapshots.filter(|_| hot.is_empty()).ok_or(Malformed::Damaged)?))
    }

    /// The hot state, for a manifest. Fails if anything has changed in memory.
    pub fn encode_hot(&self) -> Result<Vec<u8>> {
        self.memory_fault.map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))?;
        let mut bytes = self.totals.encode_since(Totals::default()).to_vec();
        codec::encode_into(&*self.snapshots, &mut bytes);
        self.check_memory().and_then(|()| self.tree().check_memory()).map(|()| bytes)
    }

    pub fn lsm(&self) -> &Lsm {
        &self.lsm
    }

    /// For changes to the form in which the records are kept, and not to the records.
    pub fn lsm_mut(&mut self) -> &mut Lsm {
        &mut self.lsm
    }

    /// A copy of the current state, whose reads wait for the nodes.
    pub(super) fn tree(&self) -> Tree {
        self.tree_with(|view| view)
    }

    /// Like `tree`, where `mode` says how the copy reads.
    pub(super) fn tree_with(&self, mode: impl FnOnce(View) -> View) -> Tree {
        Tree::new(Records::new(mode(self.lsm.view()), self.totals), self.snapshots.clone())
    }

    /// Whether there is a sign that `mend_memory` has work. This is quick enough for every call.
    #[inline]
    pub(super) fn needs_mending(&self) -> bool {
        self.totals != self.spare.0 || self.lsm.needs_mending()
    }

    /// Corrects what has changed in memory, as far as it can. Returns what has, now or earlier.
    pub(super) fn mend_memory(&mut self) -> Option<&'static str> {
        let mut cause = self.lsm.mend_memory().then_some(RECORD_CHANGED);
        if self.totals != self.spare.0 || self.totals.hash() != self.totals_checksum {
            cause = Some(TOTAL_CHANGED);
            let is_right = |it: &Totals| it.hash() == self.totals_checksum;
            let agreed = Some(self.totals).filter(|it| *it == self.spare.0);
            if let Some(totals) = [self.totals, self.spare.0].into_iter().find(is_right).or(agreed)
            {
                self.set_totals(totals);
            }
        }
        if !self.snapshots.is_intact() {
            cause = Some(SNAPSHOT_CHANGED);
            self.snapshots = Arc::new(SnapshotTable::clone(&self.spare.1));
        }
        self.memory_fault = self.memory_fault.or(cause);
        self.memory_fault
    }

    /// Fails if the totals, the snapshots' versions or a record have changed in memory, and have
    /// not been mended. An operation that relied on them would make the error permanent.
    fn check_memory(&self) -> Result<()> {
        let cause = match self.totals.hash() == self.totals_checksum {
            true if self.lsm.needs_mending() => RECORD_CHANGED,
            true if self.snapshots.are_versions_intact() => return Ok(()),
            true => SNAPSHOT_CHANGED,
            false => TOTAL_CHANGED,
        };
        Err(Error::MemoryFault { cause })
    }

    /// What the log must have for the updates of a copy of the current state. It is empty if there
    /// are none.
    pub(super) fn encode_operation(&self, tree: &Tree) -> Result<Vec<u8>> {
        let view = tree.records().view();
        let (batch, changes) = (view.batch(), tree.snapshot_changes());
        if batch.is_empty() && changes.is_empty() && *tree.totals() == self.totals {
            return Ok(Vec::new());
        }
        self.check_memory()?;
        let totals = tree.totals().encode_since(self.totals);
        let mut bytes = Vec::with_capacity(totals.len() + 1 + batch.encoded_len_bound());
        bytes.extend_from_slice(&totals);
        codec::encode_into(&serde_bytes::Bytes::new(changes), &mut bytes);
        batch.encode_into(&mut bytes).map(|()| bytes)
    }

    /// Puts the updates of a copy of the current state in force.
    pub(super) fn commit(&mut self, tree: Tree) {
        let (records, snapshots) = tree.into_parts();
        if !Arc::ptr_eq(&snapshots, &self.snapshots) {
            self.set_snapshots(snapshots);
        }
        self.set_totals(*records.totals());
        self.lsm.apply(&records.into_view().into_batch());
    }

    fn set_totals(&mut self, totals: Totals) {
        (self.totals, self.spare.0, self.totals_checksum) = (totals, totals, totals.hash());
    }

    fn set_snapshots(&mut self, snapshots: Arc<SnapshotTable>) {
        self.spare.1 = Arc::new(SnapshotTable::clone(&snapshots));
        self.snapshots = snapshots;
    }

    /// Takes one logged operation off the front of `bytes`, and applies all of it or none.
    pub fn replay_operation(&mut self, bytes: &mut &[u8]) -> Result<(), Malformed> {
        let totals = self.totals.updated_by(bytes).ok_or(Malformed::Damaged)?;
        let (mut changes, batch) = (codec::decode::<&[u8]>(bytes)?, Batch::decode(bytes)?);
        if !changes.is_empty() {
            let mut snapshots = SnapshotTable::clone(&self.snapshots);
            while !changes.is_empty() {
                snapshots.apply(codec::decode(&mut changes)?).ok_or(Malformed::Damaged)?;
            }
            self.set_snapshots(Arc::new(snapshots));
        }
        self.set_totals(totals);
        self.lsm.apply(&batch);
        Ok(())
    }

    /// Flips one bit of a random part of the state, as faulty memory would, and names the part.
    /// Returns `None` if there is no such part.
    #[cfg(test)]
    pub fn flip_bit(&mut self, rng: &mut fastrand::Rng) -> Option<&'static str> {
        match rng.u8(..6) {
            0 => {
                let snapshots = Arc::make_mut(&mut self.snapshots).all_mut();
                rng.choice(snapshots.iter_mut())?.version ^= 1 << rng.u8(..2);
                Some("snapshots flipped")
            }
            1 => {
                self.totals.flip_bit(rng.usize(..));
                Some("totals flipped")
            }
            2 => self.lsm.engine().cache().flip_bit(rng.usize(..)).then_some("blocks flipped"),
            _ => self.lsm.flip_bit(rng.usize(..)).then_some("records flipped"),
        }
    }
}
