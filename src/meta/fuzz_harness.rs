//! Lets the fuzzer replay any bytes as changes or as operations and then use the result, without a
//! store.

use super::apply::apply;
use super::engine::Engine;
use super::reader::MetadataReader;
use super::record::change::Change;
use super::replay::Replayer;
use super::{consistency, old_checkpoint, restore, salvage};
use crate::error::{Error, Result};
use crate::format::codec;

/// Metadata that is built from a log alone.
pub(crate) struct FuzzHarness(Replayer);

impl Default for FuzzHarness {
    fn default() -> Self {
        Self(Replayer::in_memory())
    }
}

impl FuzzHarness {
    /// Applies encoded changes up to the first that is refused.
    pub fn replay(&mut self, mut changes: &[u8]) -> Result<()> {
        while !changes.is_empty() {
            self.0.replay_encoded(&mut changes)?;
        }
        Ok(())
    }

    /// Applies logged operations up to the first that does not parse. Their records may be anything.
    pub fn replay_operations(&mut self, mut operations: &[u8]) {
        while !operations.is_empty() && self.0.replay_operation(&mut operations).is_ok() {}
    }

    /// The logged operations that make these changes to a new volume.
    pub fn operations_of(changes: &[Change]) -> Result<Vec<u8>> {
        let (mut engine, mut operations) = (Engine::in_memory(), Vec::new());
        for change in changes {
            let mut tree = engine.tree();
            apply(&mut tree, *change)?;
            operations.extend(engine.encode_operation(&tree)?);
            engine.commit(tree);
        }
        Ok(operations)
    }

    /// Ends the replay of changes as a mount does, but without checking that the records fit
    /// together.
    pub fn finish_replay(&mut self) -> Result<()> {
        self.0.finish()
    }

    /// Reads the metadata as a transaction would.
    pub fn read(&self) -> MetadataReader {
        MetadataReader::new(self.0.tree(), Vec::new())
    }

    /// What `fsck` would say of the records.
    pub fn structural_faults(&self) -> Result<Vec<String>> {
        consistency::structural_faults(&self.0.tree(), 1 << 20)
    }

    /// Restores each snapshot in turn, as long as there are inode numbers for that.
    pub fn restore_each_snapshot(&mut self) -> Result<()> {
        for snapshot in self.0.tree().snapshots().all() {
            let before = self.0.tree();
            let Some(slot) = before.snapshots().free_slot() else { break };
            let (name, time) = (&format!("undo-{slot}"), snapshot.time);
            match restore::growth_bytes(&before, snapshot) {
                Err(Error::NoSpace) => break,
                _ if before.snapshots().named(name.as_bytes()).is_some() => break,
                outcome => _ = outcome?,
            }
            self.0.edit(|tree| {
                restore::begin(tree, snapshot, time, 0)?;
                apply(tree, Change::Snapshot { slot, name, time, series: 0 })
            })?;
            while self.0.edit(restore::step)? {}
        }
        Ok(())
    }

    /// Does to the metadata what `--accept-loss` would.
    pub fn salvage(&mut self) -> Result<()> {
        salvage::mend_in_place(&mut self.0, 1 << 20, &|_| Ok(())).map(drop)
    }

    /// The changes of a checkpoint of format 2, each by itself.
    pub fn checkpoint(&self) -> Result<Vec<Vec<u8>>> {
        let all = old_checkpoint::encode(&self.0.tree())?;
        let mut rest = &all[..];
        let next = || Some(codec::encode(&codec::decode::<Change>(&mut rest).ok()?));
        Ok(std::iter::from_fn(next).collect())
    }
}
