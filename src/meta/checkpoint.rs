//! Writes the tree's runs: for a checkpoint, and in compactions.
//!
//! The metadata lock is held only to freeze the memtable and to install runs that have been
//! verified. The caller keeps checkpoints and the steps of compactions apart, so nothing else
//! changes the list of runs in between.

use std::sync::Arc;

use super::metadata::Metadata;
use crate::error::Result;
use crate::format::codec;
use crate::journal::RunStore;
use crate::lsm::{self, Compactor, Frozen, Progress, RunList};
use crate::pack::Pack;
use crate::store::Store;

/// How large the tree's parts are.
#[derive(Clone, Copy)]
pub(crate) struct TreeSizes {
    /// The memory of the records that are in no run yet.
    pub memtable_bytes: usize,
    pub runs: usize,
    /// The length of the pieces that lie in packs.
    pub stored_bytes: u64,
    /// The length of those that are part of the manifest.
    pub inline_bytes: u64,
}

/// The metadata as it was when a checkpoint began.
pub(crate) struct FrozenState {
    records: Frozen,
    hot: Result<Vec<u8>>,
    estimated_bytes: u64,
    rewritten: Vec<lsm::KeyRange>,
}

impl FrozenState {
    /// Lets a merge of all runs go past these losses, whose records have been written again.
    pub fn passing(self, rewritten: &[lsm::KeyRange]) -> Self {
        Self { rewritten: rewritten.to_vec(), ..self }
    }

    /// The estimated checkpoint size at the freeze.
    pub fn estimated_bytes(&self) -> u64 {
        self.estimated_bytes
    }
}

/// What a checkpoint says of the tree. It keeps the runs that it names from being deleted.
pub(crate) struct Manifest {
    bytes: Vec<u8>,
    runs: RunList,
    is_full: bool,
}

impl Manifest {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn pieces(&self) -> impl Iterator<Item = u64> {
        self.runs.stored_pieces().map(|(piece, _)| piece)
    }

    /// Whether all records have been merged into one run.
    pub fn is_full(&self) -> bool {
        self.is_full
    }
}

/// Stores the memtable as a run, and merges runs.
pub(crate) struct RunWriter {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
}

impl RunWriter {
    pub fn new(store: &Arc<Store>, metadata: &Arc<Metadata>) -> Self {
        Self { store: store.clone(), metadata: metadata.clone() }
    }

    fn storage(&self) -> &RunStore {
        self.store.journal().runs()
    }

    fn runs(&self) -> (Arc<lsm::Engine>, RunList) {
        let engine = self.metadata.engine();
        (engine.lsm().engine().clone(), engine.lsm().runs().clone())
    }

    pub fn sizes(&self) -> TreeSizes {
        let engine = self.metadata.engine();
        let runs = engine.lsm().runs();
        TreeSizes {
            memtable_bytes: engine.lsm().unflushed_bytes(),
            runs: runs.len(),
            stored_bytes: runs.stored_bytes(),
            inline_bytes: runs.inline_bytes(),
        }
    }

    /// Reports the tree's memory to the budget, and gives the cache what is left for it.
    pub fn fit_memory(&self) {
        let (all_bytes, memtable_bytes) = {
            let engine = self.metadata.engine();
            (engine.lsm().memory_bytes(), engine.lsm().unflushed_bytes())
        };
        self.store.memory().metadata().set_tree_bytes((all_bytes - memtable_bytes) as u64);
        self.storage().fit_cache(memtable_bytes);
    }

    /// Copies a run pack to new ones. Its piece must have the digest that the manifest gives.
    pub fn store_again(&self, pack: &Arc<Pack>) -> Result<()> {
        let runs = self.runs().1;
        self.storage().store_again(pack, |piece| runs.digest_of(piece))
    }

    /// Begins a checkpoint. The guard keeps changes out, so that the journal can mark this point.
    pub fn freeze(&self) -> (impl Sized, FrozenState) {
        let mut engine = self.metadata.lock();
        let estimated_bytes = engine.tree().checkpoint_bytes();
        let (hot, records) = (engine.encode_hot(), engine.lsm_mut().freeze());
        (engine, FrozenState { records, hot, estimated_bytes, rewritten: Vec::new() })
    }

    /// Stores the frozen records as a run, which readers then use. If it `merges_all`, that run
    /// replaces all others, unless one of them cannot be read.
    pub fn store(&self, state: FrozenState, merges_all: bool) -> Result<Manifest> {
        let (hot, records) = (state.hot?, state.records);
        let all =
            merges_all.then(|| records.merge_all().passing(state.rewritten).finish(self.storage()));
        let (merged, is_full) = match all {
            Some(Err(error)) if lsm::is_loss(&error) => {
                log::warn!("the metadata is not merged: {error}");
                (records.flush().finish(self.storage())?, false)
            }
            Some(outcome) => (outcome?, true),
            None => (records.flush().finish(self.storage())?, false),
        };
        let runs = self.runs().1.with_merged(&merged).expect("a flush fits any runs");
        let bytes = codec::encode(&(hot, runs.encode()?));
        self.metadata.lock().lsm_mut().install(runs.clone(), &records);
        Ok(Manifest { bytes, runs, is_full })
    }

    /// The size of the runs whose merge the next step would begin, if there is one. If the caller
    /// `wants_all` to be merged, that is begun as soon as no other merge is under way.
    pub fn due_bytes(&self, compactor: &Compactor, wants_all: bool) -> Option<u64> {
        let (engine, runs) = self.runs();
        match wants_all && compactor.can_merge_all(&runs) {
            true => Some(runs.stored_bytes() + runs.inline_bytes()),
            false => compactor.due_bytes(&runs, engine.options()),
        }
    }

    /// Takes one step of compaction, and says whether it has finished a merge.
    pub fn step(&self, compactor: &mut Compactor, wants_all: bool) -> Result<bool> {
        let (engine, runs) = self.runs();
        if wants_all && compactor.can_merge_all(&runs) {
            compactor.begin_merging_all(&engine, &runs);
        }
        let Progress::Finished(merged) = compactor.step(&engine, &runs, self.storage())? else {
            return Ok(false);
        };
        let merged = runs.with_merged(&merged).expect("nothing else has changed the runs");
        self.metadata.lock().lsm_mut().set_runs(merged);
        Ok(true)
    }
}
