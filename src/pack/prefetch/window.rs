//! Works out which shards a stream will want next: those of the rest of its file, and then those
//! that follow in the packs. It does no I/O, and has no locks of its own.

use std::ops::Range;
use std::sync::Arc;

use super::streams::{ObservedRead, ShardKey, StreamStatus, shard_key};
use crate::cluster::Cluster;
use crate::code::{MAX_NODES, NodeIndex, NodeSet};
use crate::config::pack::{
    MAX_PLANNED_SEGMENTS, MAX_REORDERED_READS, MIN_PREFETCH_SHARDS, PREFETCH_MIN_USE_DIVISOR,
    PREFETCH_RAMP, PREFETCH_RAMP_ON_ONE_DISK, PREFETCH_SEGMENTS, SPAN_MIN_USE_DIVISOR,
};
use crate::format::encryption::stored_range;
use crate::format::pack::{PackAddress, PackId};
use crate::pack::options::{FileLocations, ReadHint};
use crate::pack::shard::ShardIo;
use crate::pack::table::{Pack, PackTable, Segment};

/// The plan for a stream's next reads.
#[derive(Default)]
pub(super) struct PrefetchWindow {
    /// The shards that stay in the cache if they are there.
    pub keep: Vec<ShardKey>,
    /// The shards to read from their nodes, in order.
    pub load: Vec<(Segment, NodeIndex)>,
    /// One unavailable shard of each segment that has to be decoded.
    pub decode: Vec<(Segment, NodeIndex)>,
}

impl PrefetchWindow {
    /// Adds what it takes to decode `segment`'s span or, if that is done, its data from `segment`
    /// on. Returns how many shards that is. If they exceed `room`, it adds the first of them and
    /// returns `None`.
    fn add_span(
        &mut self,
        segment: &Segment,
        preferred: NodeSet,
        is_decoded: bool,
        room: usize,
    ) -> Option<usize> {
        let data = NodeSet::first(segment.info.geometry.data());
        let sources = match is_decoded {
            true => data & preferred,
            false => preferred.iter().take(data.len()).collect(),
        };
        let mut shards = 0;
        for part in segment.span().filter(|it| !is_decoded || it.index >= segment.index) {
            shards = Some(shards + (data | sources).len()).filter(|it| *it <= room)?;
            self.keep.extend((data | sources).iter().map(|position| shard_key(&part, position)));
            self.load.extend(sources.iter().map(|position| (part.clone(), position)));
        }
        Some(shards)
    }
}

fn span_key(segment: &Segment) -> (PackId, usize) {
    (segment.pack.id(), segment.span_start())
}

/// Whether `demands` want enough of `segment`'s span to decode all of it.
fn is_span_worthwhile(demands: &[SegmentDemand], segment: &Segment) -> bool {
    let in_span = demands.iter().filter(|it| span_key(&it.segment) == span_key(segment));
    let span_bytes = segment.span_len() * segment.pack.info().segment_bytes();
    in_span.flat_map(|it| it.bytes).sum::<usize>() >= span_bytes / SPAN_MIN_USE_DIVISOR
}

/// The part of the cache that one stream may fill.
#[derive(Clone, Copy)]
pub(super) struct StreamShare {
    pub shards: usize,
    /// Whether the share can hold all shards of a segment, as decoding whole segments requires.
    pub can_decode: bool,
    /// Whether the stream decodes spans that do not fit, and so keeps no shard that it has passed.
    pub is_cramped: bool,
}

/// What to decode for a stream that has met a missing shard of a span.
#[derive(Default)]
pub(super) struct SpanDemand {
    /// The most shards to decode. The more they are, the fewer bytes each costs.
    pub shards: usize,
    /// Whether the stream wants enough of the span, and has the room, to load all its sources.
    pub loads_all: bool,
}

/// How many bytes a stream wants of each shard of one segment.
struct SegmentDemand {
    segment: Segment,
    bytes: [usize; MAX_NODES],
}

impl SegmentDemand {
    /// The positions of which at least `min_bytes` are wanted.
    fn positions(&self, min_bytes: usize) -> impl Iterator<Item = NodeIndex> {
        self.segment.used_positions().iter().filter(move |it| self.bytes[it.get()] >= min_bytes)
    }
}

