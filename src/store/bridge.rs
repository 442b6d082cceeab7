//! Forwards the calls of before the store was split, until their callers have been converted.
#![allow(dead_code)]

use std::sync::Arc;

use super::reader::ReadPart;
use super::{FreeSpace, Store};
use crate::cluster::Cluster;
use crate::code::{NodeIndex, NodeSet};
use crate::crypto::Passphrase;
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackAddress;
use crate::node::discovery::probe::FoundNode;
use crate::node::io::buffer::Bytes;
use crate::node::member::Node;
use crate::pack::{NodeTransfer, OrphanList, Pack, PackStore, ReadOptions, StripeWriter};

impl Store {
    #[deprecated = "use store.garbage().scan_inventory_briefly(..)"]
    pub fn scan_inventory_briefly(&self, nodes: Nodes) -> Nodes {
        self.garbage().scan_inventory_briefly(nodes)
    }

    #[deprecated = "use store.cluster()"]
    pub fn members(&self) -> &Cluster {
        self.cluster()
    }

    #[deprecated = "use store.packs()"]
    pub fn segments(&self) -> &PackStore {
        self.packs()
    }

    #[deprecated = "use store.ballast().replenish()"]
    pub fn replenish_ballast(&self) {
        self.ballast().replenish();
    }

    #[deprecated = "use store.reader().read(..)"]
    pub fn read(&self, at: PackAddress, len: usize, options: &ReadOptions) -> Result<Bytes> {
        self.reader().read(at, len, options)
    }

    #[deprecated = "use store.reader().read_into(..)"]
    pub fn read_into(&self, part: ReadPart, options: &ReadOptions) -> Result<()> {
        self.reader().read_into(part, options)
    }

    #[deprecated = "use store.reader().gather(..)"]
    pub fn gather(&self, parts: Vec<ReadPart>, options: &ReadOptions) -> Result<()> {
        self.reader().gather(parts, options)
    }

    #[deprecated = "use store.space().set_reserved_bytes(..)"]
    pub fn set_reserved_bytes(&self, bytes: u64) {
        self.space().set_reserved_bytes(bytes)
    }

    #[deprecated = "use store.space().free_space(..)"]
    pub fn free_space(&self) -> FreeSpace {
        self.space().free_space()
    }

    #[deprecated = "use store.space().statfs_available_bytes(..)"]
    pub fn statfs_available_bytes(&self) -> u64 {
        self.space().statfs_available_bytes()
    }

    #[deprecated = "use store.space().measure_exactly(..)"]
    pub fn measure_exactly(&self) {
        self.space().measure_exactly()
    }

    #[deprecated = "use store.space().can_copy(..)"]
    pub fn can_copy(&self, bytes: u64) -> bool {
        self.space().can_copy(bytes)
    }

    #[deprecated = "use store.space().can_copy_into_reserve(..)"]
    pub fn can_copy_into_reserve(&self, bytes: u64) -> bool {
        self.space().can_copy_into_reserve(bytes)
    }

    #[deprecated = "use store.space().no_space_error(..)"]
    pub fn lack_of_room(&self) -> Error {
        self.space().no_space_error()
    }

    #[deprecated = "use store.ballast().is_at_quota(..)"]
    pub fn is_at_quota(&self) -> bool {
        self.ballast().is_at_quota()
    }

    #[deprecated = "use store.ballast().has_journal_outgrown_ballast(..)"]
    pub fn has_journal_outgrown_ballast(&self) -> bool {
        self.ballast().has_journal_outgrown_ballast()
    }

    #[deprecated = "use store.ballast().resize_bucket_ballast(..)"]
    pub fn resize_bucket_ballast(&self, writer_waits: bool) -> bool {
        self.ballast().resize_bucket_ballast(writer_waits)
    }

    #[deprecated = "use store.garbage().may_need_orphan_packs(..)"]
    pub fn may_need_orphan_packs(&self) -> bool {
        self.garbage().may_need_orphan_packs()
    }

    #[deprecated = "use store.garbage().orphan_packs_on(..)"]
    pub fn orphan_packs_on(
        &self,
        node: NodeId,
        go_on: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        self.garbage().orphan_packs_on(node, go_on)
    }

