//! Deprecated forwarding methods, for callers that do not use the parts of [`PackStore`] yet.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::codeword::Codeword;
use super::damage::KnownDamage;
use super::inventory::{OrphanFile, OrphanList, ScanResult};
use super::options::ReadOptions;
use super::read::{PendingRead, PendingStoredRead};
use super::shard::RepairFetcher;
use super::store::PackStore;
use super::table::{NodeTotals, Pack, PackClass, Segment, ShardSource};
use super::transfer::NodeTransfer;
use super::verify::{CrossCheck, VerifyReport};
use super::write::{SealAttempt, StripeWriter};
use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::encryption::SaltOrHash;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackAddress, PackId, PackName, PackRecord};
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::shard::{ReadMeter, Shard};

#[allow(dead_code)]
impl PackStore {
    #[deprecated = "use packs.inventory().unlisted_nodes(..)"]
    pub fn unlisted_nodes(&self) -> Nodes {
        self.inventory().unlisted_nodes()
    }

    #[deprecated = "use packs.inventory().request_rescan(..)"]
    pub fn request_rescan(&self, nodes: Nodes) {
        self.inventory().request_rescan(nodes)
    }

    #[deprecated = "use packs.inventory().nodes_to_rescan(..)"]
    pub fn nodes_to_rescan(&self) -> Nodes {
        self.inventory().nodes_to_rescan()
    }

    #[deprecated = "use packs.inventory().note_leftovers(..)"]
    pub fn note_leftovers(&self, nodes: Nodes) {
        self.inventory().note_leftovers(nodes)
    }

    #[deprecated = "use packs.inventory().nodes_with_leftovers(..)"]
    pub fn nodes_with_leftovers(&self) -> Nodes {
        self.inventory().nodes_with_leftovers()
    }

    #[deprecated = "use packs.lister().list_holders(..)"]
    pub fn list_holders(&self) -> Vec<(Arc<Pack>, Nodes)> {
        self.lister().list_holders()
    }

    #[deprecated = "use packs.lister().scan(..)"]
    pub fn scan(
        &self,
        nodes: Nodes,
        durable: Option<u64>,
        is_garbage: impl Fn(&PackName) -> bool,
        go_on: impl Fn() -> bool,
    ) -> ScanResult {
        self.lister().scan(nodes, durable, is_garbage, go_on)
    }

    #[deprecated = "use packs.authenticator().is_authentic(..)"]
    pub fn is_authentic(
        &self,
        segment: &Segment,
        codeword: &Codeword,
        manner: &ReadOptions,
    ) -> Result<bool> {
        self.authenticator().is_authentic(segment, codeword, manner)
    }

    #[deprecated = "use packs.authenticator().have_valid_tags(..)"]
    pub fn have_valid_tags(
        &self,
        segment: &Segment,
        shards: &[Shard],
        manner: &ReadOptions,
    ) -> Result<bool> {
        self.authenticator().have_valid_tags(segment, shards, manner)
    }

    #[deprecated = "use packs.authenticator().untagged_positions(..)"]
    pub fn untagged_positions(
        &self,
        pack: &Arc<Pack>,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> NodeSet {
        self.authenticator().untagged_positions(pack, positions, meter)
    }

    #[deprecated = "use packs.reader().begin_read(..)"]
    pub fn begin_read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<PendingRead> {
        self.reader().begin_read(pack, offset, len, manner)
    }

    #[deprecated = "use packs.reader().end_read(..)"]
    pub fn end_read(&self, read: PendingRead, manner: &ReadOptions) -> Result<Bytes> {
        self.reader().end_read(read, manner)
    }

    #[deprecated = "use packs.reader().read(..)"]
    pub fn read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        self.reader().read(pack, offset, len, manner)
    }

    #[deprecated = "use packs.reader().read_authentic(..)"]
    pub fn read_authentic(
        &self,
        pack: &Arc<Pack>,
        stored: Range<usize>,
        accept: impl Fn(&mut [u8]) -> bool,
    ) -> Result<Vec<u8>> {
        self.reader().read_authentic(pack, stored, accept)
    }

    #[deprecated = "use packs.damage().waive_disputes(..)"]
    pub fn waive_disputes(&self, pack: &Pack) {
        self.damage().waive_disputes(pack)
    }

    #[deprecated = "use packs.active_transfer().set_transfer(..)"]
    pub fn set_transfer(&self, transfer: Option<Arc<NodeTransfer>>) {
        self.active_transfer().set_transfer(transfer)
    }

    #[deprecated = "use packs.active_transfer().end_transfer_with(..)"]
    pub fn end_transfer_with(&self, switch: impl FnOnce() -> Result<bool>) -> Result<bool> {
        self.active_transfer().end_transfer_with(switch)
    }

