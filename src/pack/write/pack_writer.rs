//! The entry point for writing: it starts the sealing of a new pack, and rewrites files of a sealed
//! pack, in place of lost ones or on other nodes.

use std::sync::Arc;

use super::rewrite::{ReadBatch, RewriteMemory, RewritePlan};
use super::seal::{PackEncoder, SealAttempt};
use super::span::with_spans;
use super::stripe_writer::StripeWriter;
use super::unencoded::{UnencodedSegment, segment_capacity};
use crate::cluster::placement::PackPlacement;
use crate::cluster::{Cluster, NodeSessions};
use crate::code::{CodeKind, NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::encryption::SaltOrHash;
use crate::format::nodes::NodeId;
use crate::format::pack::{HEADER_BYTES, PackId};
use crate::format::stripe::Stripe;
use crate::memory::MemoryBudget;
use crate::node::io::workers::IoPriority;
use crate::pack::inventory::{DeleteQueue, SpaceTracker};
use crate::pack::table::{Inconsistencies, Pack, PackHealth, PackTable};
use crate::pack::transfer::ActiveTransfer;

/// Writes pack files.
pub(crate) struct PackWriter {
    cluster: Arc<Cluster>,
    memory: Arc<MemoryBudget>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    active_transfer: Arc<ActiveTransfer>,
    delete_queue: Arc<DeleteQueue>,
    space: Arc<SpaceTracker>,
    #[cfg(test)]
    bad_memory: Arc<super::bad_memory::BadMemory>,
}

impl PackWriter {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        memory: &Arc<MemoryBudget>,
        table: &Arc<PackTable>,
        health: &Arc<PackHealth>,
        active_transfer: &Arc<ActiveTransfer>,
        delete_queue: &Arc<DeleteQueue>,
        space: &Arc<SpaceTracker>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            memory: memory.clone(),
            table: table.clone(),
            health: health.clone(),
            active_transfer: active_transfer.clone(),
            delete_queue: delete_queue.clone(),
            space: space.clone(),
            #[cfg(test)]
            bad_memory: Arc::default(),
        })
    }

    #[cfg(test)]
    pub fn bad_memory(&self) -> &Arc<super::bad_memory::BadMemory> {
        &self.bad_memory
    }

    fn stripe_writer(
        &self,
        stripe: Stripe,
        wanted: NodeSet,
        priority: IoPriority,
        max_file_bytes: u64,
    ) -> StripeWriter<'_> {
        StripeWriter::new(
            &self.cluster,
            &self.active_transfer,
            &self.space,
            stripe,
            wanted,
            priority,
            max_file_bytes,
        )
    }

    /// Gives a new pack the spans that suit its code, its nodes and the memory budget.
    pub fn with_spans(&self, pack: PackPlacement, code: CodeKind) -> PackPlacement {
        let is_in_buckets = !pack.stripe.on(self.cluster.members().buckets()).is_empty();
        let shares = self.memory.shares();
        let most = if is_in_buckets { u8::MAX } else { self.cluster.settings().disk_span_segments };
        with_spans(pack, code, &shares, most)
    }

    /// Begins to seal the pack `id`. It fails if the online nodes are no quorum. On an encrypted
    /// volume, `salt_or_hash` is a data pack's salt, or a metadata pack's hash.
    pub fn begin_seal(
        &self,
        id: PackId,
        epoch: u64,
        code: CodeKind,
        placement: PackPlacement,
        salt_or_hash: Option<SaltOrHash>,
    ) -> Result<SealAttempt<'_>> {
        self.cluster.quorum().check_reached(self.cluster.members().online())?;
        let PackPlacement { stripe, geometry, .. } = placement;
        let shard_file_bytes = HEADER_BYTES + segment_capacity(code, &placement) / geometry.data();
        let max_file_bytes = (placement.segments * shard_file_bytes) as u64;
        let writer = self.stripe_writer(stripe, geometry.all(), IoPriority::Write, max_file_bytes);
        let encoder = PackEncoder::new(id, epoch, code, placement, salt_or_hash);
        #[cfg(test)]
        let encoder = encoder.with_bad_memory(&self.bad_memory);
        Ok(SealAttempt::new(writer, encoder, &self.cluster, &self.table, &self.health))
    }

    /// Seals a metadata pack, which has one segment and always uses Reed-Solomon. `bytes` must fit
    /// in it.
    pub fn seal_metadata(
        &self,
        id: PackId,
        epoch: u64,
        placement: PackPlacement,
        bytes: &[u8],
    ) -> Result<Arc<Pack>> {
        let (code, hash) = (CodeKind::Rs, self.cluster.encryption().metadata_hash(bytes));
        let segment = UnencodedSegment::split(code, &placement, vec![bytes]).remove(0);
        loop {
            let mut attempt = self.begin_seal(id, epoch, code, placement, hash)?;
            attempt.push(&segment, true)?;
            if let Some(pack) = attempt.finish(|| {})? {
                return Ok(pack);
            }
        }
    }

    /// How many of `targets` one call of [`Self::rewrite_files`] should take: all, unless memory is
    /// short.
    pub fn files_at_once(&self, pack: &Pack, targets: &[(NodeIndex, NodeId)]) -> usize {
        let limit_bytes = self.memory.working().job_limit_bytes();
        let fits = |files: &usize| self.bytes_for(pack, targets, *files) <= limit_bytes;
        (2..=targets.len()).rev().find(fits).unwrap_or(1)
    }

    /// The least memory with which `targets` will be rewritten.
    pub fn rewriting_bytes(&self, pack: &Pack, targets: &[(NodeIndex, NodeId)]) -> usize {
        self.bytes_for(pack, targets, self.files_at_once(pack, targets))
    }

    /// The most memory that it takes to rewrite any `files` of `targets` at once.
    fn bytes_for(&self, pack: &Pack, targets: &[(NodeIndex, NodeId)], files: usize) -> usize {
        let buckets = self.cluster.members().buckets();
        let in_buckets = targets.iter().filter(|(_, node)| buckets.contains(*node)).count();
        pack.rewriting_bytes(files, in_buckets.min(files))
    }

    /// Writes the file of each position in `targets` to the node that is given with it. That is a
    /// repair if the node has the position already, and otherwise a migration. Returns the
    /// positions that were stored.
    ///
    /// - `fill` appends the verified shards of every segment.
    /// - `make_durable` is called before a migration, with the journal operation that recorded the
    ///   pack's previous one. Until that is durable, a crash would need an old copy which this call
    ///   may overwrite.
    /// - `record_migration` logs the new stripe, and returns that operation's sequence number.
    pub fn rewrite_files(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        (make_durable, record_migration): (impl FnOnce(u64) -> Result<()>, impl FnOnce() -> u64),
        fill: impl FnOnce(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        let mut last_migration = pack.lock_files();
        let before = pack.stripe();
        let mut plan = RewritePlan::new(before, targets, self.cluster.members().roster().members);
        if !plan.migrating.is_empty()
            && let Err(error) = make_durable(*last_migration)
        {
            if plan.in_place.is_empty() {
                return Err(error);
            }
            (plan.stripe, plan.migrating) = (before, NodeSet::EMPTY);
        }
        let wanted = plan.in_place | plan.migrating;
        let buckets = self.cluster.members().buckets();
        let (files, in_buckets) = (wanted.len(), (wanted & plan.stripe.on(buckets)).len());
        let intact = self.health.intact_positions(pack);
        let required_bytes = pack.rewriting_bytes(files, in_buckets);
        let batch = ReadBatch::for_rebuild(
            &self.memory,
            pack,
            (wanted - intact, intact, buckets),
            required_bytes,
        );
        let mut memory = RewriteMemory::lease(&self.memory, pack, (files, in_buckets), batch)?;
        if !(plan.migrating - intact).is_empty() {
            memory = memory.with_bursts(&self.memory, pack, files);
        }
        let mut writer = self
            .stripe_writer(plan.stripe, wanted, IoPriority::Background, pack.file_bytes())
            .with_memory(memory);
        if pack.is_retired() || writer.positions().is_empty() {
            return Ok(NodeSet::EMPTY);
        }

        // A shard that is found wrong after this point may have been copied, and so stays wrong.
        let known_wrong = pack.inconsistencies();
        fill(&mut writer)?;
        writer.assert_holds(pack.info());
        let enter_in_table = |stored, sessions: &_| {
            Ok(self.enter_rewritten(pack, &plan, stored, sessions, &known_wrong))
        };
        let rewritten = writer.publish(|| {}, enter_in_table)?.unwrap_or_default();

        let migrated = rewritten & plan.migrating;
        if !migrated.is_empty() {
            let old_nodes = before.at(migrated);
            assert!(
                (old_nodes & pack.stripe().nodes()).is_empty(),
                "a file that is in use would go"
            );
            *last_migration = record_migration();
            self.delete_queue.push_migrated(*last_migration, pack, old_nodes);
        }
        Ok(rewritten)
    }

    /// Updates the table for the files that a rewrite has `stored`. Returns the positions that now
    /// use them.
    fn enter_rewritten(
        &self,
        pack: &Pack,
        plan: &RewritePlan,
        stored: NodeSet,
        sessions: &NodeSessions,
        known_wrong: &Inconsistencies,
    ) -> NodeSet {
        let (members, nodes) = (self.cluster.members(), plan.stripe.at(stored));
        members.open_shards().close_where(|id, on| id == pack.id() && nodes.contains(on));
        let mut migrated = NodeSet::EMPTY;
        self.table.update(pack, |state| {
            // A node whose removal has begun meanwhile gets no position, since it may count as
            // drained already.
            migrated = stored & plan.migrating & plan.stripe.on(members.roster().members);
            migrated.iter().for_each(|at| state.stripe.assign(at, plan.stripe.node(at)));
            state.mark_intact(migrated);
            state.rewrite_count = state.rewrite_count.wrapping_add(1);
        });
        self.health.note_intact(pack, &plan.stripe, stored, sessions);
        let rewritten = (stored & plan.in_place) | migrated;
        self.table.update_inconsistencies(pack, |all| {
            for (index, now) in all {
                let was_wrong = known_wrong.get(index).map(|it| it.wrong).unwrap_or_default();
                now.wrong -= (rewritten & was_wrong) - now.misrecorded;
            }
        });
        // If the pack was retired meanwhile, its deletion may have missed the new files.
        if pack.is_retired() {
            self.delete_queue.push(pack.info().name, nodes, 0);
        }
        rewritten
    }
}
