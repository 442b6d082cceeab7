//! The last resort of a degraded read in a span: it reads all that is intact of the span, and solves
//! for the rest.
//!
//! A strand runs through all segments of its span, so rot in different segments meets there. A plan
//! must do without every node that has rot among its sources, and soon has too few. This does
//! without the rotten sub-chunks only.

use std::collections::BTreeMap;
use std::ops::Range;

use itertools::Itertools;

use crate::code::{NodeIndex, NodeSet, PartialShard, recover_sub_chunks};
use crate::error::Result;
use crate::memory::MemoryBudget;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack::options::ReadOptions;
use crate::pack::shard::RunReader;
use crate::pack::table::Segment;

/// Recovers runs of one segment from the `sources` of its span.
pub(super) struct SpanSalvage<'a> {
    pub memory: &'a MemoryBudget,
    pub runs: &'a RunReader,
    pub segment: &'a Segment,
    pub sources: NodeSet,
    pub options: &'a ReadOptions<'a>,
}

impl SpanSalvage<'_> {
    /// Returns a run of the shard at `position`, or `None` if what is intact does not determine it.
    pub fn recover(&self, position: NodeIndex, run: &Range<usize>) -> Result<Option<Bytes>> {
        let Self { segment, options, .. } = *self;
        // Without a spare node there are no equations, and a plan finds all that can be found.
        if self.sources.len() <= segment.info.geometry.data() || segment.is_disputed() {
            return Ok(None);
        }
        let (working, strand_bytes) = (self.memory.working(), segment.verifying_bytes());
        let lease = || working.lease_for_maintenance(strand_bytes);
        let _lease = (!options.has_lease).then(lease).transpose()?;
        let (in_span, count) = (segment.run_in_span(run), segment.span_len());
        let strands = Vec::from_iter(in_span.clone().take(count).map(|place| place % count));
        // With memory for only one strand, the span is read again for each.
        let for_all = working.lease_if_idle(strands.len() * strand_bytes);

        let (code, len) = (segment.span_code(), segment.sub_chunk_bytes());
        let mut out = Buffer::new(run.len() * len);
        for strands in strands.chunks(if for_all.is_some() { count } else { 1 }) {
            for (strand, shards) in self.read_strands(strands)? {
                let places = in_span.clone().filter(|place| place % count == strand).collect_vec();
                let numbers = Vec::from_iter(places.iter().map(|place| code.in_strand(*place)));
                let Some(found) = recover_sub_chunks(&*segment.code(), shards, position, &numbers)
                else {
                    return Ok(None);
                };
                for (place, bytes) in places.iter().zip(found) {
                    out[(place - in_span.start) * len..][..len].copy_from_slice(&bytes);
                }
            }
        }
        Ok(Some(out.into()))
    }

    /// Reads the span shard by shard, and returns what each source has of each of the `strands`.
    fn read_strands(&self, strands: &[usize]) -> Result<BTreeMap<usize, Vec<PartialShard>>> {
        let Self { segment, .. } = *self;
        let (code, len) = (segment.span_code(), segment.sub_chunk_bytes());
        let erased = |node| PartialShard {
            node,
            bytes: vec![0; segment.shard_bytes()],
            is_intact: vec![false; segment.shard_bytes() / len],
        };
        let of_strand = |strand: &usize| (*strand, self.sources.iter().map(erased).collect_vec());
        let mut found = BTreeMap::from_iter(strands.iter().map(of_strand));
        for part in segment.span() {
            for (index, source) in self.sources.iter().enumerate() {
                let read = self.runs.read_past_damage(&part, source, self.options)?;
                let Some((bytes, is_intact)) = read else { continue };
                let places = part.run_in_span(&(0..is_intact.len()));
                for ((place, bytes), is_intact) in places.zip(bytes.chunks(len)).zip(is_intact) {
                    if let Some(shards) = found.get_mut(&(place % segment.span_len())) {
                        let (shard, number) = (&mut shards[index], code.in_strand(place));
                        shard.bytes[number * len..][..len].copy_from_slice(bytes);
                        shard.is_intact[number] = is_intact;
                    }
                }
            }
        }
        Ok(found)
    }
}
