//! Checks what the nodes hold against what was written: every checksum, the parity equations, and
//! with the key, the tags. What it finds is recorded in the table, so that repair can act on it.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;

use super::content::{ContentStream, ContentVisitor};
use crate::cluster::{Membership, NodeSessions};
use crate::code::NodeSet;
use crate::config::pack::VERIFY_WINDOW_SEGMENTS;
use crate::crypto::TagVerifier;
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::stripe::Stripe;
use crate::memory::{Lease, MemoryBudget};
use crate::node::backend::NodeBackend;
use crate::node::io::errors::is_unanswered;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::names::pack_path;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::codeword::{Codeword, by_position};
use crate::pack::damage::{ALTERED, Examiner, MISRECORDED};
use crate::pack::fold::SpanFold;
use crate::pack::options::ReadOptions;
use crate::pack::read::Authenticator;
use crate::pack::shard::ShardIo;
use crate::pack::table::{Pack, PackHealth, Segment, ShardSource};

/// Something that is wrong with one file of one node.
pub(crate) struct Finding {
    pub node: NodeId,
    /// The file's path within the node.
    pub file: String,
    pub fault: String,
}

/// The result of verifying one pack.
#[derive(Default)]
pub(crate) struct VerifyReport {
    /// There is at most one finding for each file.
    pub findings: Vec<Finding>,
    /// The nodes among the findings that gave no answer, so that nothing is known about their
    /// files.
    pub unresponsive: Nodes,
    /// Describes a dispute, for which no file can be blamed.
    pub inconsistency: Option<&'static str>,
    pub read_bytes: u64,
}

impl VerifyReport {
    fn add_finding(&mut self, pack: &Pack, node: NodeId, fault: String) {
        if self.findings.iter().all(|found| found.node != node) {
            self.findings.push(Finding { node, file: pack_path(pack.info().name), fault });
        }
    }

    /// Adds what is known against a span, of which the positions `read` have been compared.
    fn add_inconsistency(&mut self, segment: &Segment, read: NodeSet, dispute: &'static str) {
        let (pack, found) = (&segment.pack, segment.inconsistency().unwrap_or_default());
        for position in (found.wrong & read).iter() {
            let fault = if found.misrecorded.contains(position) { MISRECORDED } else { ALTERED };
            self.add_finding(pack, pack.stripe().node(position), fault.into());
        }
        if found.dispute.is_some() {
            self.inconsistency = Some(dispute);
        }
    }
}

/// Whether shards that match their checksums have to be diagnosed. With exactly k of them there is
/// no spare check, but a diagnosis can still test the recorded digests of the absent ones.
fn is_in_doubt(segment: &Segment, codeword: &Codeword) -> bool {
    segment.inconsistency().is_some()
        || codeword.spare_checks() == Some(0)
        || !codeword.is_consistent()
}

/// Describes a dispute in a pack whose tags have or have not been checked.
fn describe_dispute(has_tags: bool) -> &'static str {
    match has_tags {
        true => "has been altered, on too many nodes",
        false => "fails its parity equations, and too few shards are spare to tell which is wrong",
    }
}

/// The reads of all shards of one segment, which have been started.
struct SegmentReads {
    segment: Segment,
    /// The pack's stripe, and the sessions of its nodes, when the reads began.
    stripe: Stripe,
    sessions: NodeSessions,
    reads: Vec<(ShardSource, JobHandle<Shard>)>,
    lease: Lease,
}

/// The segments that one call of [`Verifier::verify`] still has to check.
struct VerifyQueue<I: Iterator<Item = Segment>> {
    started: VecDeque<SegmentReads>,
    /// The segments that come before those of `waiting`.
    next: VecDeque<Segment>,
    waiting: I,
    skipped_nodes: Nodes,
    priority: IoPriority,
}

fn queue_of(
    packs: impl IntoIterator<Item = Arc<Pack>>,
    skipped_nodes: Nodes,
    priority: IoPriority,
) -> VerifyQueue<impl Iterator<Item = Segment>> {
    let segments = packs.into_iter().filter(|pack| !pack.is_retired()).flat_map(|it| it.segments());
    let (started, next) = Default::default();
    VerifyQueue { started, next, waiting: segments, skipped_nodes, priority }
}

/// Verifies whole packs, and examines single segments for repair.
pub(crate) struct Verifier {
    members: Arc<Membership>,
    memory: Arc<MemoryBudget>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    examiner: Arc<Examiner>,
    authenticator: Arc<Authenticator>,
}

impl Verifier {
    pub(in crate::pack) fn new(
        members: &Arc<Membership>,
        memory: &Arc<MemoryBudget>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        examiner: &Arc<Examiner>,
        authenticator: &Arc<Authenticator>,
    ) -> Arc<Self> {
        Arc::new(Self {
            members: members.clone(),
            memory: memory.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            examiner: examiner.clone(),
            authenticator: authenticator.clone(),
        })
    }

