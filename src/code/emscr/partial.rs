//! Degraded reads of part of a shard, straight from the stored sub-chunks that it depends on.

use super::construction::LAYERS;
use super::formula::Formula;
use crate::code::request::Request;
use crate::code::{DecodePlan, Fetch};
use crate::gf::kernels;

/// Beyond this many terms per sub-chunk of k shards, decoding those shards whole is much faster.
const MAX_TERMS_PER_SUB_CHUNK: usize = 16;

pub(super) struct PartialDecode {
    request: Request,
    fetches: Vec<Fetch>,
    /// The terms of all sums, by layer and then wanted node. Each is an index into the fetched
    /// sub-chunks of all helpers, taken in order.
    sources: Vec<u16>,
    weights: Vec<u8>,
    /// Where each sum's terms start, and where the last one's end.
    bounds: Vec<usize>,
}

impl PartialDecode {
    /// `None` if decoding k whole shards reads less, or computes far less.
    pub(super) fn new(formula: &Formula, request: &Request) -> Option<Self> {
        let limit = request.lowest.len() * LAYERS;
        let (mut sources, mut weights, mut bounds) = (Vec::new(), Vec::new(), vec![0]);
        let (mut sums, mut touched) = ([0; LAYERS], Vec::new());
        for layer in request.range.clone() {
            for wanted in 0..request.wanted.len() {
                for helper in 0..formula.helpers.len() {
                    formula.terms(wanted, helper, layer, |source, weight| {
                        sums[source] ^= weight;
                        touched.push(source);
                    });
                    for source in touched.drain(..) {
                        if sums[source] != 0 {
                            sources.push((helper * LAYERS + source) as u16);
                            weights.push(std::mem::take(&mut sums[source]));
                        }
                    }
                }
                bounds.push(sources.len());
            }
            if sources.len() > MAX_TERMS_PER_SUB_CHUNK * limit {
                return None;
            }
        }

        let mut needed = sources.clone();
        needed.sort_unstable();
        needed.dedup();
        if needed.len() > limit {
            return None;
        }
        for source in &mut sources {
            *source = needed.partition_point(|other| other < source) as u16;
        }
        let helper = |source: &u16| usize::from(*source) / LAYERS;
        let fetches = needed.chunk_by(|a, b| helper(a) == helper(b)).map(|sources| {
            let layers = sources.iter().map(|&source| usize::from(source) % LAYERS);
            Fetch::of(formula.helpers[helper(&sources[0])], layers)
        });
        Some(Self {
            request: request.clone(),
            fetches: fetches.collect(),
            sources,
            weights,
            bounds,
        })
    }
}

impl DecodePlan for PartialDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, width: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, width, fetched, out);
        let rows: Vec<&[u8]> = fetched.iter().flat_map(|bytes| bytes.chunks_exact(width)).collect();
        let mut inputs = Vec::new();
        for (sum, bounds) in self.bounds.windows(2).enumerate() {
            let terms = bounds[0]..bounds[1];
            inputs.clear();
            inputs.extend(self.sources[terms.clone()].iter().map(|&row| rows[usize::from(row)]));
            let (row, wanted) = (sum / out.len(), sum % out.len());
            let target = &mut out[wanted][row * width..][..width];
            kernels().dot(&self.weights[terms], &inputs, &mut [target]);
        }
    }
}
