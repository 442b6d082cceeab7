//! Finds the files that are no longer needed, and deletes them a few at a time.
//!
//! Garbage comes from three sources: dead packs, files that have migrated to another node, and
//! *orphans*, which are files that the pack table does not give their node. An *inventory scan*
//! lists nodes, to learn which packs they have and to find the orphans.
//!
//! # Invariants
//!
//! - Nothing is garbage unless this process is both established and authoritative.
//! - The pack table alone condemns no file. The journal's retention and pack usage must agree.
//!
//! # Locks
//!
//! `deleting` is held through a round of deletions, until the nodes have been measured again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::migration::ShardMigrator;
use crate::cluster::Cluster;
use crate::config::store::FOREGROUND_WORK_LIMIT;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackName;
use crate::journal::{Journal, PackUsage};
use crate::pack::{OrphanList, PackStore};
use crate::runtime::{Instant, Mutex};

/// Decides when files may be deleted, and has the pack layer do it.
pub(crate) struct GarbageCollector {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    journal: Arc<Journal>,
    migrator: Arc<ShardMigrator>,
    deleting: Mutex<()>,
    /// How many scans are looking for files that could not be deleted before.
    leftover_scans: AtomicU64,
}

impl GarbageCollector {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        journal: &Arc<Journal>,
        migrator: &Arc<ShardMigrator>,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            packs: packs.clone(),
            journal: journal.clone(),
            migrator: migrator.clone(),
            deleting: Mutex::default(),
            leftover_scans: AtomicU64::new(0),
        }
    }

    /// The sequence of the last durable operation, or `None` while nothing may be deleted.
    fn may_delete_up_to(&self) -> Option<u64> {
        let may_delete = self.cluster.epochs().is_established()
            && self.cluster.quorum().check_authoritative().is_ok();
        may_delete.then(|| self.journal.buffer().durable_sequence())
    }

    /// Whether an orphan can be other than garbage. Until this process is established, any can: a
    /// mirror that is away may have a frame that names it.
    pub fn may_need_orphan_packs(&self) -> bool {
        self.may_delete_up_to().is_none() || self.journal.retention().retains_any_epoch()
    }

    /// Lists the orphans on one node that may still be needed, for as long as it is told to
    /// `go_on`. Returns `None` if the node does not answer.
    pub fn orphan_packs_on(
        &self,
        node: NodeId,
        go_on: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        if !self.may_need_orphan_packs() {
            return Ok(Some(OrphanList::default()));
        }
        let may_delete = self.may_delete_up_to().is_some();
        let is_garbage = self.journal.retention().garbage_test();
        self.packs.lister().list_orphans(node, |name| !may_delete || !is_garbage(name), go_on)
    }

    /// Learns which packs `nodes` hold, and queues their garbage for deletion, for as long as it is
    /// told to `go_on`. The rest is left to the background. Returns the nodes that could not be
    /// listed.
    pub fn scan_inventory(&self, nodes: Nodes, go_on: impl Fn() -> bool) -> Nodes {
        self.scan(nodes, go_on).0
    }

    /// Deletes the garbage on `nodes`, in as many scans as that takes and as make progress.
    pub fn clear_nodes(&self, nodes: Nodes) {
        let mut before = u64::MAX;
        loop {
            let (_, omitted) = self.scan(nodes, || true);
            self.delete_all();
            if omitted == 0 || omitted >= std::mem::replace(&mut before, omitted) {
                return;
            }
        }
    }

    /// Returns the nodes that could not be listed, and the number of orphans left to a later scan.
    fn scan(&self, nodes: Nodes, go_on: impl Fn() -> bool) -> (Nodes, u64) {
        let (inventory, retention) = (self.packs.inventory(), self.journal.retention());
        let (durable, is_unneeded) = (self.may_delete_up_to(), retention.garbage_test());
        let is_garbage = |name: &PackName| self.is_garbage_by_usage(name);
        let has_leftovers = u64::from(!(nodes & inventory.nodes_with_leftovers()).is_empty());
        self.leftover_scans.fetch_add(has_leftovers, Relaxed);
        let scan = self.packs.lister().scan(nodes, durable, is_unneeded, is_garbage, &go_on);
        self.leftover_scans.fetch_sub(has_leftovers, Relaxed);
        // A misplaced file may fill a position that its pack is missing.
        for (name, node) in scan.misplaced {
            if !go_on() {
                inventory.request_rescan(Nodes::single(node));
            } else if let Some(pack) = self.packs.lister().pack_named(name)
                && let Some(position) = self.packs.copier().identify_misplaced(&pack, node)
            {
                // Should this fail, the next scan finds the file again.
                let _ = self.migrator.rewrite_shards(&pack, &[(position, node)], |writer| {
                    self.packs.copier().copy_into(writer, &pack, &[(position, node)])
                });
            }
        }
        if durable.is_some() {
            retention.remove_old_journals(scan.answered);
        }
        self.packs.space().update_placement();
        if scan.answered.iter().any(|node| self.packs.table().node_totals(node).missing.files > 0) {
            self.cluster.health().repair_signal().raise();
        }
        (nodes - scan.answered - scan.unfinished, scan.omitted_orphans)
    }

    /// Whether the pack usage agrees that an orphan is garbage. Its pack must be out of use, or
    /// have a record under another name that is as it was when that pack was sealed.
    fn is_garbage_by_usage(&self, name: &PackName) -> bool {
        let other = self.packs.table().get(name.pack);
        let is_replaced = |usage: &PackUsage| {
            other.is_some_and(|pack| pack.id() == name.pack && usage.matches_record(pack.info()))
        };
        self.journal.with_pack_usage(|usage| !usage.is_used(name.pack) || is_replaced(usage))
    }

    /// Scans `nodes` for as long as a caller may be kept waiting. On a small volume that leaves
    /// time to delete the garbage too. Returns the nodes that could not be listed.
    pub fn scan_inventory_briefly(&self, nodes: Nodes) -> Nodes {
        let began = Instant::now();
        let has_time = || began.elapsed() < FOREGROUND_WORK_LIMIT;
        let failed = self.scan_inventory(nodes, has_time);
        while has_time() && self.delete_some() {}
        failed
    }

    /// Looks for the files that an earlier attempt had to leave, without waiting for the next scan.
    pub fn delete_leftovers(&self) {
        let nodes =
            self.packs.inventory().nodes_with_leftovers() & self.cluster.members().readable();
        if !nodes.is_empty() {
            self.scan_inventory_briefly(nodes);
            self.packs.space().measure(nodes);
        }
    }

    /// Whether a scan is looking for files that an earlier attempt had to leave.
    pub fn is_scanning_for_leftovers(&self) -> bool {
        self.leftover_scans.load(Relaxed) > 0
    }

    /// Queues some of the packs whose last use has durably ended for deletion, and says whether
    /// there were any.
    pub fn queue_dead_packs(&self) -> bool {
        self.may_delete_up_to().is_some()
            && self.journal.buffer().queue_dead_packs() | self.journal.runs().queue_unneeded()
    }

    /// Deletes a few of the files that have durably died or migrated, after any other thread that
    /// is doing so. Says whether there were any.
    pub fn delete_some(&self) -> bool {
        let has_queued = self.queue_dead_packs();
        let _deleting = self.deleting.lock();
        let Some(durable) = self.may_delete_up_to() else { return false };
        let deleter = self.packs.deleter();
        let has_deleted = deleter.delete_migrated_batch(durable) | deleter.delete_batch();
        has_queued || has_deleted
    }

    /// Deletes all files that have durably died or migrated.
    pub fn delete_all(&self) {
        while self.delete_some() {}
    }
}