    #[deprecated = "use packs.copier().copy_into(..)"]
    pub fn copy_into(
        &self,
        writer: &mut StripeWriter,
        pack: &Arc<Pack>,
        sources: &[(NodeIndex, NodeId)],
    ) -> Result<()> {
        self.copier().copy_into(writer, pack, sources)
    }

    #[deprecated = "use packs.copier().identify_misplaced(..)"]
    pub fn identify_misplaced(&self, pack: &Arc<Pack>, node: NodeId) -> Option<NodeIndex> {
        self.copier().identify_misplaced(pack, node)
    }

    #[deprecated = "use packs.copier().copy_file(..)"]
    pub fn copy_file(&self, transfer: &NodeTransfer, pack: &Arc<Pack>) -> Result<bool> {
        self.copier().copy_file(transfer, pack)
    }

    #[deprecated = "use packs.damage().take_invalidated(..)"]
    pub fn take_invalidated(&self) -> BTreeSet<PackId> {
        self.damage().take_invalidated()
    }

    #[deprecated = "use packs.verifier().examine(..)"]
    pub fn examine(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        manner: &ReadOptions,
    ) -> Result<Vec<Shard>> {
        self.verifier().examine(segment, wanted, manner)
    }

    #[deprecated = "use packs.verifier().reopen_disputes(..)"]
    pub fn reopen_disputes(&self, pack: &Arc<Pack>) -> Result<()> {
        self.verifier().reopen_disputes(pack)
    }

    #[deprecated = "use packs.cross_checker().read_metadata_cross_checked(..)"]
    pub fn read_metadata_cross_checked(&self, pack: &Arc<Pack>) -> Result<Option<Vec<Bytes>>> {
        self.cross_checker().read_metadata_cross_checked(pack)
    }

    #[deprecated = "use packs.table().damaged_packs(..)"]
    pub fn damaged_packs(&self) -> Vec<Arc<Pack>> {
        self.table().damaged_packs()
    }

    #[deprecated = "use packs.damage().known_damage(..)"]
    pub fn known_damage(&self) -> KnownDamage {
        self.damage().known_damage()
    }

    #[deprecated = "use packs.damage().load_known_damage(..)"]
    pub fn load_known_damage(&self, known: KnownDamage) {
        self.damage().load_known_damage(known)
    }

    #[deprecated = "use packs.damage().load_inconsistencies(..)"]
    pub fn load_inconsistencies(&self, known: &KnownDamage) {
        self.damage().load_inconsistencies(known)
    }

    #[deprecated = "use packs.damage().has_unstored_damage(..)"]
    pub fn has_unstored_damage(&self) -> bool {
        self.damage().has_unstored_damage()
    }

    #[deprecated = "use packs.damage().note_damage_stored(..)"]
    pub fn note_damage_stored(&self, known: KnownDamage) {
        self.damage().note_damage_stored(known)
    }

    #[deprecated = "use packs.damage().has_forgotten_damage(..)"]
    pub fn has_forgotten_damage(&self) -> bool {
        self.damage().has_forgotten_damage()
    }

    #[deprecated = "use packs.damage().note_all_scrubbed(..)"]
    pub fn note_all_scrubbed(&self) {
        self.damage().note_all_scrubbed()
    }

    #[cfg(test)]
    #[deprecated = "use packs.prefetcher().cached_shards(..)"]
    pub fn cached_shards(&self) -> usize {
        self.prefetcher().cached_shards()
    }

    #[deprecated = "use packs.table().recount_largest_job(..)"]
    pub fn recount_largest_job(&self) {
        self.table().recount_largest_job()
    }

    #[deprecated = "use packs.table().insert_recovered_if_it_fits(..)"]
    pub fn insert_recovered_if_it_fits(&self, record: PackRecord, holders: Nodes) {
        self.table().insert_recovered_if_it_fits(record, holders)
    }

    #[deprecated = "use packs.table().update_memory_usage(..)"]
    pub fn update_memory_usage(&self) {
        self.table().update_memory_usage()
    }

    #[deprecated = "use packs.writer().files_at_once(..)"]
    pub fn files_at_once(&self, pack: &Pack, targets: &[(NodeIndex, NodeId)]) -> usize {
        self.writer().files_at_once(pack, targets)
    }

    #[deprecated = "use packs.prefetcher().set_write_buffer_bytes(..)"]
    pub fn set_write_buffer_bytes(&self, bytes: usize) {
        self.prefetcher().set_write_buffer_bytes(bytes)
    }

    #[deprecated = "use packs.prefetcher().write_buffer_limit(..)"]
    pub fn write_buffer_limit(&self) -> u64 {
        self.prefetcher().write_buffer_limit()
    }

