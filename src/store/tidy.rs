//! Learns what the nodes hold, and deletes what is no longer needed.

use std::sync::atomic::Ordering::Relaxed;

use super::log::Ledger;
use super::segments::Inventory;
use super::{PATIENCE, Store};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackName;
use crate::runtime::Instant;

impl Store {
    /// How many operations are durable. Nothing is garbage until this process has made its own
    /// view durable.
    fn may_delete_up_to(&self) -> Option<u64> {
        (self.members.is_established() && self.members.check_trusted().is_ok())
            .then(|| self.log.durable())
    }

    /// Whether a file that the table does not give its node can be other than garbage. Until this
    /// process has made its view durable, any can: a mirror that is away may have a frame that names it.
    pub fn may_need_unnamed(&self) -> bool {
        self.may_delete_up_to().is_none() || self.log.keeps_epochs()
    }

    /// Those on one node. None if it does not answer.
    pub fn unnamed_on(&self, node: NodeId, go_on: impl Fn() -> bool) -> Result<Option<Inventory>> {
        if !self.may_need_unnamed() {
            return Ok(Some(Inventory::default()));
        }
        let (is_settled, is_garbage) = (self.may_delete_up_to().is_some(), self.log.garbage_test());
        let wanted = |name: &PackName| !is_settled || !is_garbage(name);
        self.segments.list_unnamed(node, wanted, go_on)
    }

    /// Learns which packs `nodes` hold, and finds their garbage, for as long as it is told to `go_on`.
    /// What is left then is left to the background. Returns the nodes that could not be listed.
    pub fn audit(&self, nodes: Nodes, go_on: impl Fn() -> bool) -> Nodes {
        let (durable, is_unneeded) = (self.may_delete_up_to(), self.log.garbage_test());
        let is_garbage = |name: &PackName| is_unneeded(name) && self.ledger_agrees(name);
        let has_leftovers = u64::from(!(nodes & self.segments.leftovers()).is_empty());
        self.leftover_audits.fetch_add(has_leftovers, Relaxed);
        let audit = self.segments.audit(nodes, durable, is_garbage, &go_on);
        self.leftover_audits.fetch_sub(has_leftovers, Relaxed);
        for (pack, node) in audit.strays.into_iter().filter(|(pack, _)| !pack.id().is_metadata()) {
            if !go_on() {
                self.segments.doubt(Nodes::single(node));
            } else if let Some(position) = self.segments.identify_stray(&pack, node) {
                // Should this fail, the next audit finds it again.
                let _ = self.refill(&pack, &[(position, node)], |writer| {
                    self.segments.copy_into(writer, &pack, &[(position, node)])
                });
            }
        }
        if durable.is_some() {
            self.log.remove_old_journals(audit.answered);
        }
        self.segments.update_placement();
        if audit.answered.iter().any(|node| self.segments.tally(node).lacking.files > 0) {
            self.members.trouble().raise();
        }
        nodes - audit.answered - audit.unfinished
    }

    /// The table alone does not condemn a file. Its pack must be out of use by the ledger too, or have a
    /// record under another name that is as it was when that pack was sealed.
    fn ledger_agrees(&self, name: &PackName) -> bool {
        let other = self.segments.get(name.pack);
        let is_replaced = |ledger: &Ledger| {
            other.is_some_and(|pack| pack.id() == name.pack && ledger.vouches_for(pack.info()))
        };
        self.log.with_ledger(|ledger| !ledger.is_used(name.pack) || is_replaced(ledger))
    }

    /// On a small volume, this deletes the garbage too.
    pub fn audit_briefly(&self, nodes: Nodes) -> Nodes {
        let began = Instant::now();
        let failed = self.audit(nodes, || began.elapsed() < PATIENCE);
        while began.elapsed() < PATIENCE && self.reap_some() {}
        failed
    }

    /// Looks for what an earlier attempt had to leave, without waiting for the next audit.
    pub fn delete_leftovers(&self) {
        let nodes = self.segments.leftovers() & self.members.readable();
        if !nodes.is_empty() {
            self.audit_briefly(nodes);
            self.segments.measure(nodes);
        }
    }

    /// Whether an audit is looking for what an earlier attempt had to leave.
    pub fn is_finding_leftovers(&self) -> bool {
        self.leftover_audits.load(Relaxed) > 0
    }

    /// Gives up some packs whose last use has durably ended. False if there are none.
    pub fn bury_dead(&self) -> bool {
        self.may_delete_up_to().is_some() && self.log.bury_dead()
    }

    /// Deletes a few of the files that have durably died or moved away, or waits for whoever is doing
    /// that. False if there were none.
    pub fn reap_some(&self) -> bool {
        let has_buried = self.bury_dead();
        let _alone = self.reaping.lock();
        let Some(durable) = self.may_delete_up_to() else { return false };
        let has_reaped = self.segments.remove_vacated(durable) | self.segments.empty_trash();
        has_buried || has_reaped
    }

    /// Deletes them all.
    pub fn reap(&self) {
        while self.reap_some() {}
    }
}
