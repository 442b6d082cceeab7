//! The first half of opening: finds the nodes, elects a state, and replays it. Nothing is written
//! but the owner files of the writer lock.
//!
//! The nodes may hold more than one state: after a copy of the pool was mounted, after a rollback,
//! or if the newest state cannot be read. A writer then fails, and names the states so that the
//! user can choose. A reader is shown the best one, with a warning.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Store;
use super::create::check_no_overlap;
use super::rollback::Rollback;
use crate::cluster::placement::Placement;
use crate::cluster::{
    Access, Cluster, ConflictingState, OpenSettings, OpenedCluster, StateConflict,
    UnstableMembership, needs_key,
};
use crate::config::store::MAX_FALLBACK_STATES;
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::superblock::VolumeContents;
use crate::journal::{Journal, ReplayTarget, RunStore, recover};
use crate::memory::MemoryBudget;
use crate::node::discovery::locate::{LocatedVolume, locate_state};
use crate::node::discovery::probe::FoundNode;
use crate::node::storage::Storage;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// Knows where a volume is, and what opens it.
pub(super) struct Opener<'a> {
    pub storage: &'a Arc<dyn Storage>,
    pub path: &'a Path,
    /// A path that no node may overlap.
    pub apart_from: Option<&'a Path>,
    pub key: KeyInput<'a>,
    /// The budget, unless the state that is replayed has a stored one which is not overridden.
    pub memory: Arc<MemoryBudget>,
    /// A stored budget is raised to this size.
    pub least_stored_bytes: u64,
}

/// A state that has been replayed, and the nodes as they were found.
pub(super) struct LoadedState {
    pub store: Store,
    pub found: Vec<FoundNode>,
}

/// Whether an error says that what a superblock names cannot be read.
fn is_unreadable(error: &Error) -> bool {
    matches!(
        error,
        Error::Corrupt { .. } | Error::JournalDamaged { .. } | Error::MirrorsDamaged { .. }
    )
}

