//! Learns what the nodes hold, and deletes what is no longer needed.

use std::sync::atomic::Ordering::Relaxed;

use super::{PATIENCE, Store};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackName;
use crate::journal::PackUsage;
use crate::pack::OrphanList;
use crate::runtime::Instant;

impl Store {
    /// How many operations are durable. Nothing is garbage until this process has made its own
    /// view durable.
    fn may_delete_up_to(&self) -> Option<u64> {
        (self.members.is_established() && self.members.check_authoritative().is_ok())
            .then(|| self.journal.durable_sequence())
    }

    /// Whether a file that the table does not give its node can be other than garbage. Until this
    /// process has made its view durable, any can: a mirror that is away may have a frame that names it.
    pub fn may_need_orphan_packs(&self) -> bool {
        self.may_delete_up_to().is_none() || self.journal.retains_any_epoch()
    }

    /// Those on one node. None if it does not answer.
    pub fn orphan_packs_on(
        &self,
        node: NodeId,
        go_on: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        if !self.may_need_orphan_packs() {
            return Ok(Some(OrphanList::default()));
        }
        let (is_settled, is_garbage) =
            (self.may_delete_up_to().is_some(), self.journal.garbage_test());
        let wanted = |name: &PackName| !is_settled || !is_garbage(name);
        self.segments.list_orphans(node, wanted, go_on)
    }

    /// Learns which packs `nodes` hold, and finds their garbage, for as long as it is told to `go_on`.
    /// What is left then is left to the background. Returns the nodes that could not be listed.
    pub fn scan_inventory(&self, nodes: Nodes, go_on: impl Fn() -> bool) -> Nodes {
        let (durable, is_unneeded) = (self.may_delete_up_to(), self.journal.garbage_test());
        let is_garbage = |name: &PackName| is_unneeded(name) && self.ledger_agrees(name);
        let has_leftovers = u64::from(!(nodes & self.segments.nodes_with_leftovers()).is_empty());
        self.leftover_audits.fetch_add(has_leftovers, Relaxed);
        let audit = self.segments.scan(nodes, durable, is_garbage, &go_on);
        self.leftover_audits.fetch_sub(has_leftovers, Relaxed);
        for (pack, node) in audit.misplaced.into_iter().filter(|(pack, _)| !pack.id().is_metadata())
        {
            if !go_on() {
                self.segments.request_rescan(Nodes::single(node));
            } else if let Some(position) = self.segments.identify_misplaced(&pack, node) {
                // Should this fail, the next audit finds it again.
                let _ = self.rewrite_shards(&pack, &[(position, node)], |writer| {
                    self.segments.copy_into(writer, &pack, &[(position, node)])
                });
            }
        }
        if durable.is_some() {
            self.journal.remove_old_journals(audit.answered);
        }
        self.segments.update_placement();
        if audit.answered.iter().any(|node| self.segments.node_totals(node).missing.files > 0) {
            self.members.repair_signal().raise();
        }
        nodes - audit.answered - audit.unfinished
    }

    /// The table alone does not condemn a file. Its pack must be out of use by the ledger too, or have a
    /// record under another name that is as it was when that pack was sealed.
    fn ledger_agrees(&self, name: &PackName) -> bool {
        let other = self.segments.get(name.pack);
        let is_replaced = |ledger: &PackUsage| {
            other.is_some_and(|pack| pack.id() == name.pack && ledger.matches_record(pack.info()))
        };
        self.journal.with_pack_usage(|ledger| !ledger.is_used(name.pack) || is_replaced(ledger))
    }

    /// On a small volume, this deletes the garbage too.
    pub fn scan_inventory_briefly(&self, nodes: Nodes) -> Nodes {
        let began = Instant::now();
        let failed = self.scan_inventory(nodes, || began.elapsed() < PATIENCE);
        while began.elapsed() < PATIENCE && self.delete_some() {}
        failed
    }

    /// Looks for what an earlier attempt had to leave, without waiting for the next audit.
    pub fn delete_leftovers(&self) {
        let nodes = self.segments.nodes_with_leftovers() & self.members.readable();
        if !nodes.is_empty() {
            self.scan_inventory_briefly(nodes);
            self.segments.measure(nodes);
        }
    }

    /// Whether an audit is looking for what an earlier attempt had to leave.
    pub fn is_scanning_for_leftovers(&self) -> bool {
        self.leftover_audits.load(Relaxed) > 0
    }

    /// Gives up some packs whose last use has durably ended. False if there are none.
    pub fn queue_dead_packs(&self) -> bool {
        self.may_delete_up_to().is_some() && self.journal.bury_dead()
    }

    /// Deletes a few of the files that have durably died or moved away, or waits for whoever is doing
    /// that. False if there were none.
    pub fn delete_some(&self) -> bool {
        let has_buried = self.queue_dead_packs();
        let _alone = self.reaping.lock();
        let Some(durable) = self.may_delete_up_to() else { return false };
        let has_reaped =
            self.segments.delete_migrated_batch(durable) | self.segments.delete_batch();
        has_buried || has_reaped
    }

    /// Deletes them all.
    pub fn delete_all(&self) {
        while self.delete_some() {}
    }
}
