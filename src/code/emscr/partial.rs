//! Degraded reads of part of a shard, straight from the stored sub-chunks that it depends on.

use super::construction::LAYERS;
use super::formula::{Formula, Weights};
use crate::code::request::Request;
use crate::code::{DecodePlan, Fetch};
use crate::config::code::MAX_SOURCES_PER_SUB_CHUNK;
use crate::gf::Dot;

/// A sub-chunk's part in one layer of the wanted nodes.
struct Source {
    weights: [u8; size_of::<Weights>()],
    /// The sub-chunk's index among those fetched from all helpers, taken in order.
    index: u16,
    /// Whether no earlier layer uses the sub-chunk, so that it will not be in the processor's
    /// cache.
    first_use: bool,
}

/// The plan of a degraded read of part of a shard.
pub(super) struct PartialDecode {
    request: Request,
    fetches: Vec<Fetch>,
    /// The sources of each layer. Those with equal weights are adjacent, so that they are
    /// multiplied only once.
    layers: Vec<Vec<Source>>,
}

impl PartialDecode {
    /// Plans the read, or returns `None` if decoding k whole shards reads less or computes far
    /// less.
    pub(super) fn new(formula: &Formula, request: &Request) -> Option<Self> {
        let limit = request.lowest.len() * LAYERS;
        let mut budget = MAX_SOURCES_PER_SUB_CHUNK * limit;
        // Until all are known, sources are indexed as if every helper were fetched whole.
        let mut places: Vec<Option<u16>> = vec![None; formula.helpers.len() * LAYERS];
        let (mut layers, mut needed, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for layer in request.range.clone() {
            let mut sources = Vec::with_capacity(4 * formula.helpers.len());
            for helper in 0..formula.helpers.len() {
                formula.terms(helper, layer, &mut terms);
                terms.sort_unstable_by_key(|&(_, weights)| weights);
                for &(source, weights) in &terms {
                    let index = (helper * LAYERS) as u16 + source;
                    let first_use = places[usize::from(index)].replace(0).is_none();
                    needed.extend(first_use.then_some(index));
                    sources.push(Source { weights: weights.to_le_bytes(), index, first_use });
                }
            }
            budget = budget.checked_sub(sources.len()).filter(|_| needed.len() <= limit)?;
            layers.push(sources);
        }

        needed.sort_unstable();
        for (place, &index) in needed.iter().enumerate() {
            places[usize::from(index)] = Some(place as u16);
        }
        for source in layers.iter_mut().flatten() {
            source.index = places[usize::from(source.index)].expect("every source is fetched");
        }
        let helper = |index: &u16| usize::from(*index) / LAYERS;
        let fetches = needed.chunk_by(|a, b| helper(a) == helper(b)).map(|indices| {
            let layers = indices.iter().map(|&index| usize::from(index) % LAYERS);
            Fetch::of(formula.helpers[helper(&indices[0])], layers)
        });
        Some(Self { request: request.clone(), fetches: fetches.collect(), layers })
    }
}

impl DecodePlan for PartialDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, sub_chunk_bytes, fetched, out);
        let rows: Vec<&[u8]> =
            fetched.iter().flat_map(|bytes| bytes.chunks_exact(sub_chunk_bytes)).collect();
        let row = |source: &Source| rows[usize::from(source.index)];
        for (layer, sources) in self.layers.iter().enumerate() {
            let mut dot = Dot::new();
            for alike in sources.chunk_by(|a, b| a.weights == b.weights) {
                dot.term(&alike[0].weights[..out.len()], alike.iter().map(row));
            }
            let next = self.layers.get(layer + 1).into_iter().flatten();
            next.filter(|source| source.first_use).for_each(|source| dot.prefetch(row(source)));
            let targets = out
                .iter_mut()
                .map(|bytes| &mut bytes[layer * sub_chunk_bytes..][..sub_chunk_bytes]);
            dot.write(&mut Vec::from_iter(targets));
        }
    }
}
