//! Works out which shards a stream will want next: those of the rest of its file, and then those
//! that follow in the log.

use std::ops::Range;

use super::PackStore;
use super::cache::{FileLocations, Flow, Key, OVERTAKING, ReadHint, key};
use super::pack::{Pack, Segment};
use crate::code::{MAX_NODES, NodeIndex, NodeSet};
use crate::format::encryption::stored_range;
use crate::format::pack::PackAddress;

/// A stream reads this many segments ahead, so that each disk has its next shard asked for.
const SEGMENTS_AHEAD: usize = 4;

/// Narrow stripes take more, for the same time. Nodes that share one disk take just so many: half as
/// many would let it pause, and more would only touch more fresh memory.
pub(super) const FEWEST_SHARDS: usize = 24;

/// It reads no further ahead than this many times as far as it has come.
const RAMP: usize = 8;

/// Many disks fetch what is not wanted side by side. One takes its time for all of it. This is only for a
/// file that lies in order: of a scattered one, a short window wants too little of any shard to load it.
const RAMP_ON_ONE_DISK: usize = 1;

/// A shard is loaded whole if one part in so many of it is wanted.
const WORTH_FROM: usize = 16;

#[derive(Default)]
pub(super) struct Window {
    /// To be kept, if they are there.
    pub wanted: Vec<Key>,
    pub loads: Vec<(Segment, NodeIndex)>,
    /// For each segment that has to be decoded, one of the shards that it lacks.
    pub lacking: Vec<(Segment, NodeIndex)>,
}

/// How many bytes are wanted of each of a segment's shards.
type Need = (Segment, [usize; MAX_NODES]);

impl PackStore {
    /// Adds `len` bytes at `at` to `needs`. With `runs_on`, they may go on into the packs that follow.
    fn add_need(&self, needs: &mut Vec<Need>, mut at: PackAddress, mut len: usize, runs_on: bool) {
        while len > 0
            && let Some(pack) = self.get(at.pack)
        {
            if at.offset >= pack.info().len {
                at = PackAddress { pack: at.pack.after(pack.info().segments()), offset: 0 };
                len = if runs_on { len } else { 0 };
                continue;
            }
            let (segment, place) = pack.locate(at.offset);
            let shard_bytes = segment.shard_bytes();
            let part =
                len.min(shard_bytes - place % shard_bytes).min(segment.info.len as usize - place);
            let is_same = |(it, _): &Need| (it.pack.id(), it.index) == (at.pack, segment.index);
            let index = needs.iter().rposition(is_same).unwrap_or(needs.len());
            needs.extend((index == needs.len()).then_some((segment, [0; MAX_NODES])));
            needs[index].1[place / shard_bytes] += part;
            (at, len) = (at.after(part as u64), len - part);
            if needs.len() > 8 * FEWEST_SHARDS {
                return;
            }
        }
    }

    /// Where a part of the file is stored.
    fn places(&self, course: ReadHint, range: Range<u64>) -> FileLocations {
        let (mut places, is_all) = (course.locate)(range);
        for (at, len) in places.iter_mut().filter(|_| self.members.encryption().is_encrypted()) {
            let stored = stored_range(&(at.offset as usize..(at.offset + *len) as usize));
            (at.offset, *len) = (stored.start as u32, stored.len() as u32);
        }
        (places, is_all)
    }

    /// In the order in which they are first wanted.
    fn needs(&self, mut at: PackAddress, course: Option<ReadHint>, mut bytes: usize) -> Vec<Need> {
        let ahead =
            |it: ReadHint| self.places(it, it.offset..it.offset.saturating_add(bytes as u64));
        let (places, runs_on) = course.map_or((Vec::new(), true), ahead);
        let mut needs = Vec::new();
        for (place, len) in places {
            self.add_need(&mut needs, place, len as usize, false);
            (at, bytes) = (place.after(len.into()), bytes.saturating_sub(len as usize));
        }
        self.add_need(&mut needs, at, if runs_on { bytes } else { 0 }, true);
        needs
    }