    #[deprecated = "use packs.table().insert_recovered(..)"]
    pub fn insert_recovered(&self, record: PackRecord, holders: Nodes) -> Arc<Pack> {
        self.table().insert_recovered(record, holders)
    }

    #[deprecated = "use packs.table().remove(..)"]
    pub fn remove(&self, id: PackId) {
        self.table().remove(id)
    }

    #[deprecated = "use packs.table().get(..)"]
    pub fn get(&self, id: PackId) -> Option<Arc<Pack>> {
        self.table().get(id)
    }

    #[deprecated = "use packs.table().all(..)"]
    pub fn all(&self) -> Vec<Arc<Pack>> {
        self.table().all()
    }

    #[deprecated = "use packs.table().list_from(..)"]
    pub fn list_from(&self, first: PackId, count: usize) -> Vec<Arc<Pack>> {
        self.table().list_from(first, count)
    }

    #[deprecated = "use packs.table().of_classes(..)"]
    pub fn of_classes(&self, test: impl Fn(&PackClass) -> bool) -> Vec<Arc<Pack>> {
        self.table().of_classes(test)
    }

    #[deprecated = "use packs.table().class_counts(..)"]
    pub fn class_counts(&self) -> Vec<(PackClass, u64)> {
        self.table().class_counts()
    }

    #[deprecated = "use packs.table().counts(..)"]
    pub fn counts(&self) -> (usize, u64) {
        self.table().counts()
    }

    #[deprecated = "use packs.table().node_totals(..)"]
    pub fn node_totals(&self, node: NodeId) -> NodeTotals {
        self.table().node_totals(node)
    }

    #[deprecated = "use packs.health().shard_source(..)"]
    pub fn shard_source(&self, segment: &Segment, position: NodeIndex) -> ShardSource {
        self.health().shard_source(segment, position)
    }

    #[deprecated = "use packs.shard_io().load_shard_file(..)"]
    pub fn load_shard_file(
        &self,
        id: ShardId,
        lane: IoPriority,
        meter: &ReadMeter,
    ) -> JobHandle<Shard> {
        self.shard_io().load_shard_file(id, lane, meter)
    }

    #[deprecated = "use packs.health().intact_positions(..)"]
    pub fn intact_positions(&self, pack: &Pack) -> NodeSet {
        self.health().intact_positions(pack)
    }

    #[deprecated = "use packs.health().present_positions(..)"]
    pub fn present_positions(&self, pack: &Pack) -> NodeSet {
        self.health().present_positions(pack)
    }

    #[deprecated = "use packs.health().reachable_positions(..)"]
    pub fn reachable_positions(&self, pack: &Pack) -> NodeSet {
        self.health().reachable_positions(pack)
    }

    #[deprecated = "use packs.health().margin(..)"]
    pub fn margin(&self, pack: &Pack) -> i64 {
        self.health().margin(pack)
    }

    #[deprecated = "use packs.health().may_have_data_loss(..)"]
    pub fn may_have_data_loss(&self, pack: &Pack) -> bool {
        self.health().may_have_data_loss(pack)
    }

    #[deprecated = "use packs.health().note_read_failure(..)"]
    pub fn note_read_failure(&self, pack: &Pack, source: &ShardSource, error: &io::Error) {
        self.health().note_read_failure(pack, source, error)
    }

    #[deprecated = "use packs.latency().slow_nodes(..)"]
    pub fn slow_nodes(&self) -> Nodes {
        self.latency().slow_nodes()
    }

    #[deprecated = "use packs.latency().forget_latency(..)"]
    pub fn forget_latency(&self, node: NodeId) {
        self.latency().forget_latency(node)
    }