/// Plans the windows of streams.
pub(in crate::pack) struct WindowPlanner {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
    shard_io: Arc<ShardIo>,
}

impl WindowPlanner {
    pub fn new(
        cluster: &Arc<Cluster>,
        table: &Arc<PackTable>,
        shard_io: &Arc<ShardIo>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            table: table.clone(),
            shard_io: shard_io.clone(),
        })
    }

    /// Plans the window of the stream whose latest read is `read`.
    pub(super) fn plan(
        &self,
        read: &ObservedRead,
        stream: &StreamStatus,
        share: StreamShare,
        is_cached: impl Fn(ShardKey) -> bool,
    ) -> PrefetchWindow {
        let (pack, max_shards) = (&read.segment.pack, share.shards.max(1));
        let data_shards = pack.geometry().data();
        // A full segment's shards are the measure. A short last segment says nothing of the next
        // pack.
        let shard_bytes = pack.info().segment_bytes() / data_shards;
        let (shards_ahead, ramp) = self.depth_and_ramp(pack, read.hint);
        let demands =
            self.demand_of(read, stream, shards_ahead.min(max_shards) * shard_bytes, ramp);
        let (mut window, mut planned_shards, mut loads_in_pairs) =
            (PrefetchWindow::default(), 0, None);
        let mut planned_spans = Vec::new();
        if !read.segment.info.span.is_alone() {
            // What has been decoded of a span is too dear to be read again, however far ahead it is.
            let (missing, room) = (self.unavailable_data(pack), self.room_to_decode(pack, share));
            let ahead = read.segment.span().filter(|it| it.index >= read.segment.index);
            let keys = ahead.flat_map(|it| missing.iter().map(move |at| shard_key(&it, at)));
            // With room for less than a segment's, those that have been passed must go.
            let own = shard_key(read.segment, read.position);
            window.keep.extend(keys.filter(|key| room >= missing.len() || *key >= own).take(room));
            planned_shards =
                if self.holds_span(pack, share) { 0 } else { room.min(max_shards - 1) };
        }
        for demand in &demands {
            let segment = &demand.segment;
            let mut keep: NodeSet = demand.positions(1).collect();
            let preferred = self.shard_io.preferred_positions(&segment.pack);
            let min_bytes = segment.shard_bytes().div_ceil(PREFETCH_MIN_USE_DIVISOR);
            let worthwhile: NodeSet =
                demand.positions(min_bytes).take(max_shards - planned_shards).collect();
            if planned_spans.contains(&span_key(segment)) {
                continue;
            }
            if !segment.info.span.is_alone()
                && self.holds_span(&segment.pack, share)
                && let Some(position) = self.unavailable_data(&segment.pack).iter().next()
                && let Some(last) = segment.span().last()
                && let is_decoded = is_cached(shard_key(&last, position))
                // Only a decode loads parity. Once that has begun, it is not given up.
                && let parity = preferred - NodeSet::first(segment.info.geometry.data())
                && (is_decoded
                    || parity.iter().any(|at| is_cached(shard_key(segment, at)))
                    || !(worthwhile - preferred).is_empty() && is_span_worthwhile(&demands, segment))
            {
                let room = max_shards - planned_shards;
                let Some(shards) = window.add_span(segment, preferred, is_decoded, room) else {
                    break;
                };
                window.decode.extend((!is_decoded).then(|| (segment.clone(), position)));
                (planned_shards, loads_in_pairs) =
                    (planned_shards + shards, Some(window.load.len()));
                planned_spans.push(span_key(segment));
                continue;
            }
            let can_decode = share.can_decode && segment.info.span.is_alone();
            let mut sources = worthwhile & preferred;
            let mut more_shards = sources.len();
            if sources != worthwhile && can_decode {
                // A decode needs k of the segment's shards at once, and yields all its data shards.
                sources = preferred.iter().take(segment.info.geometry.data()).collect();
                keep = segment.used_positions() | sources;
                more_shards = keep.len();
            }
            if planned_shards + more_shards > max_shards {
                break;
            }
            planned_shards += more_shards;
            let unavailable = (worthwhile - preferred).iter().next().filter(|_| can_decode);
            window.decode.extend(unavailable.map(|position| (segment.clone(), position)));
            window.keep.extend(keep.iter().map(|position| shard_key(segment, position)));
            window.load.extend(sources.iter().map(|position| (segment.clone(), position)));
            let reaches_end = sources.contains(NodeIndex(segment.used_positions().len() as u8 - 1));
            if reaches_end && (segment.index % 2 == 1 || segment.info.is_last) {
                loads_in_pairs = Some(window.load.len());
            }
        }
        let behind = read.hint.filter(|_| !share.is_cramped);
        window.keep.extend(behind.into_iter().flat_map(|hint| self.shards_behind(hint)));
        // A disk has to seek between streams, so each stream asks it for two shards at a time: the
        // loads end with a pair of segments. That needs a window of two and a half segments. With
        // four readers on 16 disks, it halves how often a disk's reads change from one file to
        // another.
        if stream.other_streams > 0 && 2 * planned_shards >= 5 * data_shards {
            window.load.truncate(loads_in_pairs.unwrap_or(usize::MAX));
        }
        window
    }

    /// How many shards it takes to decode one of a pack's spans in the cache. Returns `None` if the
    /// pack has no spans of several segments, or needs no decoding.
    pub(super) fn shards_to_decode_span(&self, pack: &Pack) -> Option<usize> {
        let (segments, data) = (usize::from(pack.info().span_segments), pack.geometry().data());
        (segments > 1).then_some(())?;
        let unavailable = self.unavailable_data(pack).len();
        (unavailable > 0).then_some(segments * (data + unavailable))
    }

    fn unavailable_data(&self, pack: &Pack) -> NodeSet {
        NodeSet::first(pack.geometry().data()) - self.shard_io.preferred_positions(pack)
    }

    /// How many decoded shards of a span a stream may hold. One place is left for reading ahead.
    fn room_to_decode(&self, pack: &Pack, share: StreamShare) -> usize {
        let in_span = usize::from(pack.info().span_segments) * self.unavailable_data(pack).len();
        in_span.min(share.shards.saturating_sub(1).max(1))
    }

    /// Whether a pack's spans need decoding, and one of them fits in `share` with all its sources.
    fn holds_span(&self, pack: &Pack, share: StreamShare) -> bool {
        self.shards_to_decode_span(pack).is_some_and(|shards| shards <= share.shards)
    }

    /// The demand of a stream whose `read` has met a missing shard of a span that is not decoded.
    pub(super) fn span_demand(
        &self,
        read: &ObservedRead,
        stream: &StreamStatus,
        share: StreamShare,
    ) -> SpanDemand {
        let (segment, pack) = (read.segment, &read.segment.pack);
        let span_bytes = segment.span_len() * pack.info().segment_bytes();
        let demands = self.demand_of(read, stream, span_bytes, PREFETCH_RAMP);
        let segments = demands.iter().filter(|it| span_key(&it.segment) == span_key(segment));
        let wanted = segments.count() * self.unavailable_data(pack).len();
        SpanDemand {
            shards: wanted.min(self.room_to_decode(pack, share)),
            loads_all: self.holds_span(pack, share) && is_span_worthwhile(&demands, segment),
        }
    }

    /// The demand of a stream's next `most_bytes`, or of as many as its `ramp` allows. At a missing
    /// shard of a span, the file counts up to the span's end, since each step of a ramp would read
    /// much of the span again.
    fn demand_of(
        &self,
        read: &ObservedRead,
        stream: &StreamStatus,
        most_bytes: usize,
        ramp: usize,
    ) -> Vec<SegmentDemand> {
        let mut bytes = most_bytes.min(stream.total_bytes.saturating_mul(ramp));
        if bytes < most_bytes
            && !read.segment.info.span.is_alone()
            && !self.shard_io.is_preferred(&read.segment.pack, read.position)
            && let Some(hint) = read.hint
        {
            let segment = read.segment;
            let end =
                (segment.span_start() + segment.span_len()) * segment.pack.info().segment_bytes();
            let in_span = (end - read.offset as usize).min(most_bytes);
            let (pieces, _) = (hint.locate)(hint.next_bytes(in_span));
            bytes = bytes.max(pieces.iter().map(|(_, len)| *len as usize).sum());
        }
        self.demand_ahead(read.address(), read.hint, bytes)
    }

    /// Returns how many shards of read-ahead keep a pack's disks busy, and the ramp by which a
    /// stream gets there. Nodes that share one disk need fewer shards, unless whole segments have
    /// to be decoded ahead.
    fn depth_and_ramp(&self, pack: &Pack, hint: Option<ReadHint>) -> (usize, usize) {
        let data_shards = pack.geometry().data();
        let needs_decoding = !self.unavailable_data(pack).is_empty();
        if !self.cluster.members().share_one_disk(pack.stripe().nodes()) || needs_decoding {
            // A span is of no use until all of it has arrived.
            let span = self.shards_to_decode_span(pack).unwrap_or(0);
            ((PREFETCH_SEGMENTS * data_shards).max(MIN_PREFETCH_SHARDS).max(span), PREFETCH_RAMP)
        } else if hint.is_some_and(|hint| hint.is_contiguous_for(hint.len)) {
            (MIN_PREFETCH_SHARDS, PREFETCH_RAMP_ON_ONE_DISK)
        } else {
            (MIN_PREFETCH_SHARDS, PREFETCH_RAMP)
        }
    }

    /// The demand of the next `bytes` of a stream at `address`, in the order in which the segments
    /// are first wanted. It follows the hinted file, and then the packs from where that file ends.
    fn demand_ahead(
        &self,
        mut address: PackAddress,
        hint: Option<ReadHint>,
        mut bytes: usize,
    ) -> Vec<SegmentDemand> {
        let (pieces, file_ends) = match hint {
            Some(hint) => self.locate_stored(hint, hint.next_bytes(bytes)),
            None => (Vec::new(), true),
        };
        let mut demands = Vec::new();
        for (start, len) in pieces {
            self.add_demand(&mut demands, start, len as usize, false);
            (address, bytes) = (start.after(len.into()), bytes.saturating_sub(len as usize));
        }
        if file_ends {
            self.add_demand(&mut demands, address, bytes, true);
        }
        demands
    }

    /// The shards just before a read, which reads that arrive out of order may still want.
    fn shards_behind(&self, hint: ReadHint) -> Vec<ShardKey> {
        let start = hint.offset.saturating_sub((MAX_REORDERED_READS * hint.len) as u64);
        let mut demands = Vec::new();
        for (address, len) in self.locate_stored(hint, start..hint.offset).0 {
            self.add_demand(&mut demands, address, len as usize, false);
        }
        demands.iter().flat_map(|it| it.positions(1).map(|at| shard_key(&it.segment, at))).collect()
    }

    /// Looks up a range of the hinted file, and converts its addresses from content to stored
    /// bytes.
    fn locate_stored(&self, hint: ReadHint, range: Range<u64>) -> FileLocations {
        let (mut pieces, file_ends) = (hint.locate)(range);
        if self.cluster.encryption().is_encrypted() {
            for (address, len) in &mut pieces {
                let stored =
                    stored_range(&(address.offset as usize..(address.offset + *len) as usize));
                (address.offset, *len) = (stored.start as u32, stored.len() as u32);
            }
        }
        (pieces, file_ends)
    }

    /// Adds `len` bytes at `address` to `demands`. With `crosses_packs`, bytes beyond the end of
    /// the pack are taken from the packs that follow. It stops at a pack that is not sealed.
    fn add_demand(
        &self,
        demands: &mut Vec<SegmentDemand>,
        mut address: PackAddress,
        mut len: usize,
        crosses_packs: bool,
    ) {
        while len > 0
            && let Some(pack) = self.table.get(address.pack)
        {
            if address.offset >= pack.info().len {
                if !crosses_packs {
                    return;
                }
                address =
                    PackAddress { pack: address.pack.after(pack.info().segments()), offset: 0 };
                continue;
            }
            let (segment, offset) = pack.locate(address.offset);
            let shard_bytes = segment.shard_bytes();
            let part =
                len.min(shard_bytes - offset % shard_bytes).min(segment.info.len as usize - offset);
            let is_same = |it: &SegmentDemand| {
                (it.segment.pack.id(), it.segment.index) == (address.pack, segment.index)
            };
            let index = demands.iter().rposition(is_same).unwrap_or(demands.len());
            if index == demands.len() {
                demands.push(SegmentDemand { segment, bytes: [0; MAX_NODES] });
            }
            demands[index].bytes[offset / shard_bytes] += part;
            (address, len) = (address.after(part as u64), len - part);
            if demands.len() > MAX_PLANNED_SEGMENTS {
                return;
            }
        }
    }
}
