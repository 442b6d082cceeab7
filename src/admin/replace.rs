//! Gives a node a new directory. A node that can be read is copied, and serves until that is done.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::alias;
use super::status::{NodeStatus, VolumeStatus};
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::newcomer::disk_margin;
use crate::maintenance::repair::watch::may_recreate;
use crate::maintenance::repair::{Admin, Progress, RepairReport};
use crate::node::member::{Node, NodeState, release_all};
use crate::pack::Pack;
use crate::pack::{NodeTransfer, OrphanFile, OrphanList};
use crate::runtime::Instant;
use crate::store::check_no_overlap;

/// How often a node that comes and goes is asked for what it has not given.
const ROUNDS: usize = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReplaceReport {
    /// Of the repair that followed.
    #[serde(flatten)]
    pub report: RepairReport,
    /// Why the old directory may still have files that are set aside, and that the new one lacks.
    pub left_behind: Option<String>,
}

impl Admin {
    /// `path` is absolute and free of links. The old directory keeps all but its root. A bucket
    /// without a size gets that of the bucket that it replaces. Without `force`, it refuses a place
    /// that would weaken the volume, or that might be the node itself.
    pub fn replace_node(
        &self,
        index: NodeId,
        path: &Path,
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<ReplaceReport> {
        let store = self.store();
        let _reshaping = self.reshaping.lock();
        match self.look_now(false) {
            Ok(()) | Err(Error::MaybeStale) => {}
            Err(error) => return Err(error),
        }
        let (members, layout) = (store.members(), store.members().layout());
        let old = layout.location(index).ok_or(Error::NoSuchNode { node: index.0 })?;
        if members.leaving().contains(index) {
            return Err(Error::Leaving { node: index.0 });
        }
        let is_live = members.node(index).state().is_readable();
        // A dead node's own path will do, or one inside it, once a new disk is there.
        let is_taken = |(id, home): &(NodeId, &NodeLocation)| {
            is_live || *id != index || !path.starts_with(home.path())
        };
        check_no_overlap(path, layout.locations().filter(is_taken).map(|(_, home)| home.path()))?;

        let home = members
            .disk()
            .location_at(path, old.incarnation.saturating_add(1), old.role)
            .with_bucket_bytes(bucket_bytes.or(old.bucket_bytes));
        let transfer = NodeTransfer::new(members.staging_node(index), home);
        let moved =
            self.prepare(transfer.destination(), transfer.location(), force).and_then(|()| {
                store.segments().set_transfer(Some(transfer.clone()));
                self.transfer(&transfer, is_live)
            });
        store.segments().set_transfer(None);
        self.activity.lock().replace = None;
        // After a switch, this is the old directory.
        release_all([transfer.destination()]);
        moved?;
        Ok(ReplaceReport { report: self.repair()?, left_behind: transfer.left_behind() })
    }

    #[cfg(test)]
    pub fn replace(&self, index: NodeId, path: &Path, bytes: Option<u64>) -> Result<ReplaceReport> {
        self.replace_node(index, path, bytes, true)
    }

    /// Accepts an empty directory, or one that holds this very node: a copy that was cut short, or
    /// one made by hand.
    fn prepare(&self, newcomer: &Node, home: &NodeLocation, force: bool) -> Result<()> {
        let path = home.path();
        let found = self.inspect(newcomer, path, |found| found.node == newcomer.id)?;
        let (members, node) = (self.store().members(), self.store().members().node(newcomer.id));
        if let Some(found) = found.filter(|_| node.state().is_readable()) {
            alias::check_is_a_copy(node, (newcomer, &found.backend), path)?;
            if !force {
                alias::check_was_testable(members, &found, path)?;
            }
        }
        if !force {
            disk_margin::check_kept(members, &[(newcomer.id, home)])?;
        }
        let (space, present) = self.occupy(newcomer, path)?;
        if newcomer.handle().backend().is_some_and(|vault| node.is_attached_to(&*vault)) {
            return Err(Error::SecondName { path: path.into() });
        }
        let unnamed = self.unnamed_on(newcomer.id)?.unwrap_or_default().files;
        let mut needed = self.store().segments().node_totals(newcomer.id).assigned;
        needed.bytes += unnamed.iter().map(|file| file.len).sum::<u64>();
        needed.files += unnamed.len() as u64;
        let free_bytes = home.bucket_bytes.unwrap_or(space.free_bytes);
        if present == 0 && free_bytes < needed.bytes {
            return Err(Error::TooSmall {
                path: path.into(),
                free_bytes,
                needed_bytes: needed.bytes,
            });
        }
        match (needed.files.saturating_sub(present), space.free_files) {
            (needed, free) if needed > free => {
                Err(Error::TooFewInodes { path: path.into(), free, needed })
            }
            _ => Ok(()),
        }
    }

    fn transfer(&self, transfer: &NodeTransfer, was_live: bool) -> Result<()> {
        let (store, index) = (self.store(), transfer.destination().id);
        // A file that comes to the node later is written to both directories.
        let mut left = store.segments().of_classes(|kind| kind.nodes.contains(index));
        left.sort_by_key(|pack| pack.id());
        for _ in 0..ROUNDS {
            left = self.copy_files(transfer, left)?;
            let is_whole = left.is_empty() && self.copy_unnamed(transfer)?;
            if !is_whole {
                self.look_now(false).or_else(|error| match error {
                    Error::MaybeStale => Ok(()),
                    error => Err(error),
                })?;
            }
            // The watcher is what takes nodes in and out of use.
            let _still = self.watcher.lock();
            let state = store.members().node(index).state();
            if !state.is_readable() {
                // One that has only stopped answering may well go on, and its files with it.
                let may_return = was_live || state == NodeState::Hung;
                if may_return
                    && left.iter().any(|s| !s.is_retired() && store.segments().margin(s) < 0)
                {
                    break;
                }
                if !is_whole
                    && (was_live || state != NodeState::Missing)
                    && store.may_need_orphan_packs()
                {
                    let cause = if was_live { "it stopped answering" } else { "it cannot be read" };
                    transfer.leave_behind(cause.into());
                }
                return self.start_afresh(transfer);
            }
            if is_whole {
                may_recreate(store, Nodes::single(index), true);
                if store.switch_over(transfer)? {
                    return Ok(());
                }
            }
        }
        Err(Error::SourceLost { node: index.0 })
    }

    /// Returns the packs whose files the node did not give.
    fn copy_files(&self, transfer: &NodeTransfer, packs: Vec<Arc<Pack>>) -> Result<Vec<Arc<Pack>>> {
        let (store, index) = (self.store(), transfer.destination().id);
        let copy = |pack: &Arc<Pack>| {
            let is_live = || store.members().node(index).state().is_readable();
            Ok(pack.is_retired() || is_live() && store.segments().copy_file(transfer, pack)?)
        };
        self.copy_each(packs, |pack| pack.file_bytes(), copy)
    }

    /// None unless the node can be read.
    fn unnamed_on(&self, index: NodeId) -> Result<Option<OrphanList>> {
        match self.store().members().node(index).state().is_readable() {
            true => self.store().orphan_packs_on(index, || !self.stop.is_raised()),
            false => Ok(None),
        }
    }

    /// False if the node has stopped answering.
    fn copy_unnamed(&self, transfer: &NodeTransfer) -> Result<bool> {
        let Some(OrphanList { files, gaps }) = self.unnamed_on(transfer.destination().id)? else {
            return Ok(false);
        };
        gaps.into_iter().for_each(|cause| transfer.leave_behind(cause));
        let copy = |file: &OrphanFile| self.store().segments().copy_orphan(transfer, *file);
        Ok(self.copy_each(files, |file| file.len, copy)?.is_empty())
    }

    /// Shows the progress, and returns the files that `copy` did not get.
    fn copy_each<T>(
        &self,
        files: Vec<T>,
        bytes: impl Fn(&T) -> u64,
        copy: impl Fn(&T) -> Result<bool>,
    ) -> Result<Vec<T>> {
        let (started, total_bytes) = (Instant::now(), files.iter().map(&bytes).sum());
        let (mut progress, mut left) =
            (Progress { total_bytes, ..Progress::default() }, Vec::new());
        for file in files {
            if self.stop.is_raised() {
                return Err(Error::Interrupted);
            }
            self.activity.lock().replace = Some(progress);
            progress.done_bytes += bytes(&file);
            if !copy(&file)? {
                left.push(file);
            }
            progress.seconds = started.elapsed().as_secs_f64();
        }
        Ok(left)
    }

    /// Gives a dead node its new directory, for repair to fill.
    fn start_afresh(&self, transfer: &NodeTransfer) -> Result<()> {
        let (store, index) = (self.store(), transfer.destination().id);
        store.members().check_readable()?;
        let incarnation = store.members().layout().location(index).map(|home| home.incarnation);
        assert!(
            incarnation.is_some_and(|old| old <= transfer.location().incarnation),
            "the old directory would outrank the new one"
        );
        store.segments().set_transfer(None);
        release_all([transfer.destination()]);
        store.members().detach(index, NodeState::Missing, "it is moving to its new directory");
        store.members().node(index).workers.abandon_hung_calls();
        store
            .members()
            .revise(|layout| layout.locations[index.get()] = transfer.location().clone());
        if may_recreate(store, Nodes::single(index), true) {
            store.recreate_nodes(Nodes::single(index));
        }
        // The old directory may come back, and must find itself outranked.
        let _ = store.journal().update_superblock(|_| {});
        Ok(())
    }
}

impl VolumeStatus {
    /// Whether a node's old directory can have nothing that the volume still needs.
    pub fn is_fully_replaced(&self, node: NodeId) -> bool {
        let is_whole =
            |node: &NodeStatus| (node.state, node.lacking_shards) == (NodeState::Online, 0);
        self.node(node.0).is_some_and(is_whole)
            && self.failed_segments == 0
            && self.read_only_because.is_none()
    }
}
