//! Spreads a code's layers over several segments, so that a repair reads long runs.
//!
//! A node's shards of a span of G segments lie one after another. Their sub-chunks are numbered
//! through, and cut into *rows* of G. The sub-chunks at one place of every row form a *strand*, and
//! each strand is an ordinary codeword. The rows take the code's layers in the order of
//! [`Code::layer_order`]. With G = 3 and layers of one sub-chunk, in the order 0, 1, 3, 2:
//!
//! ```text
//!   shard    |  first      |  second     |  third
//!   strand   | a  b  c   a | b  c   a  b | c   a  b  c
//!   layer    | 0  0  0   1 | 1  1   3  3 | 3   2  2  2
//! ```
//!
//! All strands have the same plan, so each run of that plan is G times as long. A span of one
//! segment is the code itself, with its layers in their natural order.
//!
//! Every code is linear. So the sources of a decode or a repair can be taken in *portions*: each is
//! computed with zeros in place of all other sources, and the results are added up. That costs one
//! computation for each portion, but no further byte or request.

use std::ops::{DerefMut, Range};
use std::sync::Arc;

use super::{Code, DecodePlan, Error, Fetch, Geometry, NodeIndex, NodeSet};
use crate::config::code::{SPAN_COLUMN_ALIGNMENT, SPAN_COLUMN_SLICES};
use crate::gf;

/// Some of one node's sub-chunks of a span, wherever they lie in memory.
pub(crate) struct HeldSubChunks<'a> {
    sub_chunk_bytes: usize,
    /// Each run with the number of its first sub-chunk, in ascending order.
    runs: Vec<(usize, &'a [u8])>,
}

impl<'a> HeldSubChunks<'a> {
    pub fn new(sub_chunk_bytes: usize) -> Self {
        Self { sub_chunk_bytes, runs: Vec::new() }
    }

    /// Adds `runs`, which follow all that is held, and lie back to back in `bytes`.
    pub fn add(&mut self, runs: impl IntoIterator<Item = Range<usize>>, mut bytes: &'a [u8]) {
        for run in runs {
            let front;
            (front, bytes) = bytes.split_at(run.len() * self.sub_chunk_bytes);
            self.runs.push((run.start, front));
        }
    }

    fn get(&self, number: usize) -> Option<&'a [u8]> {
        let index = self.runs.partition_point(|(first, _)| *first <= number).checked_sub(1)?;
        let (first, run) = self.runs[index];
        run.get((number - first) * self.sub_chunk_bytes..)?.get(..self.sub_chunk_bytes)
    }
}

/// Consecutive sub-chunks of one node, in which the results of all portions are added up.
pub(crate) struct SubChunkSums<'a> {
    /// The number in the span of the first.
    first: usize,
    sub_chunks: Vec<&'a mut [u8]>,
}

impl<'a> SubChunkSums<'a> {
    /// Fills the `buffers` with zeros. They hold the sub-chunks from number `first` on.
    pub fn new(
        sub_chunk_bytes: usize,
        first: usize,
        buffers: &'a mut [impl DerefMut<Target = [u8]>],
    ) -> Self {
        buffers.iter_mut().for_each(|buffer| buffer.fill(0));
        let sub_chunks = buffers.iter_mut().flat_map(|it| it.chunks_mut(sub_chunk_bytes));
        Self { first, sub_chunks: sub_chunks.collect() }
    }
}

/// Some bytes of each sub-chunk of one strand. They are a codeword too.
#[derive(Clone)]
pub(crate) struct StrandSlice {
    pub strand: usize,
    pub columns: Range<usize>,
}

impl StrandSlice {
    /// Cuts `strands` into slices that are short enough to be copied together and computed.
    pub fn all(strands: Range<usize>, sub_chunk_bytes: usize) -> impl Iterator<Item = Self> {
        let width = sub_chunk_bytes.div_ceil(SPAN_COLUMN_SLICES);
        Self::of_width(strands, sub_chunk_bytes, width.next_multiple_of(SPAN_COLUMN_ALIGNMENT))
    }

    fn of_width(strands: Range<usize>, len: usize, width: usize) -> impl Iterator<Item = Self> {
        strands.flat_map(move |strand| {
            let slice = move |at: usize| Self { strand, columns: at..len.min(at + width) };
            (0..len).step_by(width).map(slice)
        })
    }
}

