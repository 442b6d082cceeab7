//! Checks what the disks hold against what was written.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;

use super::pack::{Pack, Segment};
use super::{Finding, Segments, Source};
use crate::code::{NodeIndex, NodeSet};
use crate::crypto::Checker;
use crate::error::{Error, Result, sift};
use crate::format::nodes::Nodes;
use crate::format::stripe::Stripe;
use crate::node::buffer::{Buffer, Bytes};
use crate::node::files::pack_path;
use crate::node::member::is_unanswered;
use crate::node::shard::Shard;
use crate::node::vault::Vault;
use crate::node::workers::{Lane, Task};
use crate::store::members::Sessions;

/// Segments that are being read while one is checked, so that no disk waits.
const WINDOW: usize = 4;

#[derive(Default)]
pub(crate) struct Verdict {
    /// One for each file at most.
    pub findings: Vec<Finding>,
    /// The nodes among them that gave no answer, so that nothing is known of their files.
    pub silent: Nodes,
    /// What is wrong with shards that match their checksums.
    pub contradiction: Option<&'static str>,
    pub read_bytes: u64,
}

struct Inspection {
    segment: Segment,
    stripe: Stripe,
    sessions: Sessions,
    reads: Vec<(Source, Task<Shard>)>,
}

impl Segments {
    /// Reads every file of these packs that can be reached, but for those on the `spared` nodes, and
    /// updates what is known of them.
    pub fn verify(
        &self,
        packs: Vec<Arc<Pack>>,
        spared: Nodes,
    ) -> impl Iterator<Item = Result<(Arc<Pack>, Verdict)>> {
        let segments =
            packs.into_iter().filter(|pack| !pack.is_retired()).flat_map(|it| it.segments());
        let (mut starts, mut window) =
            (segments.map(move |it| self.start_inspection(it, spared)), VecDeque::new());
        std::iter::from_fn(move || {
            let (mut verdict, mut first, mut sound) = (Verdict::default(), None, NodeSet::EMPTY);
            let mut checker = None;
            loop {
                window.extend(starts.by_ref().take(WINDOW - window.len()));
                let Inspection { segment, stripe, sessions, reads } = window.pop_front()?;
                let (stripe, sessions) = first.get_or_insert((stripe, sessions));
                let shards = match self.collect_shards(&segment, reads, &mut verdict) {
                    Ok(shards) => shards,
                    Err(error) => return Some(Err(error)),
                };
                let checker = checker.get_or_insert_with(|| {
                    self.key_of(&segment.pack)
                        .map(|key| Checker::new(key, segment.pack.info().len as usize))
                });
                if checker.as_mut().is_some_and(|checker| !is_authentic(&segment, &shards, checker))
                {
                    segment.pack.note_altered();
                    verdict.contradiction = Some("has been altered");
                } else if !is_codeword(&segment, &shards) {
                    verdict.contradiction.get_or_insert("fails its parity equations");
                }
                let read: NodeSet = shards.iter().map(|(position, _)| *position).collect();
                sound = if segment.index == 0 { read } else { sound & read };
                if segment.info.is_last {
                    self.note_sound(&segment.pack, stripe, sound, sessions);
                    if segment.pack.is_retired() {
                        verdict = Verdict { read_bytes: verdict.read_bytes, ..Verdict::default() };
                    }
                    return Some(Ok((segment.pack, verdict)));
                }
            }
        })
    }

    fn start_inspection(&self, segment: Segment, spared: Nodes) -> Inspection {
        let stripe = segment.pack.stripe();
        let sessions = self.members.sessions(stripe.nodes());
        let start = |position| {
            let source @ Source { id, .. } = self.source(&segment, position);
            let inspect = move |vault: &dyn Vault| Shard::inspect(vault, id);
            (source, self.run_timed(id.node, Lane::Background, id.segment.file_bytes(), inspect))
        };
        let reads = stripe.on(self.members.readable() - spared).iter().map(start).collect();
        Inspection { segment, stripe, sessions, reads }
    }

    fn collect_shards(
        &self,
        Segment { pack, info, .. }: &Segment,
        reads: Vec<(Source, Task<Shard>)>,
        verdict: &mut Verdict,
    ) -> Result<Vec<(NodeIndex, Bytes)>> {
        let mut shards = Vec::new();
        for (source, task) in reads {
            let (node, position) = (source.id.node, source.id.position);
            match sift(task.wait()).map_err(Error::Short)? {
                Ok(shard) => {
                    verdict.read_bytes += info.file_bytes();
                    shards.push((position, shard.bytes));
                }
                // It was verified on its way to another node.
                Err(_) if pack.stripe().node(position) != node => {}
                Err(error) => {
                    self.shard_failed(pack, &source, &error);
                    verdict.silent |= Nodes::single(node).filter(|_| is_unanswered(&error));
                    let fault = match error.kind() {
                        ErrorKind::NotFound => "it is missing".into(),
                        ErrorKind::UnexpectedEof => "it is cut short".into(),
                        _ => error.to_string(),
                    };
                    if verdict.findings.iter().all(|found| found.node != node) {
                        verdict.findings.push(Finding { node, file: pack_path(info.name), fault });
                    }
                }
            }
        }
        Ok(shards)
    }
}

fn is_authentic(segment: &Segment, shards: &[(NodeIndex, Bytes)], checker: &mut Checker) -> bool {
    let start = segment.index * segment.pack.info().segment_bytes();
    let mut data = shards.iter().filter(|(position, _)| segment.used().contains(*position));
    data.all(|(position, bytes)| checker.passes(start + position.get() * bytes.len(), bytes))
}

/// Whether the shards beyond the first k are what those imply.
fn is_codeword(segment: &Segment, shards: &[(NodeIndex, Bytes)]) -> bool {
    let Some((basis, rest @ [_, ..])) = shards.split_at_checked(segment.info.geometry.data())
    else {
        return true;
    };
    let nodes = |shards: &[(NodeIndex, Bytes)]| shards.iter().map(|(node, _)| *node).collect();
    let code = segment.code();
    let (all, width) = (0..code.sub_chunks(), segment.width());
    let Ok(plan) = code.plan_decode(nodes(rest), all, nodes(basis)) else { return false };
    let packed = plan.fetches().iter().filter_map(|fetch| {
        let (_, shard) = basis.iter().find(|(node, _)| *node == fetch.node)?;
        Some(match &fetch.runs[..] {
            [run] => std::borrow::Cow::Borrowed(&shard[run.start * width..run.end * width]),
            runs => runs
                .iter()
                .flat_map(|run| &shard[run.start * width..run.end * width])
                .copied()
                .collect(),
        })
    });
    let packed: Vec<_> = packed.collect();
    let mut implied: Vec<_> = rest.iter().map(|(_, shard)| Buffer::new(shard.len())).collect();
    let mut out: Vec<_> = implied.iter_mut().map(|shard| &mut shard[..]).collect();
    plan.decode(width, &packed.iter().map(|bytes| &bytes[..]).collect::<Vec<_>>(), &mut out);
    rest.iter().zip(&implied).all(|((_, stored), implied)| stored[..] == implied[..])
}
