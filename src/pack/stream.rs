//! Serves readers that go through the packs in order: whole shards, loaded ahead and decoded once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::PackStore;
use super::cache::{Load, ReadHint, key};
use super::pack::Segment;
use super::read::{ReadAhead, ReadOptions, decode};
use super::window::Window;
use crate::code::{DecodePlan, Fetch, NodeIndex, NodeSet};
use crate::format::pack::PackAddress;
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::{IoPriority, JobContext};
use crate::node::shard::{ReadMeter, Shard};
use crate::runtime::Mutex;

/// What a stream keeps for the reads that it has overtaken.
const SHARDS_BEHIND: usize = 6;

/// How many segments are decoded before their reader gets to them.
const DECODED_AHEAD: usize = 2;

impl PackStore {
    /// Gives back the memory of readers and writers that have stopped.
    pub fn release_idle_memory(&self) {
        self.cache.lock().release_if_idle();
    }

    pub fn drop_cache(&self) {
        self.cache.lock().release();
    }

    /// Notes a read. Returns its whole shard, if a stream has that or is about to.
    pub(super) fn streamed_shard(
        &self,
        segment: &Segment,
        position: NodeIndex,
        offset: u32,
        len: usize,
        &ReadOptions { hint: course, read_ahead: ahead, .. }: &ReadOptions,
    ) -> Option<Bytes> {
        let lane = match ahead {
            ReadAhead::Eager => IoPriority::ReadAhead,
            ReadAhead::Background => IoPriority::Background,
            ReadAhead::Off => return None,
        };
        let shard = (segment, key(segment, position));
        let Some(flow) = self.cache.lock().note_read(shard, (offset, len), course) else {
            return self.cached_shard(segment, position);
        };
        let budget = self.shard_budget();
        // A stream without room for a whole segment would lose each before it had used it.
        let share = (budget / (1 + flow.rivals)).saturating_sub(SHARDS_BEHIND.min(budget / 2));
        let may_decode = share > segment.info.geometry.nodes();
        let is_short_of_memory = budget == self.memory.shards_for_reading();
        // A stream that rivals keep evicting, or whose file is scattered, would decode much for little.
        let will_use_a_shard = || {
            let ahead =
                |it: ReadHint| it.offset..it.offset.saturating_add(segment.shard_bytes() as u64);
            (flow.rivals == 0 || share > 0)
                && course.is_none_or(|it| (it.locate)(ahead(it)).0.len() <= 2)
        };
        if flow.has_moved {
            let at = PackAddress { pack: segment.pack.id(), offset };
            let Window { wanted, loads, lacking } =
                self.plan_window((segment, at), course, &flow, (share, may_decode));
            if self.cache.lock().set_window(&flow, wanted, budget) {
                self.has_readers.store(true, Relaxed);
                for (segment, position) in &loads {
                    self.load_shard(segment, *position, lane);
                }
                if ahead == ReadAhead::Eager && flow.rivals == 0 {
                    lacking.into_iter().take(DECODED_AHEAD).for_each(|it| self.decode_ahead(it));
                }
            }
        }
        match self.cached_shard(segment, position) {
            None if may_decode && !self.is_quick_helper(&segment.pack, position) => {
                self.decode_whole(segment, position)
            }
            None if is_short_of_memory
                && !self.is_quick_helper(&segment.pack, position)
                && will_use_a_shard() =>
            {
                self.decode_lost_shard(segment, position)
            }
            cached => cached,
        }
    }

    /// None if the readers' share of memory is used up.
    fn load_shard(
        &self,
        segment: &Segment,
        position: NodeIndex,
        lane: IoPriority,
    ) -> Option<Arc<Mutex<Load>>> {
        self.cache.lock().get_or_start(key(segment, position), || {
            let (source, bytes) = (self.shard_source(segment, position), segment.info.file_bytes());
            // The charge goes with the bytes, which a disk or a reader may hold longer than the cache does.
            let charge = parking_lot::Mutex::new(Some(self.memory.charge_reading(bytes as usize)?));
            let read = move |vault: &dyn NodeBackend| {
                let Shard { header, bytes } = Shard::read(vault, source.id, &ReadMeter::default())?;
                Ok(Shard {
                    header,
                    bytes: charge.lock().take().into_iter().fold(bytes, Bytes::charged),
                })
            };
            Some(Load::Running(source, self.run_timed(source.id.node, lane, bytes, read)))
        })
    }

    fn cached_shard(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        let load = self.cache.lock().get(key(segment, position))?;
        self.await_shard(segment, position, &load)
    }