/// The order of a span's rows.
#[derive(Default)]
struct RowOrder {
    /// For each row, the number that its sub-chunks have in their strands.
    in_strand: Vec<usize>,
    /// The inverse of `in_strand`.
    row: Vec<usize>,
}

/// Gathers sub-chunks into ascending runs.
fn runs_of(sub_chunks: impl IntoIterator<Item = usize>) -> Vec<Range<usize>> {
    let mut sorted = Vec::from_iter(sub_chunks);
    sorted.sort_unstable();
    sorted.dedup();
    Fetch::of(NodeIndex(0), sorted).runs
}

fn views(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(|it| &it[..]).collect()
}

fn views_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(|it| &mut it[..]).collect()
}

/// A code, applied to a span of segments.
#[derive(Clone)]
pub(crate) struct SpanCode {
    code: Arc<dyn Code>,
    segments: usize,
    /// It is absent for a span of one segment.
    order: Option<Arc<RowOrder>>,
}

impl SpanCode {
    pub fn new(code: Arc<dyn Code>, segments: usize) -> Self {
        let order = (segments > 1).then(|| {
            let per_layer = code.sub_chunks() / code.sub_packetization();
            let of_layer = |layer| layer * per_layer..(layer + 1) * per_layer;
            let in_strand = Vec::from_iter(code.layer_order().into_iter().flat_map(of_layer));
            let mut row = vec![0; in_strand.len()];
            in_strand.iter().enumerate().for_each(|(index, number)| row[*number] = index);
            Arc::new(RowOrder { in_strand, row })
        });
        Self { code, segments, order }
    }

    pub fn geometry(&self) -> Geometry {
        self.code.geometry()
    }

    /// The number of sub-chunks that each node has of the whole span.
    pub fn sub_chunks(&self) -> usize {
        self.segments * self.code.sub_chunks()
    }

    /// The number in its strand of the span's sub-chunk `number`.
    pub fn in_strand(&self, number: usize) -> usize {
        self.order.as_ref().map_or(number, |order| order.in_strand[number / self.segments])
    }

    /// The inverse of [`Self::in_strand`].
    fn in_span(&self, strand: usize, number: usize) -> usize {
        self.order.as_ref().map_or(number, |order| order.row[number] * self.segments + strand)
    }

    /// The runs of the span that hold these `runs` of every strand.
    pub fn stored_runs(&self, runs: &[Range<usize>]) -> Vec<Range<usize>> {
        self.runs_in_span(runs.iter().flat_map(Range::clone), &(0..self.segments))
    }

    fn runs_in_span(
        &self,
        numbers: impl Iterator<Item = usize>,
        strands: &Range<usize>,
    ) -> Vec<Range<usize>> {
        let rows = runs_of(numbers.map(|number| self.in_span(0, number) / self.segments));
        let of_rows = |rows: Range<usize>| {
            rows.start * self.segments + strands.start..(rows.end - 1) * self.segments + strands.end
        };
        match strands.len() == self.segments {
            true => rows.into_iter().map(of_rows).collect(),
            false => rows.into_iter().flatten().map(|row| of_rows(row..row + 1)).collect(),
        }
    }

    /// Fills `out` with these `runs` of a slice, back to back. What is not held counts as zero.
    pub fn gather(
        &self,
        held: &HeldSubChunks,
        (StrandSlice { strand, columns }, runs): (&StrandSlice, &[Range<usize>]),
        out: &mut [u8],
    ) {
        let numbers = runs.iter().flat_map(Range::clone);
        for (number, out) in numbers.zip(out.chunks_mut(columns.len())) {
            match held.get(self.in_span(*strand, number)) {
                Some(bytes) => out.copy_from_slice(&bytes[columns.clone()]),
                None => out.fill(0),
            }
        }
    }

    /// Adds the `bytes` of a slice, from its sub-chunk `first` on, to those of the `sums` that they
    /// belong to.
    pub fn add(
        &self,
        bytes: &[u8],
        (StrandSlice { strand, columns }, first): (&StrandSlice, usize),
        sums: &mut SubChunkSums,
    ) {
        for (number, bytes) in (first..).zip(bytes.chunks(columns.len())) {
            let index = self.in_span(*strand, number).checked_sub(sums.first);
            if let Some(sum) = index.and_then(|index| sums.sub_chunks.get_mut(index)) {
                gf::add(bytes, &mut sum[columns.clone()]);
            }
        }
    }