    #[deprecated = "use packs.stored_reader().begin_stored(..)"]
    pub fn begin_stored(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<PendingStoredRead> {
        self.stored_reader().begin_stored(pack, offset, len, manner)
    }

    #[deprecated = "use packs.stored_reader().end_stored(..)"]
    pub fn end_stored(&self, read: PendingStoredRead, manner: &ReadOptions) -> Result<Bytes> {
        self.stored_reader().end_stored(read, manner)
    }

    #[deprecated = "use packs.stored_reader().read_run(..)"]
    pub fn read_run(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        self.stored_reader().read_run(segment, position, run, manner)
    }

    #[deprecated = "use packs.shard_io().any_header(..)"]
    pub fn any_header(
        &self,
        segment: &Segment,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> Option<ShardHeader> {
        self.shard_io().any_header(segment, positions, meter)
    }

    #[deprecated = "use packs.writer().rewrite_files(..)"]
    pub fn rewrite_files(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        hooks: (impl FnOnce(u64) -> Result<()>, impl FnOnce() -> u64),
        fill: impl FnOnce(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        self.writer().rewrite_files(pack, targets, hooks, fill)
    }

    #[deprecated = "use packs.writer().begin_seal(..)"]
    pub fn begin_seal(
        &self,
        pack: PackId,
        epoch: u64,
        code: CodeKind,
        site: PackPlacement,
        voucher: Option<SaltOrHash>,
    ) -> Result<SealAttempt<'_>> {
        self.writer().begin_seal(pack, epoch, code, site, voucher)
    }

    #[deprecated = "use packs.writer().seal_metadata(..)"]
    pub fn seal_metadata(
        &self,
        id: PackId,
        epoch: u64,
        site: PackPlacement,
        bytes: &[u8],
    ) -> Result<Arc<Pack>> {
        self.writer().seal_metadata(id, epoch, site, bytes)
    }

    #[deprecated = "use packs.space().update_placement(..)"]
    pub fn update_placement(&self) {
        self.space().update_placement()
    }

    #[deprecated = "use packs.space().measure(..)"]
    pub fn measure(&self, nodes: Nodes) {
        self.space().measure(nodes)
    }

    #[deprecated = "use packs.space().can_catch_up(..)"]
    pub fn can_catch_up(&self, node: NodeId) -> bool {
        self.space().can_catch_up(node)
    }

    #[deprecated = "use packs.space().has_space_to_rebuild(..)"]
    pub fn has_space_to_rebuild(&self, node: NodeId, file_bytes: u64) -> bool {
        self.space().has_space_to_rebuild(node, file_bytes)
    }

    #[deprecated = "use packs.space().set_aside_full_nodes(..)"]
    pub fn set_aside_full_nodes(&self) {
        self.space().set_aside_full_nodes()
    }

    #[deprecated = "use packs.prefetcher().release_idle_memory(..)"]
    pub fn release_idle_memory(&self) {
        self.prefetcher().release_idle_memory()
    }

    #[deprecated = "use packs.prefetcher().drop_cache(..)"]
    pub fn drop_cache(&self) {
        self.prefetcher().drop_cache()
    }

    #[deprecated = "use packs.deleter().queue_for_deletion(..)"]
    pub fn queue_for_deletion(&self, ids: &[PackId]) {
        self.deleter().queue_for_deletion(ids)
    }

    #[deprecated = "use packs.deleter().delete_batch(..)"]
    pub fn delete_batch(&self) -> bool {
        self.deleter().delete_batch()
    }

    #[deprecated = "use packs.deleter().delete_queued_metadata(..)"]
    pub fn delete_queued_metadata(&self) {
        self.deleter().delete_queued_metadata()
    }

    #[deprecated = "use packs.deleter().delete_migrated_batch(..)"]
    pub fn delete_migrated_batch(&self, durable: u64) -> bool {
        self.deleter().delete_migrated_batch(durable)
    }

    #[deprecated = "use packs.deleter().migrated_files_to_delete(..)"]
    pub fn migrated_files_to_delete(&self) -> usize {
        self.deleter().migrated_files_to_delete()
    }

    #[deprecated = "use packs.lister().list_orphans(..)"]
    pub fn list_orphans(
        &self,
        id: NodeId,
        wanted: impl Fn(&PackName) -> bool,
        go_on: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        self.lister().list_orphans(id, wanted, go_on)
    }

    #[deprecated = "use packs.copier().copy_orphan(..)"]
    pub fn copy_orphan(&self, transfer: &NodeTransfer, file: OrphanFile) -> Result<bool> {
        self.copier().copy_orphan(transfer, file)
    }

    #[deprecated = "use packs.verifier().verify(..)"]
    pub fn verify(
        &self,
        packs: Vec<Arc<Pack>>,
        spared: Nodes,
    ) -> impl Iterator<Item = Result<(Arc<Pack>, VerifyReport)>> {
        self.verifier().verify(packs, spared)
    }
}

impl<'a> RepairFetcher<'a> {
    #[deprecated = "use RepairFetcher::new(packs.shard_io())"]
    pub fn from_store(packs: &'a PackStore) -> Self {
        Self::new(packs.shard_io())
    }
}

#[deprecated = "use crate::config::pack::KERNEL_READ_AHEAD_BYTES"]
pub(crate) const KERNEL_READ_AHEAD_BYTES: usize = crate::config::pack::KERNEL_READ_AHEAD_BYTES;

impl CrossCheck {
    #[deprecated = "use packs.cross_checker().begin(..)"]
    pub fn new(packs: &PackStore, wanted: impl Iterator<Item = (PackAddress, usize)>) -> Self {
        packs.cross_checker().begin(wanted)
    }

    #[deprecated = "use packs.cross_checker().fill(&mut check, ..)"]
    pub fn fill(
        &mut self,
        packs: &PackStore,
        target: (PackAddress, &mut [u8]),
        options: &ReadOptions,
    ) -> Result<bool> {
        packs.cross_checker().fill(self, target, options)
    }
}