    /// The shards of reads that have been overtaken.
    fn behind(&self, course: ReadHint) -> Vec<Key> {
        let (start, mut needs) =
            (course.offset.saturating_sub((OVERTAKING * course.len) as u64), Vec::new());
        for (at, len) in self.places(course, start..course.offset).0 {
            self.add_need(&mut needs, at, len as usize, false);
        }
        let keys = |(segment, needs): &Need| {
            let wanted = segment.used_positions().iter().filter(|it| needs[it.get()] > 0);
            Vec::from_iter(wanted.map(|position| key(segment, position)))
        };
        needs.iter().flat_map(keys).collect()
    }

    /// How many shards keep a pack's disks busy, and the ramp to that. Decoding needs whole segments ahead.
    fn shards_ahead(&self, pack: &Pack, course: Option<ReadHint>) -> (usize, usize) {
        let is_in_order = |it: ReadHint| {
            (it.locate)(it.offset..it.offset.saturating_add(it.len as u64)).0.len() <= 2
        };
        let geometry = pack.geometry();
        let needs_decoding =
            !(NodeSet::first(geometry.data()) - self.quick_helpers(pack)).is_empty();
        match self.members.share_one_disk(pack.stripe().nodes()) && !needs_decoding {
            true if course.is_some_and(is_in_order) => (FEWEST_SHARDS, RAMP_ON_ONE_DISK),
            true => (FEWEST_SHARDS, RAMP),
            false => ((SEGMENTS_AHEAD * geometry.data()).max(FEWEST_SHARDS), RAMP),
        }
    }

    /// For a stream that is `at` a place in `first`, and may hold `share` shards.
    pub(super) fn plan_window(
        &self,
        (first, at): (&Segment, PackAddress),
        course: Option<ReadHint>,
        flow: &Flow,
        (share, may_decode): (usize, bool),
    ) -> Window {
        let data = first.info.geometry.data();
        // A short last segment says nothing of those that follow.
        let shard_bytes = first.pack.info().segment_bytes() / data;
        let (ahead, ramp) = self.shards_ahead(&first.pack, course);
        let bytes =
            (ahead.min(share).max(1) * shard_bytes).min(flow.run_bytes.saturating_mul(ramp));
        let (mut window, mut held, mut paired) = (Window::default(), 0, None);
        for (segment, needs) in self.needs(at, course, bytes) {
            let wanting =
                |least| segment.used_positions().iter().filter(move |it| needs[it.get()] >= least);
            let (mut wanted, quick): (NodeSet, _) =
                (wanting(1).collect(), self.quick_helpers(&segment.pack));
            let least = segment.shard_bytes().div_ceil(WORTH_FROM);
            let worthwhile: NodeSet = wanting(least).take(share.max(1) - held).collect();
            let (mut sources, mut more) = (worthwhile & quick, (worthwhile & quick).len());
            if sources != worthwhile && may_decode {
                // Decoding uses a segment's shards all at once.
                sources = quick.iter().take(segment.info.geometry.data()).collect();
                wanted = segment.used_positions() | sources;
                more = wanted.len();
            }
            if held + more > share.max(1) {
                break;
            }
            held += more;
            let lacking = (worthwhile - quick).iter().next().filter(|_| may_decode);
            window.lacking.extend(lacking.map(|position| (segment.clone(), position)));
            window.wanted.extend(wanted.iter().map(|position| key(&segment, position)));
            window.loads.extend(sources.iter().map(|position| (segment.clone(), position)));
            let is_through = sources.contains(NodeIndex(segment.used_positions().len() as u8 - 1));
            if is_through && (segment.index % 2 == 1 || segment.info.is_last) {
                paired = Some(window.loads.len());
            }
        }
        window.wanted.extend(course.into_iter().flat_map(|course| self.behind(course)));
        // Between streams a disk has to seek, so each asks for two of its shards at a time.
        if flow.rivals > 0 && 2 * held >= 5 * data {
            window.loads.truncate(paired.unwrap_or(usize::MAX));
        }
        window
    }
}
