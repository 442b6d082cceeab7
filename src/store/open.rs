//! Opens a volume. The [`Opener`] elects a state and replays it. A writer then claims an epoch by
//! its first rotation, and everybody lists and measures the nodes.

use std::path::Path;
use std::sync::Arc;

use super::opener::{LoadedState, Opener};
use super::{Store, full_nodes, keyless};
use crate::cluster::OpenSettings;
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::format::codec::FORMAT_VERSION;
use crate::format::nodes::Nodes;
use crate::format::superblock::Rank;
use crate::journal::ReplayTarget;
use crate::memory::MemoryBudget;
use crate::node::discovery::probe::FoundNode;
use crate::node::storage::Storage;

impl Store {
    /// Opens the volume at `path`, and replays its metadata into `target`. `path` is a pool or a
    /// node, absolute and free of links. Nothing is touched if a node overlaps `apart_from`.
    pub fn open(
        storage: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
        target: &mut (impl ReplayTarget + Default),
    ) -> Result<Self> {
        let overridden_memory = settings.overridden_memory();
        let memory = MemoryBudget::new(overridden_memory.flatten())?;
        let mut opener =
            Opener { storage: &storage, path, apart_from, key, memory, least_stored_bytes: 0 };
        let LoadedState { store, found } = match opener.load(settings, target) {
            // A stored budget can be raised only on an open volume, so it must never keep one shut.
            Err(Error::TooLittleMemory { needed_bytes, is_given: true })
                if overridden_memory.is_none() =>
            {
                (opener.least_stored_bytes, *target) = (needed_bytes, Default::default());
                opener.load(settings, target)?
            }
            loaded => loaded?,
        };
        let Self { cluster, packs, journal, garbage, .. } = &store;
        if settings.is_new {
            packs.space().set_aside_full_nodes();
            return Ok(store);
        }
        let is_locked = cluster.encryption().is_locked();
        if settings.access.writes() {
            if is_locked {
                keyless::check_single_state(cluster, journal)?;
            }
            store.begin_epoch(&found)?;
        }
        let mut doubtful_packs = 0;
        if is_locked {
            doubtful_packs = keyless::learn_packs_from_nodes(cluster, packs, journal, garbage);
        } else {
            garbage.scan_inventory_briefly(cluster.members().readable());
        }
        packs.space().measure(cluster.members().readable());
        if settings.access.writes() {
            // The last writer's packs may not show in the free space yet.
            store.space.measure_exactly();
            if cluster.epochs().is_established() {
                store.ballast.replenish();
            }
        }
        cluster.health().repair_signal().raise();
        Ok(Self { doubtful_packs, ..store })
    }

    /// Brings the nodes up to date, and makes a writer's first rotation. If there is no quorum for
    /// that, the first write tries again.
    fn begin_epoch(&self, found: &[FoundNode]) -> Result<()> {
        let Self { cluster, packs, journal, .. } = self;
        let ready = cluster.io().prepare(cluster.members().online())?;
        if cluster.quorum().check_authoritative().is_err() {
            return Ok(());
        }
        let versions = found.iter().filter_map(|found| Some(found.superblock.as_ref()?.version));
        if let Some(old) = versions.max().filter(|version| *version < FORMAT_VERSION) {
            log::warn!(
                "upgrading the volume from format {old} to {FORMAT_VERSION}; earlier releases of \
                 epsfs will refuse it from now on"
            );
        }
        let is_locked = cluster.encryption().is_locked();
        let must_free_space = !is_locked && self.placement().is_critically_full();
        let tight = match must_free_space {
            true => full_nodes::free_space_for_opening(cluster, packs, journal, found),
            false => Nodes::EMPTY,
        };
        let outdated =
            found.iter().filter(|found| !cluster.divergence().is_current(found, Rank::NEW_NODE));
        let outdated = outdated.map(|found| found.node).collect::<Nodes>() & ready;
        journal.commits().lock().update_nodes(outdated - tight)?;
        packs.space().set_aside_full_nodes();
        if !is_locked && let Err(error) = journal.commits().rotate_at_opening() {
            log::warn!("the volume is read-only for now: {error}");
        }
        if !(outdated & tight).is_empty() {
            if cluster.epochs().is_established() {
                journal.retention().remove_old_journals(tight);
            }
            cluster.superblocks().write_labels(outdated & tight)?;
        }
        Ok(())
    }
}