    #[deprecated = "use store.garbage().scan_inventory(..)"]
    pub fn scan_inventory(&self, nodes: Nodes, go_on: impl Fn() -> bool) -> Nodes {
        self.garbage().scan_inventory(nodes, go_on)
    }

    #[deprecated = "use store.garbage().delete_leftovers(..)"]
    pub fn delete_leftovers(&self) {
        self.garbage().delete_leftovers()
    }

    #[deprecated = "use store.garbage().is_scanning_for_leftovers(..)"]
    pub fn is_scanning_for_leftovers(&self) -> bool {
        self.garbage().is_scanning_for_leftovers()
    }

    #[deprecated = "use store.garbage().queue_dead_packs(..)"]
    pub fn queue_dead_packs(&self) -> bool {
        self.garbage().queue_dead_packs()
    }

    #[deprecated = "use store.garbage().delete_some(..)"]
    pub fn delete_some(&self) -> bool {
        self.garbage().delete_some()
    }

    #[deprecated = "use store.garbage().delete_all(..)"]
    pub fn delete_all(&self) {
        self.garbage().delete_all()
    }

    #[deprecated = "use store.admission().admit(..)"]
    pub fn admit(&self, found: Vec<FoundNode>) {
        self.admission().admit(found)
    }

    #[deprecated = "use store.admission().recreate_nodes(..)"]
    pub fn recreate_nodes(&self, nodes: Nodes) {
        self.admission().recreate_nodes(nodes)
    }

    #[deprecated = "use store.admission().overrule_absent_nodes(..)"]
    pub fn overrule_absent_nodes(&self) -> Result<()> {
        self.admission().overrule_absent_nodes()
    }

    #[deprecated = "use store.roster().unused_node_ids(..)"]
    pub fn unused_node_ids(&self, count: usize) -> Result<Vec<NodeId>> {
        self.roster().unused_node_ids(count)
    }

    #[deprecated = "use store.roster().add_members(..)"]
    pub fn add_members(
        &self,
        staged: &[(Node, NodeLocation)],
        returning: Nodes,
        resized: (Nodes, Option<u64>),
    ) -> Result<()> {
        self.roster().add_members(staged, returning, resized)
    }

    #[deprecated = "use store.roster().begin_removal(..)"]
    pub fn begin_removal(&self, nodes: Nodes) -> Result<()> {
        self.roster().begin_removal(nodes)
    }

    #[deprecated = "use store.roster().set_parity(..)"]
    pub fn set_parity(&self, parity: usize) -> Result<()> {
        self.roster().set_parity(parity)
    }

    #[deprecated = "use store.roster().drained_nodes(..)"]
    pub fn drained_nodes(&self) -> Nodes {
        self.roster().drained_nodes()
    }

    #[deprecated = "use store.roster().retire_drained_nodes(..)"]
    pub fn retire_drained_nodes(&self) -> Result<()> {
        self.roster().retire_drained_nodes()
    }

    #[deprecated = "use store.migrator().drain_targets(..)"]
    pub fn drain_targets(&self, pack: &Pack) -> Option<Vec<(NodeIndex, NodeId)>> {
        self.migrator().drain_targets(pack)
    }

    #[deprecated = "use store.migrator().rewrite_shards(..)"]
    pub fn rewrite_shards(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        fill: impl FnMut(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        self.migrator().rewrite_shards(pack, targets, fill)
    }

    #[deprecated = "use store.migrator().migrate_shards(..)"]
    pub fn migrate_shards(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
    ) -> Result<NodeSet> {
        self.migrator().migrate_shards(pack, targets)
    }

    #[deprecated = "use store.switchover().switch_over(..)"]
    pub fn switch_over(&self, transfer: &NodeTransfer) -> Result<bool> {
        self.switchover().switch_over(transfer)
    }

    #[deprecated = "use store.rollback().choose_own_state(..)"]
    pub fn choose_own_state(&self, node: NodeId, accepts_loss: bool) -> Result<()> {
        self.rollback().choose_own_state(node, accepts_loss)
    }

    #[deprecated = "use store.passphrase().set_passphrase(..)"]
    pub fn set_passphrase(&self, old: &Passphrase, new: &Passphrase) -> Result<Nodes> {
        self.passphrase().set_passphrase(old, new)
    }
}