    /// None if its node cannot give it, or is so slow that it is better decoded.
    fn await_shard(
        &self,
        segment: &Segment,
        position: NodeIndex,
        load: &Mutex<Load>,
    ) -> Option<Bytes> {
        let mut load = load.lock();
        let shard = match std::mem::replace(&mut *load, Load::Failed) {
            Load::Running(source, task) => {
                task.promote();
                let go_on = || self.is_worth_waiting(&segment.pack, source.id.node);
                let read = task
                    .poll(Default::default())
                    .or_else(|| go_on().then(|| task.wait_while(go_on))?);
                let note = |error| self.note_read_failure(&segment.pack, &source, &error);
                let shard = read.and_then(|read| read.map_err(note).ok());
                // The reader then goes to the shard itself, and has the segment examined.
                shard.filter(|it| !it.header.proves_wrong_shard()).map(|shard| shard.bytes)
            }
            Load::Done(shard) => Some(shard),
            Load::Failed => None,
        };
        match &shard {
            Some(shard) => *load = Load::Done(shard.clone()),
            None => self.cache.lock().remove(key(segment, position)),
        }
        shard
    }

    /// A plan to decode `position` and every other data shard that is lost or slow, from k whole shards.
    fn plan_whole(
        &self,
        segment: &Segment,
        position: NodeIndex,
    ) -> Option<(NodeSet, Box<dyn DecodePlan>)> {
        let (data, quick) = (segment.info.geometry.data(), self.quick_helpers(&segment.pack));
        self.try_slow_helpers(segment, quick);
        let helpers = quick - NodeSet::single(position);
        let wanted = NodeSet::first(data) - helpers;
        let (code, sources) = (segment.code(), helpers.iter().take(data).collect());
        Some((wanted, code.plan_decode(wanted, 0..code.sub_chunks(), sources).ok()?))
    }

    /// Rival streams keep the processors busy without this.
    fn decode_ahead(&self, (segment, position): (Segment, NodeIndex)) {
        let (segments, key) = (self.itself.clone(), key(&segment, position));
        let decode = move |_: &JobContext| {
            segments.upgrade().and_then(|it| it.decode_whole(&segment, position));
            Ok(())
        };
        self.cache.lock().expect(key, || self.decoder.run_in(IoPriority::ReadAhead, decode));
    }

    /// For a reader whose share has no room for a whole segment: decodes one shard into the cache, in the room
    /// that maintenance leaves. Run by run, that would take hundreds of requests to each node.
    fn decode_lost_shard(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        let _decoding = self.decoding.lock();
        if let Some(shard) = self.cached_shard(segment, position) {
            return Some(shard);
        }
        let (data, code) = (segment.info.geometry.data(), segment.code());
        let charge = self.memory.charge_reading(segment.shard_bytes())?;
        let _lease = self.memory.lease_if_idle((data + 2) * segment.info.file_bytes() as usize)?;
        let (wanted, all) = (NodeSet::single(position), code.sub_chunks());
        let sources = (self.quick_helpers(&segment.pack) - wanted).iter().take(data).collect();
        let plan = code.plan_decode(wanted, 0..all, sources).ok()?;
        let manner = ReadOptions { priority: IoPriority::ReadAhead, ..ReadOptions::with_lease() };
        let shards = self.load_all(segment, sources, &manner, true).ok()?;
        let whole = |fetch: &Fetch| {
            let shard = shards.iter().find(|it| it.header.id.position == fetch.node)?;
            (fetch.sub_chunks() == all && !shard.header.proves_wrong_shard())
                .then(|| shard.bytes.clone())
        };
        let fetched = plan.fetches().iter().map(whole).collect::<Option<Vec<_>>>()?;
        let shard = decode(&*plan, segment.width(), &fetched, 1, all).pop()?.charged(charge);
        self.cache.lock().put(key(segment, position), shard.clone());
        Some(shard)
    }

    /// Decodes a segment's lost data shards into the cache, and returns `position`'s.
    fn decode_whole(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        let (wanted, plan) = self.plan_whole(segment, position)?;
        let all = segment.code().sub_chunks();
        // From k nodes, a whole shard depends on all of each. Were it less, runs would serve.
        plan.fetches().iter().all(|fetch| fetch.sub_chunks() == all).then_some(())?;
        let sources = plan.fetches().iter().map(|fetch| fetch.node);
        let loads: Vec<_> = sources
            .map(|position| {
                Some((position, self.load_shard(segment, position, IoPriority::ReadAhead)?))
            })
            .collect::<Option<_>>()?;
        let fetched =
            loads.iter().map(|(position, load)| self.await_shard(segment, *position, load));
        let fetched = fetched.collect::<Option<Vec<_>>>()?;
        let _decoding = self.decoding.lock();
        if let Some(shard) = self.cached_shard(segment, position) {
            return Some(shard);
        }
        let charges = wanted.iter().map(|_| self.memory.charge_reading(segment.shard_bytes()));
        let charges = charges.collect::<Option<Vec<_>>>()?;
        let shards = decode(&*plan, segment.width(), &fetched, wanted.len(), all);
        let shards =
            Vec::from_iter(shards.into_iter().zip(charges).map(|(it, charge)| it.charged(charge)));
        let mut cache = self.cache.lock();
        wanted
            .iter()
            .zip(&shards)
            .for_each(|(lost, shard)| cache.put(key(segment, lost), shard.clone()));
        wanted.iter().zip(shards).find(|(lost, _)| *lost == position).map(|(_, shard)| shard)
    }
}
