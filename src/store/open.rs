//! Opening: finds the nodes, takes the newest root, replays what it names, and begins an epoch.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::rollback::Rollback;
use super::{Store, check_no_overlap};
use crate::cluster::placement::Placement;
use crate::cluster::settings::{Access, OpenSettings};
use crate::cluster::{
    Cluster, ConflictingState, OpenedCluster, StateConflict, UnstableMembership, needs_key,
};
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::format::codec::FORMAT_VERSION;
use crate::format::nodes::Nodes;
use crate::format::superblock::VolumeContents;
use crate::journal::Recovery;
use crate::journal::replay_target::ReplayTarget;
use crate::memory::MemoryBudget;
use crate::node::discovery::locate::{LocatedVolume, locate_state};
use crate::node::discovery::probe::FoundNode;
use crate::node::storage::Storage;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// How many other states are tried when the newest cannot be read.
const MOST_FALLBACKS: usize = 3;

/// Where a volume is, and what opens it.
struct Opener<'a> {
    disk: &'a Arc<dyn Storage>,
    path: &'a Path,
    apart_from: Option<&'a Path>,
    key: KeyInput<'a>,
    memory: Arc<MemoryBudget>,
}

/// A state that has been read. Nothing has been written yet but the holder's name.
struct Loaded {
    store: Store,
    found: Vec<FoundNode>,
}

impl Opener<'_> {
    /// Nodes that have been copied between a bucket and a directory serve only a reader.
    fn locate(&self, settings: OpenSettings, shunned: &[PathBuf]) -> Result<LocatedVolume> {
        let OpenSettings { node_timeout, chosen_node: choice, .. } = settings;
        let locate = || locate_state(self.disk, self.path, node_timeout, shunned, choice);
        if settings.access.writes() {
            match locate() {
                Err(Error::NotAVolume { .. }) => {}
                located => return located,
            }
        }
        self.disk.accept_copies();
        match locate()? {
            _ if settings.access.writes() => Err(Error::CopiedVolume { path: self.path.into() }),
            located => Ok(located),
        }
    }

    /// The roster may have changed between finding the nodes and locking them, so it looks again. If
    /// they still waver, a failing node has the only root of a change, and counts as absent.
    fn members(&self, settings: OpenSettings) -> Result<OpenedCluster> {
        let (mut shunned, mut is_first) = (Vec::new(), true);
        loop {
            let located = self.locate(settings, &shunned)?;
            self.apart_from
                .into_iter()
                .try_for_each(|other| check_no_overlap(other, located.layout.paths()))?;
            match Cluster::open(self.disk.clone(), located, settings, self.key)? {
                Ok(opened) => return Ok(opened),
                Err(_) if std::mem::take(&mut is_first) => {}
                Err(UnstableMembership(Some(node))) if !shunned.contains(&node) => {
                    shunned.push(node)
                }
                Err(_) => return Err(Error::InUse { path: self.path.into() }),
            }
        }
    }

    /// Reads the state that one of `nodes` has, with the journal as those nodes have it.
    fn load_from<State: ReplayTarget + Default>(
        &self,
        nodes: Nodes,
        settings: OpenSettings,
        state: &mut State,
    ) -> Result<Loaded> {
        let choice = settings.chosen_node.or(nodes.iter().next());
        let OpenedCluster { cluster: members, mut contents, found, .. } =
            self.members(OpenSettings { chosen_node: choice, ..settings })?;
        contents.keep_mirrors_among(nodes);
        *state = State::default();
        Ok(Loaded { store: Store::replay(members, contents, &self.memory, state)?, found })
    }

    /// Reads the state that wins. If the nodes may hold another, a writer fails with both, and a
    /// reader is told of them.
    fn load(
        &self,
        settings: OpenSettings,
        state: &mut (impl ReplayTarget + Default),
    ) -> Result<Loaded> {
        let OpenedCluster {
            cluster: members,
            contents,
            found,
            elected_nodes: holders,
            conflict: mut dispute,
            is_contested,
            unproven,
        } = self.members(settings)?;
        let (writes, choice) = (settings.access.writes(), settings.chosen_node);
        let elected =
            dispute.states.iter().position(|it| it.nodes == holders).expect("it is a state");
        let (loaded, shown) = match Store::replay(members, contents, &self.memory, state) {
            Ok(store) => match store.find_rollback(&found)? {
                None if !writes && !is_contested => return Ok(Loaded { store, found }),
                None => (Loaded { store, found }, holders),
                Some(Rollback { nodes: older, is_whole }) => {
                    dispute.note_rollback(elected, older);
                    let is_wanted = choice.map_or(is_whole, |node| older.contains(node));
                    match choice {
                        None if writes => return Err(dispute.into()),
                        _ if is_wanted => {
                            store.members.release();
                            (self.load_from(older, settings, state)?, older)
                        }
                        _ => (Loaded { store, found }, holders - older),
                    }
                }
            },
            Err(error) if is_unreadable(&error) && choice.is_none() => {
                dispute.states[elected].flaw = Some(ConflictingState::UNREADABLE);
                // A part of an older state is of use only to a reader. And a damaged journal has a way
                // out of its own, which loses less.
                let needs_whole = writes || !matches!(error, Error::Corrupt { .. });
                let Some(fallback) = self.fall_back(&mut dispute, needs_whole, settings, state)
                else {
                    return Err(error);
                };
                if writes {
                    return Err(dispute.into());
                }
                fallback
            }
            Err(error) => return Err(error),
        };
        if let (Some(node), Some(others)) = (choice, unproven)
            && loaded.store.lacks_packs(others)
        {
            return Err(Error::IncompleteState { node: node.0, states: dispute.to_string() });
        }
        if let Some(node) = choice.or(shown.iter().next()).filter(|_| !writes) {
            if choice.is_none() {
                log::warn!(
                    "warning: {}. This shows that of node {node}",
                    Error::from(dispute.clone())
                );
            }
            loaded.store.members.note_conflict(dispute);
        }
        Ok(loaded)
    }

    /// Opens, only for reading, the newest state that can be read. It marks those that cannot.
    fn fall_back(
        &self,
        dispute: &mut StateConflict,
        needs_whole: bool,
        settings: OpenSettings,
        state: &mut (impl ReplayTarget + Default),
    ) -> Option<(Loaded, Nodes)> {
        let access = if settings.access.writes() { Access::Read } else { settings.access };
        let is_eligible = |it: &&mut ConflictingState| match it.flaw {
            None => true,
            Some(flaw) => !needs_whole && flaw != ConflictingState::UNREADABLE,
        };
        for other in dispute.states.iter_mut().filter(is_eligible).take(MOST_FALLBACKS) {
            match self.load_from(other.nodes, OpenSettings { access, ..settings }, state) {
                Ok(loaded) if !loaded.store.journal.is_damaged() => {
                    return Some((loaded, other.nodes));
                }
                _ => other.flaw = Some(ConflictingState::UNREADABLE),
            }
        }
        None
    }
}

