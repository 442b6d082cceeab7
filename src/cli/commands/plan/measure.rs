//! Runs each code's repair on every loss of one and of two nodes, and counts the bytes.
//!
//! The field names of these types are JSON keys, and must not change.

use serde::Serialize;

use crate::code::{Code, CodeKind, Error, Fetch, Geometry, NodeSet};

/// The bytes in a sub-chunk. A repair's traffic is proportional to this, so one byte is enough.
const SUB_CHUNK_BYTES: usize = 1;

/// The figures of several codes at one geometry.
#[derive(Serialize)]
pub(super) struct CodeComparison {
    pub nodes: usize,
    pub data: usize,
    pub parity: usize,
    pub codes: Vec<CodeFigures>,
}

/// What one code costs in space and in repair.
#[derive(Serialize)]
pub(super) struct CodeFigures {
    pub code: CodeKind,
    /// The bytes that are stored for each byte of data.
    pub storage_overhead: f64,
    pub losses_survived: usize,
    /// The number of sub-chunks in one block.
    pub sub_packetization: usize,
    pub blocks: u8,
    pub one_loss: Option<RepairCost>,
    /// The cost of two losses, unless the parity is too low to survive them.
    pub two_losses: Option<RepairCost>,
}

/// The cost, in shards, of rebuilding some number of nodes from all the others.
#[derive(Serialize)]
pub(super) struct RepairCost {
    pub read: MeanAndWorst,
    /// What the helper nodes send plus what the replacements exchange.
    pub moved: MeanAndWorst,
    pub cut_set_bound: f64,
    /// The fraction by which the mean of `moved` exceeds the bound.
    pub epsilon: f64,
    /// The fraction of Reed-Solomon's mean reads that this code saves.
    pub read_saving: f64,
    /// The fraction of Reed-Solomon's mean traffic that this code saves.
    pub moved_saving: f64,
}

/// A figure's mean and maximum over all sets of lost nodes and all blocks.
#[derive(Clone, Copy, Serialize)]
pub(super) struct MeanAndWorst {
    pub mean: f64,
    pub worst: f64,
}

impl CodeComparison {
    /// Measures every code, or `only` the given one.
    pub fn new(geometry: Geometry, only: Option<CodeKind>) -> Result<Self, Error> {
        let kinds = CodeKind::families().map(CodeKind::latest);
        let kinds = kinds.filter(|&kind| only.is_none_or(|only| only == kind));
        Ok(Self {
            nodes: geometry.nodes(),
            data: geometry.data(),
            parity: geometry.parity(),
            codes: kinds.map(|kind| CodeFigures::new(kind, geometry)).collect::<Result<_, _>>()?,
        })
    }
}

impl CodeFigures {
    fn new(kind: CodeKind, geometry: Geometry) -> Result<Self, Error> {
        let repair = |losses| {
            (losses <= geometry.parity())
                .then(|| RepairCost::new(kind, geometry, losses))
                .transpose()
        };
        Ok(Self {
            code: kind.family(),
            storage_overhead: geometry.nodes() as f64 / geometry.data() as f64,
            losses_survived: geometry.parity(),
            sub_packetization: kind.build(geometry, 0).sub_packetization(),
            blocks: kind.blocks(),
            one_loss: repair(1)?,
            two_losses: repair(2)?,
        })
    }
}

impl RepairCost {
    fn new(kind: CodeKind, geometry: Geometry, losses: usize) -> Result<Self, Error> {
        let [read, moved] = measure_losses(kind, geometry, losses)?;
        let [rs_read, rs_moved] = measure_losses(CodeKind::Rs, geometry, losses)?;
        let cut_set_bound = geometry.cut_set_shards(losses, geometry.nodes() - losses);
        Ok(Self {
            read,
            moved,
            cut_set_bound,
            epsilon: moved.mean / cut_set_bound - 1.0,
            read_saving: 1.0 - read.mean / rs_read.mean,
            moved_saving: 1.0 - moved.mean / rs_moved.mean,
        })
    }
}

/// Returns the shards that are read, and those that are moved, when `losses` nodes (one or two) are
/// lost.
fn measure_losses(
    kind: CodeKind,
    geometry: Geometry,
    losses: usize,
) -> Result<[MeanAndWorst; 2], Error> {
    let nodes = geometry.all().iter();
    let pairs = nodes.clone().flat_map(|a| nodes.clone().take(a.get() + 1).map(move |b| [a, b]));
    let mut samples = Vec::new();
    for lost in pairs.map(NodeSet::from_iter).filter(|lost| lost.len() == losses) {
        for block in 0..kind.blocks() {
            samples.push(bytes_read_and_moved(&*kind.build(geometry, block), lost)?);
        }
    }
    let shard_bytes = kind.sub_chunks(geometry) * SUB_CHUNK_BYTES;
    Ok([0, 1].map(|measure| {
        let bytes = samples.iter().map(|sample| sample[measure]);
        MeanAndWorst {
            mean: bytes.clone().sum::<usize>() as f64 / (samples.len() * shard_bytes) as f64,
            worst: bytes.fold(0, usize::max) as f64 / shard_bytes as f64,
        }
    }))
}

/// Runs round one of a repair on the all-zero codeword, and counts the bytes read and moved.
fn bytes_read_and_moved(code: &dyn Code, lost: NodeSet) -> Result<[usize; 2], Error> {
    let plan = code.plan_repair(lost, code.geometry().all() - lost)?;
    let zeros = vec![0; code.sub_chunks() * SUB_CHUNK_BYTES];
    let fetch = |fetch: &Fetch| &zeros[..fetch.sub_chunks() * SUB_CHUNK_BYTES];
    let fetched = Vec::from_iter(plan.fetches().iter().map(fetch));
    let mut moved = 0;
    for node in lost.iter() {
        let send = |helper| plan.send(SUB_CHUNK_BYTES, helper, fetched[helper], node);
        let sent = Vec::from_iter((0..fetched.len()).map(send));
        let received = Vec::from_iter(sent.iter().map(|bytes| &bytes[..]));
        let messages = plan.round_one(SUB_CHUNK_BYTES, node, &received, &mut zeros.clone());
        moved += received.iter().map(|bytes| bytes.len()).sum::<usize>();
        moved += messages.iter().map(|message| message.bytes.len()).sum::<usize>();
    }
    Ok([fetched.iter().map(|bytes| bytes.len()).sum(), moved])
}
