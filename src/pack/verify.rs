//! Checks what the disks hold against what was written.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;

use super::codeword::Codeword;
use super::diagnosis::{ALTERED, MISRECORDED, codeword_of};
use super::pack::{Pack, Segment};
use super::read::ReadOptions;
use super::{Finding, PackStore, ShardSource};
use crate::cluster::NodeSessions;
use crate::code::NodeSet;
use crate::crypto::TagVerifier;
use crate::error::{Error, Result, sift};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::stripe::Stripe;
use crate::memory::Lease;
use crate::node::backend::NodeBackend;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::member::is_unanswered;
use crate::node::names::pack_path;
use crate::node::shard::Shard;

/// Segments that are being read while one is checked, so that no disk waits, if there is memory for them.
const WINDOW: usize = 4;

#[derive(Default)]
pub(crate) struct VerifyReport {
    /// One for each file at most.
    pub findings: Vec<Finding>,
    /// The nodes among them that gave no answer, so that nothing is known of their files.
    pub unresponsive: Nodes,
    /// What is wrong with shards that match their checksums, if no file can be blamed for it.
    pub inconsistency: Option<&'static str>,
    pub read_bytes: u64,
}

impl VerifyReport {
    fn blame(&mut self, pack: &Pack, node: NodeId, fault: String) {
        if self.findings.iter().all(|found| found.node != node) {
            self.findings.push(Finding { node, file: pack_path(pack.info().name), fault });
        }
    }
}

struct Inspection {
    segment: Segment,
    stripe: Stripe,
    sessions: NodeSessions,
    reads: Vec<(ShardSource, JobHandle<Shard>)>,
    lease: Lease,
}

impl PackStore {
    /// Reads every file of these packs that can be reached, but for those on the `spared` nodes, and
    /// updates what is known of them.
    pub fn verify(
        &self,
        packs: Vec<Arc<Pack>>,
        spared: Nodes,
    ) -> impl Iterator<Item = Result<(Arc<Pack>, VerifyReport)>> {
        let segments =
            packs.into_iter().filter(|pack| !pack.is_retired()).flat_map(|it| it.segments());
        let (mut segments, mut window) = (segments.peekable(), VecDeque::new());
        std::iter::from_fn(move || {
            let (mut verdict, mut first, mut sound) =
                (VerifyReport::default(), None, NodeSet::EMPTY);
            let mut checker = None;
            loop {
                while window.len() < WINDOW
                    && let Some(next) = segments.peek()
                {
                    let lease = match window.is_empty().then(|| self.lease_for(next)) {
                        Some(Err(error)) => return Some(Err(error)),
                        Some(Ok(lease)) => Some(lease),
                        None => self.memory.lease_for_working_ahead(next.verifying_bytes()),
                    };
                    let Some(lease) = lease else { break };
                    window.push_back(self.start_inspection(segments.next()?, spared, lease));
                }
                let Inspection { lease: _lease, segment, stripe, sessions, reads } =
                    window.pop_front()?;
                let (stripe, sessions) = first.get_or_insert((stripe, sessions));
                let shards = match self.collect_shards(&segment, reads, &mut verdict) {
                    Ok(shards) => shards,
                    Err(error) => return Some(Err(error)),
                };
                let checker = checker.get_or_insert_with(|| {
                    self.key_of(&segment.pack)
                        .map(|key| TagVerifier::new(key, segment.pack.info().len as usize))
                });
                if let Err(error) = self.compare_shards(&segment, &shards, checker, &mut verdict) {
                    return Some(Err(error));
                }
                let read: NodeSet = shards.iter().map(|it| it.header.id.position).collect();
                sound = if segment.index == 0 { read } else { sound & read };
                if segment.info.is_last {
                    self.note_intact(&segment.pack, stripe, sound, sessions);
                    if segment.pack.is_retired() {
                        verdict = VerifyReport {
                            read_bytes: verdict.read_bytes,
                            ..VerifyReport::default()
                        };
                    }
                    return Some(Ok((segment.pack, verdict)));
                }
            }
        })
    }

    /// Tests shards that match their checksums against each other, and against their tags.
    fn compare_shards(
        &self,
        segment: &Segment,
        shards: &[Shard],
        checker: &mut Option<TagVerifier>,
        verdict: &mut VerifyReport,
    ) -> Result<()> {
        let codeword = codeword_of(segment, shards);
        let is_authentic = checker.as_mut().is_none_or(|it| passes(segment, &codeword, it));
        // With no spare check, the digests of the absent shards are still witnesses.
        if is_authentic
            && segment.inconsistency().is_none()
            && codeword.spare_checks() != Some(0)
            && codeword.is_consistent()
        {
            return Ok(());
        }
        let pack = &segment.pack;
        if !is_authentic {
            pack.note_altered();
        }
        self.diagnose(segment, shards, &ReadOptions::with_lease())?;
        let found = segment.inconsistency().unwrap_or_default();
        for position in (found.wrong & codeword.positions()).iter() {
            let fault = if found.misrecorded.contains(position) { MISRECORDED } else { ALTERED };
            verdict.blame(pack, pack.stripe().node(position), fault.into());
        }
        if found.dispute.is_some() {
            verdict.inconsistency = Some(match checker {
                Some(_) => "has been altered, on too many nodes",
                None => {
                    "fails its parity equations, and too few shards are spare to tell which is wrong"
                }
            });
        }
        Ok(())
    }

    fn start_inspection(&self, segment: Segment, spared: Nodes, lease: Lease) -> Inspection {
        let stripe = segment.pack.stripe();
        let sessions = self.members.sessions(stripe.nodes());
        let start = |position| {
            let source @ ShardSource { id, .. } = self.shard_source(&segment, position);
            let inspect = move |vault: &dyn NodeBackend| Shard::inspect(vault, id);
            (
                source,
                self.run_timed(id.node, IoPriority::Background, id.segment.file_bytes(), inspect),
            )
        };
        let reads = stripe.on(self.members.readable() - spared).iter().map(start).collect();
        Inspection { segment, stripe, sessions, reads, lease }
    }

    fn collect_shards(
        &self,
        Segment { pack, info, .. }: &Segment,
        reads: Vec<(ShardSource, JobHandle<Shard>)>,
        verdict: &mut VerifyReport,
    ) -> Result<Vec<Shard>> {
        let mut shards = Vec::new();
        for (source, task) in reads {
            let (node, position) = (source.id.node, source.id.position);
            match sift(task.wait()).map_err(Error::Short)? {
                Ok(shard) => {
                    verdict.read_bytes += info.file_bytes();
                    shards.push(shard);
                }
                // It was verified on its way to another node.
                Err(_) if pack.stripe().node(position) != node => {}
                Err(error) => {
                    self.note_read_failure(pack, &source, &error);
                    verdict.unresponsive |= Nodes::single(node).filter(|_| is_unanswered(&error));
                    let fault = match error.kind() {
                        ErrorKind::NotFound => "it is missing".into(),
                        ErrorKind::UnexpectedEof => "it is cut short".into(),
                        _ => error.to_string(),
                    };
                    verdict.blame(pack, node, fault);
                }
            }
        }
        Ok(shards)
    }
}

/// Whether the blocks that these shards complete pass their tags.
fn passes(segment: &Segment, codeword: &Codeword, checker: &mut TagVerifier) -> bool {
    let start = segment.index * segment.pack.info().segment_bytes();
    let data = segment.used_positions().iter().filter_map(|at| Some((at, codeword.get(at)?)));
    data.fold(true, |all, (at, bytes)| checker.verify(start + at.get() * bytes.len(), bytes) & all)
}