/// Whether what a root names cannot be read.
fn is_unreadable(error: &Error) -> bool {
    matches!(
        error,
        Error::Corrupt { .. } | Error::JournalDamaged { .. } | Error::MirrorsDamaged { .. }
    )
}

impl Store {
    /// `path` is a pool or a node, absolute and free of links. Nothing is touched if a node overlaps
    /// `apart_from`.
    pub fn open(
        disk: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
        state: &mut (impl ReplayTarget + Default),
    ) -> Result<Self> {
        let memory = MemoryBudget::new(settings.memory_bytes)?;
        let opener = Opener { disk: &disk, path, apart_from, key, memory };
        let Loaded { mut store, found } = opener.load(settings, state)?;
        let is_locked = store.members.encryption().is_locked();
        if settings.is_new {
            store.segments.set_aside_full_nodes();
            return Ok(store);
        }
        if settings.access.writes() {
            if is_locked {
                store.check_beyond_doubt()?;
            }
            store.begin_epoch(&found)?;
        }
        match is_locked {
            true => store.learn_packs_from_nodes(),
            false => _ = store.scan_inventory_briefly(store.members.readable()),
        }
        store.segments.measure(store.members.readable());
        if settings.access.writes() {
            // The last writer's packs may not show yet.
            store.measure_exactly();
            if store.members.is_established() {
                store.replenish_ballast();
            }
        }
        store.members.repair_signal().raise();
        Ok(store)
    }

    /// Reads what the elected root names. It writes nothing.
    fn replay(
        members: Cluster,
        contents: VolumeContents,
        memory: &Arc<MemoryBudget>,
        state: &mut impl ReplayTarget,
    ) -> Result<Self> {
        let placement = Arc::new(Mutex::new(
            Placement::new(members.settings().max_sub_chunk_bytes)
                .with_memory_budget(memory.clone()),
        ));
        let members = Arc::new(members);
        let segments = PackStore::new(members.clone(), placement.clone(), memory.clone());
        state.begin(memory.clone());
        let recovery =
            Recovery::replay(members.clone(), placement.clone(), segments.clone(), contents, state);
        state.check_fit()?;
        let recovery = recovery.map_err(|error| match is_unreadable(&error) {
            true if members.encryption().is_locked() => {
                needs_key("some of the metadata is unsound")
            }
            _ => error,
        })?;
        let log = recovery.finish(state.usage())?;
        let (promised_bytes, reaping, leftover_audits, doubtful_packs) = Default::default();
        Ok(Self {
            members,
            placement,
            segments,
            journal: log,
            promised_bytes,
            reaping,
            leftover_audits,
            doubtful_packs,
        })
    }

    /// Without a quorum, the first write tries again.
    fn begin_epoch(&self, found: &[FoundNode]) -> Result<()> {
        let members = &self.members;
        let ready = members.prepare(members.online())?;
        if members.check_authoritative().is_err() {
            return Ok(());
        }
        let roots = found.iter().filter_map(|found| found.superblock.as_ref());
        if let Some(old) = roots.map(|file| file.version).max().filter(|it| *it < FORMAT_VERSION) {
            log::warn!(
                "upgrading the volume from format {old} to {FORMAT_VERSION}; earlier releases of \
                 epsfs will refuse it from now on"
            );
        }
        let tight = match members.encryption().is_locked() {
            true => Nodes::EMPTY,
            false => self.make_way_for_opening(found),
        };
        let outdated = found.iter().filter(|found| !members.is_current(found, (0, 0)));
        let outdated = outdated.map(|found| found.node).collect::<Nodes>() & ready;
        self.journal.pause().inform(outdated - tight)?;
        self.segments.set_aside_full_nodes();
        if !members.encryption().is_locked()
            && let Err(error) = self.journal.rotate_at_opening()
        {
            log::warn!("the volume is read-only for now: {error}");
        }
        if !(outdated & tight).is_empty() {
            if members.is_established() {
                self.journal.remove_old_journals(tight);
            }
            members.write_labels(outdated & tight)?;
        }
        Ok(())
    }
}