    /// Like [`Code::encode`], with each node's shards of the span.
    pub fn encode(&self, data: &[Vec<&[u8]>], parity: &mut [Vec<impl DerefMut<Target = [u8]>>]) {
        if self.segments == 1 {
            let mut parity = Vec::from_iter(parity.iter_mut().map(|it| &mut it[0][..]));
            return self.code.encode(&Vec::from_iter(data.iter().map(|it| it[0])), &mut parity);
        }
        let (per_shard, shard_bytes) = (self.code.sub_chunks(), data[0][0].len());
        let (all, len) = (0..per_shard, shard_bytes / per_shard);
        let held = Vec::from_iter(data.iter().map(|shards| HeldSubChunks {
            sub_chunk_bytes: len,
            runs: (0..).step_by(per_shard).zip(shards.iter().copied()).collect(),
        }));
        let [mut from, mut to] = [data.len(), parity.len()].map(|n| vec![vec![0; shard_bytes]; n]);
        for slice in StrandSlice::of_width(0..self.segments, len, len) {
            for (held, out) in held.iter().zip(&mut from) {
                self.gather(held, (&slice, std::slice::from_ref(&all)), out);
            }
            self.code.encode(&views(&from), &mut views_mut(&mut to));
            for (bytes, shards) in to.iter().zip(&mut *parity) {
                for (number, bytes) in bytes.chunks(len).enumerate() {
                    let at = self.in_span(slice.strand, number);
                    shards[at / per_shard][at % per_shard * len..][..len].copy_from_slice(bytes);
                }
            }
        }
    }