    /// Reads every reachable file of these packs, except on the `skipped_nodes`, and updates what
    /// is known about the files. It works as the iterator is advanced, and passes over packs that
    /// have been retired.
    pub fn verify(
        &self,
        packs: impl IntoIterator<Item = Arc<Pack>>,
        skipped_nodes: Nodes,
    ) -> impl Iterator<Item = Result<(Arc<Pack>, VerifyReport)>> {
        let mut queue = queue_of(packs, skipped_nodes, IoPriority::Background);
        std::iter::from_fn(move || self.verify_next_pack(&mut queue, None).transpose())
    }

    /// Verifies data packs for a user who is waiting, and shows `visit` their content as it is read.
    pub fn read_back(
        &self,
        packs: Vec<Arc<Pack>>,
        visit: &mut ContentVisitor,
    ) -> Result<Vec<(Arc<Pack>, VerifyReport)>> {
        let mut queue = queue_of(packs, Nodes::default(), IoPriority::ReadAhead);
        std::iter::from_fn(|| self.verify_next_pack(&mut queue, Some(visit)).transpose()).collect()
    }

    fn verify_next_pack(
        &self,
        queue: &mut VerifyQueue<impl Iterator<Item = Segment>>,
        mut visit: Option<&mut ContentVisitor>,
    ) -> Result<Option<(Arc<Pack>, VerifyReport)>> {
        let (mut report, mut intact) = (VerifyReport::default(), NodeSet::EMPTY);
        // These are set at the pack's first segment.
        let (mut at_start, mut tag_verifier, mut content) = (None, None, None);
        // The fold of the current span, and whether its data has been authentic so far.
        let mut span = None;
        loop {
            self.start_reads(queue)?;
            let Some(SegmentReads { lease, segment, stripe, sessions, reads }) =
                queue.started.pop_front()
            else {
                return Ok(None);
            };
            let pack = &segment.pack;
            let (stripe, sessions) = at_start.get_or_insert((stripe, sessions));
            let shards = self.collect_shards(&segment, reads, &mut report)?;
            let tag_verifier = tag_verifier.get_or_insert_with(|| {
                let key = self.authenticator.pack_key(pack)?;
                Some(TagVerifier::new(key, pack.info().len as usize))
            });
            let is_authentic =
                tag_verifier.as_mut().is_none_or(|it| verify_tags(&segment, &shards, it));
            let dispute = describe_dispute(tag_verifier.is_some());
            if !is_authentic {
                pack.note_silent_corruption();
            }
            if segment.info.span.is_alone() {
                if !is_authentic || is_in_doubt(&segment, &Codeword::from_shards(&segment, &shards))
                {
                    self.diagnose(&segment, &shards, &ReadOptions::with_lease())?;
                    report.add_inconsistency(
                        &segment,
                        by_position(&shards).into_keys().collect(),
                        dispute,
                    );
                }
            } else {
                let (fold, is_span_authentic) =
                    span.get_or_insert_with(|| (SpanFold::new(&segment), true));
                fold.add(&segment, &shards);
                *is_span_authentic &= is_authentic;
            }
            if let Some(visit) = &mut visit {
                let begin = || ContentStream::new(self.authenticator.pack_key(pack));
                content.get_or_insert_with(begin).push(&segment, &shards, visit);
            }
            let read: NodeSet = shards.iter().map(|it| it.header.id.position).collect();
            intact = if segment.index == 0 { read } else { intact & read };
            if let Some((fold, is_authentic)) = span.take_if(|_| segment.info.span.is_last())
                && let folded = fold.finish()
                && (!is_authentic || is_in_doubt(&segment, &folded))
            {
                // An examination takes a larger lease, and a job may have only one.
                drop((shards, lease));
                queue.started.drain(..).rev().for_each(|it| queue.next.push_front(it.segment));
                self.examine_span(&segment, &ReadMeter::default())?;
                // A block that has failed its tag may have begun in the span before.
                let is_unexplained = !folded.is_consistent() && segment.inconsistency().is_none()
                    || !is_authentic && pack.inconsistencies().is_empty();
                if is_unexplained {
                    report.inconsistency = Some(dispute);
                }
                report.add_inconsistency(&segment, folded.positions(), dispute);
            }
            if segment.info.is_last {
                self.health.note_intact(pack, stripe, intact, sessions);
                // The files of a retired pack may have been deleted during the reads.
                if pack.is_retired() {
                    report =
                        VerifyReport { read_bytes: report.read_bytes, ..VerifyReport::default() };
                }
                return Ok(Some((segment.pack, report)));
            }
        }
    }

    /// Starts reading further segments. It waits for the memory for one segment, and starts more
    /// only if memory is free.
    fn start_reads(&self, queue: &mut VerifyQueue<impl Iterator<Item = Segment>>) -> Result<()> {
        while queue.started.len() < VERIFY_WINDOW_SEGMENTS
            && let Some(next) = queue.next.pop_front().or_else(|| queue.waiting.next())
        {
            let (working, bytes) = (self.memory.working(), next.verifying_bytes());
            queue.next.push_front(next);
            let lease = match queue.started.is_empty() {
                true => Some(working.lease_for_maintenance(bytes)?),
                false => working.lease_for_working_ahead(bytes),
            };
            let Some(lease) = lease else { break };
            let start = |it| self.start_segment(it, queue.skipped_nodes, queue.priority, lease);
            let started = queue.next.pop_front().map(start);
            queue.started.extend(started);
        }
        Ok(())
    }

