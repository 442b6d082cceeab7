//! Lets the fuzzer replay any bytes as changes and then use the result, without a store.

use super::checkpoint::CheckpointEncoder;
use super::reader::MetadataReader;
use super::replay::Replayer;
use super::restore::RestorePlanner;
use crate::format::codec::Malformed;

/// Metadata that is built from changes alone.
#[derive(Default)]
pub(crate) struct FuzzHarness(Replayer);

impl FuzzHarness {
    /// Applies encoded changes up to the first that is refused.
    pub fn replay(&mut self, changes: &[u8]) -> Result<(), Malformed> {
        self.0.replay(changes)
    }

    /// Ends the replay as a mount does, but without checking that the records fit together.
    pub fn finish_replay(&mut self) {
        self.0.finish();
    }

    /// Lets `inspect` read the metadata as a transaction would.
    pub fn read<T>(&mut self, inspect: impl FnOnce(&MetadataReader) -> T) -> T {
        let mut reader = MetadataReader::new(std::mem::take(self.0.tree_mut()), Vec::new());
        let outcome = inspect(&reader);
        std::mem::swap(self.0.tree_mut(), reader.tree_mut());
        outcome
    }

    /// Plans and applies the restore of each snapshot in turn.
    pub fn restore_each_snapshot(&mut self) -> Result<(), Malformed> {
        for snapshot in self.0.tree().snapshots().all().to_vec() {
            let changes = RestorePlanner::new(self.0.tree(), snapshot, 0).finish(self.0.tree());
            changes.map_or(Ok(()), |changes| self.replay(&changes))?;
        }
        Ok(())
    }

    /// The records of a checkpoint, as each of its steps has encoded them.
    pub fn checkpoint(&mut self) -> Vec<Vec<u8>> {
        let mut encoder = CheckpointEncoder::freeze(self.0.tree_mut());
        let next_step = || {
            let mut records = Vec::new();
            encoder.encode_step(self.0.tree(), &mut records).then_some(records)
        };
        std::iter::from_fn(next_step).collect()
    }
}