impl Opener<'_> {
    /// Replays the state that wins, or that the user has chosen, into `target`.
    pub fn load(
        &self,
        settings: OpenSettings,
        target: &mut (impl ReplayTarget + Default),
    ) -> Result<LoadedState> {
        let OpenedCluster {
            cluster,
            contents,
            found,
            elected_nodes,
            offline_at_hand,
            mut conflict,
            is_contested,
            unproven,
        } = self.open_cluster(settings)?;
        let (writes, chosen) = (settings.access.writes(), settings.chosen_node);
        let elected = conflict.states.iter().position(|state| state.nodes == elected_nodes);
        let elected = elected.expect("the elected state is among the states");
        let (loaded, shown_nodes) = match self.replay(cluster, contents, target) {
            Ok(store) => match store.rollback().find_rollback(&found)? {
                None if !writes && !is_contested => return Ok(LoadedState { store, found }),
                None => (LoadedState { store, found }, elected_nodes),
                Some(Rollback { nodes: older, is_readable }) => {
                    conflict.note_rollback(elected, older);
                    let wants_older = chosen.map_or(is_readable, |node| older.contains(node));
                    match chosen {
                        None if writes => return Err(conflict.into()),
                        _ if wants_older => {
                            store.cluster().writer_lock().release();
                            (self.load_from(older, settings, target)?, older)
                        }
                        _ => (LoadedState { store, found }, elected_nodes - older),
                    }
                }
            },
            // What is missing may lie on those nodes, and no older state must be offered instead.
            Err(error) if is_unreadable(&error) && !offline_at_hand.is_empty() && writes => {
                return Err(error.naming_offline(offline_at_hand.iter()));
            }
            Err(error) if is_unreadable(&error) && chosen.is_none() => {
                conflict.states[elected].flaw = Some(ConflictingState::UNREADABLE);
                // A part of an older state is of use only to a reader. And a damaged journal has a
                // way out of its own, which loses less.
                let must_be_complete = writes || !matches!(error, Error::Corrupt { .. });
                let fallback = self.fall_back(&mut conflict, must_be_complete, settings, target);
                let Some(fallback) = fallback else {
                    return Err(error.naming_offline(offline_at_hand.iter()));
                };
                if writes {
                    return Err(conflict.into());
                }
                fallback
            }
            Err(error) => return Err(error),
        };
        // A chosen state gives up the others, so it must be shown to be complete.
        if let (Some(node), Some(others)) = (chosen, unproven)
            && loaded.store.rollback().may_lack_packs(others)
        {
            return Err(Error::IncompleteState { node: node.0, states: conflict.to_string() });
        }
        if let Some(node) = chosen.or(shown_nodes.iter().next()).filter(|_| !writes) {
            if chosen.is_none() {
                let error = Error::from(conflict.clone());
                log::warn!("warning: {error}. This shows that of node {node}");
            }
            loaded.store.cluster().divergence().note_conflict(conflict);
        }
        Ok(loaded)
    }

    /// Opens, only for reading, the newest other state that can be read, and returns it with its
    /// nodes. The states that cannot be read are marked in `conflict`.
    fn fall_back(
        &self,
        conflict: &mut StateConflict,
        must_be_complete: bool,
        settings: OpenSettings,
        target: &mut (impl ReplayTarget + Default),
    ) -> Option<(LoadedState, Nodes)> {
        let access = if settings.access.writes() { Access::Read } else { settings.access };
        let is_eligible = |state: &&mut ConflictingState| match state.flaw {
            None => true,
            Some(flaw) => !must_be_complete && flaw != ConflictingState::UNREADABLE,
        };
        for state in conflict.states.iter_mut().filter(is_eligible).take(MAX_FALLBACK_STATES) {
            match self.load_from(state.nodes, OpenSettings { access, ..settings }, target) {
                Ok(loaded) if !loaded.store.journal().is_damaged() => {
                    return Some((loaded, state.nodes));
                }
                _ => state.flaw = Some(ConflictingState::UNREADABLE),
            }
        }
        None
    }

    /// Replays the state that one of `nodes` has, with the journal as those nodes have it.
    fn load_from<Target: ReplayTarget + Default>(
        &self,
        nodes: Nodes,
        settings: OpenSettings,
        target: &mut Target,
    ) -> Result<LoadedState> {
        // The runs of an earlier replay keep its cluster, and so its locks on the nodes.
        *target = Target::default();
        let chosen_node = settings.chosen_node.or(nodes.iter().next());
        let OpenedCluster { cluster, mut contents, found, .. } =
            self.open_cluster(OpenSettings { chosen_node, ..settings })?;
        contents.keep_mirrors_among(nodes);
        Ok(LoadedState { store: self.replay(cluster, contents, target)?, found })
    }

    /// Finds the nodes and locks them. The roster may change between the two steps, so they are
    /// tried again. If the roster still differs, a failing node has the only superblock of a
    /// change, and counts as absent.
    fn open_cluster(&self, settings: OpenSettings) -> Result<OpenedCluster> {
        let (mut excluded, mut is_first) = (Vec::new(), true);
        loop {
            let located = self.locate(settings, &excluded)?;
            if let Some(other) = self.apart_from {
                check_no_overlap(other, located.layout.paths())?;
            }
            match Cluster::open(self.storage.clone(), located, settings, self.key)? {
                Ok(opened) => return Ok(opened),
                Err(_) if std::mem::take(&mut is_first) => {}
                Err(UnstableMembership(Some(node))) if !excluded.contains(&node) => {
                    excluded.push(node)
                }
                Err(_) => return Err(Error::InUse { path: self.path.into() }),
            }
        }
    }

    /// Finds the nodes, but for the `excluded` ones. Nodes that have been copied between a bucket
    /// and a directory serve only a reader.
    fn locate(&self, settings: OpenSettings, excluded: &[PathBuf]) -> Result<LocatedVolume> {
        let OpenSettings { node_timeout, chosen_node, .. } = settings;
        let locate = || locate_state(self.storage, self.path, node_timeout, excluded, chosen_node);
        if settings.access.writes() {
            match locate() {
                Err(Error::NotAVolume { .. }) => {}
                located => return located,
            }
        }
        self.storage.accept_copies();
        match locate()? {
            _ if settings.access.writes() => Err(Error::CopiedVolume { path: self.path.into() }),
            located => Ok(located),
        }
    }

    /// Builds the layers, and replays what the superblock's `contents` name into `target`.
    fn replay(
        &self,
        cluster: Cluster,
        contents: VolumeContents,
        target: &mut impl ReplayTarget,
    ) -> Result<Store> {
        let memory = match contents.settings.values().memory_bytes {
            Some(bytes) if cluster.settings().overridden_memory().is_none() => {
                MemoryBudget::new(Some(bytes.get().max(self.least_stored_bytes)))?
            }
            _ => self.memory.clone(),
        };
        let placement = Placement::new(cluster.settings().max_sub_chunk_bytes);
        let placement = Arc::new(Mutex::new(placement.with_memory_budget(memory.clone())));
        let cluster = Arc::new(cluster);
        let packs = PackStore::new(cluster.clone(), placement.clone(), memory.clone());
        let runs = RunStore::new(&cluster, &placement, &packs);
        target.begin(runs.clone(), memory);
        let recovered = recover(&cluster, &packs, &runs, contents, target);
        // A lack of memory comes first, since it may be why the replay has failed.
        target.check_fit()?;
        let log = recovered.map_err(|error| match is_unreadable(&error) {
            true if cluster.encryption().is_locked() => {
                needs_key("some of the metadata is damaged")
            }
            _ => error,
        })?;
        let journal = Journal::open(&cluster, &placement, &packs, log, target)?;
        Ok(Store::join(cluster, placement, packs, Arc::new(journal)))
    }
}