    fn start_segment(
        &self,
        segment: Segment,
        skipped_nodes: Nodes,
        priority: IoPriority,
        lease: Lease,
    ) -> SegmentReads {
        let stripe = segment.pack.stripe();
        let sessions = self.members.sessions(stripe.nodes());
        let start = |position| {
            let source @ ShardSource { id, .. } = self.health.shard_source(&segment, position);
            let inspect = move |backend: &dyn NodeBackend| Shard::inspect(backend, id);
            (source, self.shard_io.run_timed(id.node, priority, id.segment.file_bytes(), inspect))
        };
        let reads = stripe.on(self.members.readable() - skipped_nodes).iter().map(start).collect();
        SegmentReads { segment, stripe, sessions, reads, lease }
    }

    /// Waits for a segment's reads. Returns the shards that match their checksums, and reports the
    /// others.
    fn collect_shards(
        &self,
        Segment { pack, info, .. }: &Segment,
        reads: Vec<(ShardSource, JobHandle<Shard>)>,
        report: &mut VerifyReport,
    ) -> Result<Vec<Shard>> {
        let mut shards = Vec::new();
        for (source, job) in reads {
            let (node, position) = (source.id.node, source.id.position);
            match separate_shortage(job.wait()).map_err(Error::Short)? {
                Ok(shard) => {
                    report.read_bytes += info.file_bytes();
                    shards.push(shard);
                }
                // The file has migrated meanwhile, and was verified on its way to the other node.
                Err(_) if pack.stripe().node(position) != node => {}
                Err(error) => {
                    self.health.note_read_failure(pack, &source, &error);
                    if is_unanswered(&error) {
                        report.unresponsive.insert(node);
                    }
                    let fault = match error.kind() {
                        ErrorKind::NotFound => "it is missing".into(),
                        ErrorKind::UnexpectedEof => "it is cut short".into(),
                        _ => error.to_string(),
                    };
                    report.add_finding(pack, node, fault);
                }
            }
        }
        Ok(shards)
    }

    /// Calls [`Examiner::diagnose`], with the tags as evidence where the volume has them.
    pub(super) fn diagnose(
        &self,
        segment: &Segment,
        shards: &[Shard],
        options: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        self.examiner.diagnose(segment, shards, &*self.authenticator, options)
    }

    /// Reads and compares all of a segment's shards, and records which are wrong. Returns the right
    /// shards at `wanted`, as far as they can be told and the pack's record vouches for them. The
    /// caller holds a lease of memory for all the shards.
    pub fn examine(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        options: &ReadOptions,
    ) -> Result<Vec<Shard>> {
        self.examiner.examine(segment, wanted, &*self.authenticator, options)
    }

    /// Waits for the memory to examine a segment's span, and records which shards are wrong. The
    /// caller holds no lease.
    pub fn examine_span(&self, segment: &Segment, meter: &ReadMeter) -> Result<()> {
        let _lease = self.examiner.lease_for(segment)?;
        let options = ReadOptions { meter: meter.clone(), ..ReadOptions::with_lease() };
        self.examine(segment, NodeSet::EMPTY, &options).map(drop)
    }

    /// Calls [`Examiner::fold_span`].
    pub(super) fn fold_span(
        &self,
        segment: &Segment,
        positions: NodeSet,
        options: &ReadOptions,
    ) -> Result<Codeword> {
        self.examiner.fold_span(segment, positions, options)
    }

    /// Examines each disputed segment of a pack again, if a shard has become available that was not
    /// compared.
    pub fn reopen_disputes(&self, pack: &Arc<Pack>) -> Result<()> {
        for segment in pack.segments().filter(|it| it.info.span.is_last()) {
            let dispute = segment.inconsistency().and_then(|it| it.dispute);
            if dispute.is_some_and(|it| !(self.health.intact_positions(pack) - it.among).is_empty())
            {
                self.examine_span(&segment, &ReadMeter::default())?;
            }
        }
        Ok(())
    }
}

/// Feeds a segment's data shards to `tags`. Returns whether all blocks that they complete are
/// authentic. It goes on after a failure, since `tags` carries a partial block over to the next
/// segment.
fn verify_tags(segment: &Segment, shards: &[Shard], tags: &mut TagVerifier) -> bool {
    let shards = by_position(shards);
    let start = segment.index * segment.pack.info().segment_bytes();
    let data = segment.used_positions().iter().filter_map(|at| Some((at, shards.get(&at)?)));
    data.fold(true, |all, (at, bytes)| tags.verify(start + at.get() * bytes.len(), bytes) & all)
}