    /// Like [`Code::plan_decode`], with the sub-chunks numbered through the span. `range` is not
    /// empty, and lies within the span.
    pub fn plan_decode(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Box<dyn DecodePlan>, Error> {
        if self.segments == 1 {
            return self.code.plan_decode(wanted, range, available);
        }
        Ok(Box::new(self.plan_decode_in_portions(wanted, range, available)?))
    }

    /// Like [`Self::plan_decode`], with a plan that can take its sources in portions.
    pub fn plan_decode_in_portions(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<SpanDecode, Error> {
        let plan = |pieces: Vec<(Range<usize>, Range<usize>)>| {
            let part = |(run, strands): (Range<usize>, _)| {
                let plan = self.code.plan_decode(wanted, run.clone(), available)?;
                Ok(StrandDecode { run, strands, plan })
            };
            let parts = pieces.into_iter().map(part).collect::<Result<Vec<_>, Error>>()?;
            Ok(SpanDecode::new(self, range.clone(), parts))
        };
        let in_rows = plan(self.pieces(&range))?;
        let (all, read) =
            (0..self.code.sub_chunks(), in_rows.fetches.iter().map(Fetch::sub_chunks));
        // Several plans together may read more than one plain decode does.
        let plain = self.geometry().data() * self.sub_chunks();
        let is_dearer = in_rows.parts.len() > 1 && read.sum::<usize>() >= plain;
        if is_dearer { plan(vec![(all, 0..self.segments)]) } else { Ok(in_rows) }
    }

    /// Covers a range of the span with runs of a strand, each with the strands that it is wanted in.
    /// A range as long as a row is rounded up to whole rows, which are read in longer runs.
    fn pieces(&self, range: &Range<usize>) -> Vec<(Range<usize>, Range<usize>)> {
        if range.len() >= self.segments {
            let runs = runs_of(range.clone().map(|number| self.in_strand(number)));
            return runs.into_iter().map(|run| (run, 0..self.segments)).collect();
        }
        let next_row = (range.start + 1).next_multiple_of(self.segments).min(range.end);
        let piece = |part: Range<usize>| {
            let (number, strand) = (self.in_strand(part.start), part.start % self.segments);
            (number..number + 1, strand..strand + part.len())
        };
        let parts = [range.start..next_row, next_row..range.end];
        parts.into_iter().filter(|part| !part.is_empty()).map(piece).collect()
    }
}

/// A plan of the code itself, with the run that it decodes in some strands.
struct StrandDecode {
    run: Range<usize>,
    strands: Range<usize>,
    plan: Box<dyn DecodePlan>,
}

/// Decodes a range of a span, strand by strand.
pub(crate) struct SpanDecode {
    code: SpanCode,
    range: Range<usize>,
    /// The rows of the range need not be consecutive in a strand, so it may take several plans.
    parts: Vec<StrandDecode>,
    fetches: Vec<Fetch>,
}

impl SpanDecode {
    fn new(code: &SpanCode, range: Range<usize>, parts: Vec<StrandDecode>) -> Self {
        let of_node = |node| {
            let in_same_strands = parts.chunk_by(|one, other| one.strands == other.strands);
            let stored = in_same_strands.flat_map(|parts| {
                let all = parts.iter().flat_map(|part| part.plan.fetches());
                let runs = all.filter(|fetch| fetch.node == node).flat_map(|it| &it.runs);
                code.runs_in_span(runs.flat_map(Range::clone), &parts[0].strands)
            });
            Fetch { node, runs: runs_of(stored.flatten()) }
        };
        let all = parts.iter().flat_map(|part| part.plan.fetches());
        let nodes = NodeSet::from_iter(all.map(|fetch| fetch.node));
        let fetches = nodes.iter().map(of_node).collect();
        Self { code: code.clone(), range, parts, fetches }
    }

    /// Adds what one portion gives to the `sums` of the wanted nodes. `held` has an entry for each of
    /// the plan's fetches.
    pub fn add_portion(&self, len: usize, held: &[HeldSubChunks], sums: &mut [SubChunkSums]) {
        let (mut from, mut to) = (Vec::new(), vec![Vec::new(); sums.len()]);
        for StrandDecode { run, strands, plan } in &self.parts {
            let fetches = plan.fetches();
            let is_short =
                fetches.iter().map(Fetch::sub_chunks).sum::<usize>() <= self.code.code.sub_chunks();
            let slices = match is_short {
                true => Vec::from_iter(StrandSlice::of_width(strands.clone(), len, len)),
                false => Vec::from_iter(StrandSlice::all(strands.clone(), len)),
            };
            from.resize(fetches.len(), Vec::new());
            for slice in &slices {
                let width = slice.columns.len();
                for (fetch, from) in fetches.iter().zip(&mut from) {
                    let held = &held[self.fetches.partition_point(|it| it.node < fetch.node)];
                    from.resize(fetch.sub_chunks() * width, 0);
                    self.code.gather(held, (slice, &fetch.runs), from);
                }
                to.iter_mut().for_each(|to| to.resize(run.len() * width, 0));
                plan.decode(width, &views(&from), &mut views_mut(&mut to));
                for (bytes, sums) in to.iter().zip(&mut *sums) {
                    self.code.add(bytes, (slice, run.start), sums);
                }
            }
        }
    }
}

impl DecodePlan for SpanDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, len: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        let held = Vec::from_iter(self.fetches.iter().zip(fetched).map(|(fetch, bytes)| {
            let mut held = HeldSubChunks::new(len);
            held.add(fetch.runs.iter().cloned(), bytes);
            held
        }));
        let sums = out.chunks_mut(1).map(|out| SubChunkSums::new(len, self.range.start, out));
        self.add_portion(len, &held, &mut Vec::from_iter(sums));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::CodeKind;

    const LEN: usize = 2;

    /// Each node's shards of a span of random data, joined.
    fn encoded(code: &SpanCode, rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        let (geometry, len) = (code.geometry(), code.code.sub_chunks() * LEN);
        let mut nodes = vec![vec![0; code.sub_chunks() * LEN]; geometry.nodes()];
        let (data, parity) = nodes.split_at_mut(geometry.data());
        data.iter_mut().for_each(|bytes| rng.fill(bytes));
        let data = Vec::from_iter(data.iter().map(|it| Vec::from_iter(it.chunks(len))));
        let parity = parity.iter_mut().map(|it| Vec::from_iter(it.chunks_mut(len)));
        code.encode(&data, &mut Vec::from_iter(parity));
        nodes
    }

    #[test]
    fn any_range_of_a_span_is_decoded_from_at_most_k_nodes_worth() {
        let mut rng = fastrand::Rng::with_seed(1);
        for &kind in CodeKind::ALL {
            for (nodes, parity, segments) in [(6, 2, 8), (8, 3, 2), (16, 5, 5)] {
                let geometry = Geometry::new(nodes, parity).unwrap();
                let code = SpanCode::new(kind.build(geometry, 1), segments);
                let stored = encoded(&code, &mut rng);
                for len in [1, 2, 4, 7, 7, 100, code.code.sub_chunks(), code.sub_chunks()] {
                    let start = rng.usize(..=code.sub_chunks() - len);
                    let lost = (0..parity).map(|_| NodeIndex(rng.u8(..nodes as u8)));
                    let lost = NodeSet::from_iter(lost);
                    let range = start..start + len;
                    let plan = code.plan_decode(lost, range.clone(), geometry.all()).unwrap();
                    let bytes = |node: NodeIndex, run: &Range<usize>| {
                        stored[node.get()][run.start * LEN..run.end * LEN].to_vec()
                    };
                    let fetch =
                        |it: &Fetch| it.runs.iter().flat_map(|run| bytes(it.node, run)).collect();
                    let fetched: Vec<Vec<u8>> = plan.fetches().iter().map(fetch).collect();
                    assert!(fetched.concat().len() <= geometry.data() * stored[0].len());
                    let mut out = vec![vec![0; len * LEN]; lost.len()];
                    plan.decode(LEN, &views(&fetched), &mut views_mut(&mut out));
                    assert!(
                        lost.iter().map(|node| bytes(node, &range)).eq(out),
                        "{kind} {range:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn the_strands_lie_where_the_format_says() {
        let (geometry, segments) = (Geometry::new(4, 2).unwrap(), 3);
        let code = SpanCode::new(CodeKind::Coupled.build(geometry, 0), segments);
        let (stored, order) =
            (encoded(&code, &mut fastrand::Rng::with_seed(1)), code.code.layer_order());
        assert_eq!((code.code.sub_chunks(), &order[..]), (4 * 192, &[0, 2, 3, 1][..]));
        for strand in 0..segments {
            let mut shards = vec![vec![0; 768 * LEN]; 4];
            for (shard, stored) in shards.iter_mut().zip(&stored) {
                for (row, bytes) in stored.chunks(LEN).skip(strand).step_by(segments).enumerate() {
                    shard[(order[row / 192] * 192 + row % 192) * LEN..][..LEN]
                        .copy_from_slice(bytes);
                }
            }
            let mut parity = vec![vec![0; 768 * LEN]; 2];
            code.code.encode(&views(&shards[..2]), &mut views_mut(&mut parity));
            assert!(parity == shards[2..]);
        }
    }

    #[test]
    fn one_sub_chunk_costs_the_same_in_a_span() {
        let (geometry, lost) = (Geometry::default(), NodeSet::first(2));
        for &kind in CodeKind::ALL {
            let code = SpanCode::new(kind.build(geometry, 0), 5);
            let cost = |plan: Result<Box<dyn DecodePlan>, Error>| {
                plan.unwrap().fetches().iter().map(Fetch::sub_chunks).sum::<usize>()
            };
            for (number, alone) in [0, 999, 3001].map(|it| (it, code.in_strand(it))) {
                assert_eq!(
                    cost(code.plan_decode(lost, number..number + 1, geometry.all())),
                    cost(code.code.plan_decode(lost, alone..alone + 1, geometry.all()))
                );
            }
        }
    }

    #[test]
    fn a_short_range_across_two_rows_costs_no_more_than_its_sub_chunks() {
        let (geometry, lost) = (Geometry::new(8, 2).unwrap(), NodeSet::first(1));
        for &kind in CodeKind::ALL {
            let code = SpanCode::new(kind.build(geometry, 0), 16);
            let cost = |range| {
                let plan = code.plan_decode(lost, range, geometry.all()).unwrap();
                plan.fetches().iter().map(Fetch::sub_chunks).sum::<usize>()
            };
            assert_eq!(cost(15..17), cost(15..16) + cost(16..17), "{kind}");
        }
    }

    #[test]
    fn a_helper_of_eight_coupled_nodes_reads_at_most_five_runs_of_whole_shards() {
        let geometry = Geometry::new(8, 2).unwrap();
        let code = SpanCode::new(CodeKind::Coupled.build(geometry, 0), 16);
        let per_shard = code.code.sub_chunks();
        for lost in geometry.all().iter().map(NodeSet::single) {
            for fetch in code.code.plan_repair(lost, geometry.all()).unwrap().fetches() {
                let runs = code.stored_runs(&fetch.runs);
                assert!(runs.iter().all(|it| it.start % per_shard + it.end % per_shard == 0));
                assert_eq!(runs.iter().map(Range::len).sum::<usize>(), 8 * per_shard);
                assert!(runs.len() <= 5, "{runs:?}");
            }
        }
    }
}
