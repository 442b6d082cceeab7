//! Reads a pack's stored bytes: from their data shard if it is sound and quick, and otherwise by decoding.

use std::ops::Range;
use std::sync::Arc;

use super::cache::ReadHint;
use super::pack::{Pack, Segment};
use super::{PackStore, ShardSource};
use crate::code::{DecodePlan, Fetch, NodeIndex, NodeSet};
use crate::error::{Error, Result, sift};
use crate::format::shard::ShardHeader;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::shard::{ReadMeter, ShardFile};
use crate::node::storage::AccessPattern;
use crate::runtime::Mutex;

/// So many come from flash in a moment, however they lie.
const FEW_SUB_CHUNKS: usize = 32;

/// How what may be wanted next is read.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ReadAhead {
    #[default]
    Eager,
    /// In the time that users leave, until it is needed.
    Background,
    Off,
}

#[derive(Clone, Default)]
pub(crate) struct ReadOptions<'a> {
    pub meter: ReadMeter,
    pub priority: IoPriority,
    /// Whether another thread will answer the user if this one sticks. It may then try the disks
    /// itself, which is faster on flash.
    pub is_hedged: bool,
    pub hint: Option<ReadHint<'a>>,
    pub read_ahead: ReadAhead,
    /// Whether the caller is a job that has room for all of a segment's shards already.
    pub has_lease: bool,
}

impl ReadOptions<'_> {
    /// Reads only what is asked for.
    pub fn no_read_ahead() -> Self {
        Self { read_ahead: ReadAhead::Off, ..Self::default() }
    }

    /// The same, for a job that has a lease.
    pub fn with_lease() -> Self {
        Self { has_lease: true, ..Self::no_read_ahead() }
    }
}

/// A read of one shard that has been started.
enum Reading {
    /// Its bytes are known to be wrong, or are in dispute.
    Barred,
    Done(Buffer),
    /// It yields nothing if the segment has to be examined first.
    Running(ShardSource, JobHandle<Option<Buffer>>),
}

/// What a read of one shard has come to.
enum Answer {
    Bytes(Bytes),
    /// That node cannot give them, or was given up on.
    Nothing,
    /// Its header betrays a wrong shard, so the segment has to be examined first.
    Suspect,
}

/// A read of a pack that has been started.
pub(crate) struct PendingStoredRead(Result<Bytes, Box<Partial>>);

struct Partial {
    segment: Segment,
    position: NodeIndex,
    /// Within the shard.
    range: Range<usize>,
    direct: Option<Reading>,
}

pub(super) fn unreadable(pack: &Pack) -> Error {
    Error::Unreadable { segment: pack.id().0 }
}

pub(super) fn sub_chunks(segment: &Segment, range: &Range<usize>) -> Range<usize> {
    range.start / segment.width()..range.end.div_ceil(segment.width())
}

/// Runs a plan into new buffers.
pub(super) fn decode(
    plan: &dyn DecodePlan,
    width: usize,
    fetched: &[Bytes],
    outputs: usize,
    sub_chunks: usize,
) -> Vec<Bytes> {
    let mut out: Vec<_> = (0..outputs).map(|_| Buffer::new(sub_chunks * width)).collect();
    let fetched: Vec<&[u8]> = fetched.iter().map(|bytes| &bytes[..]).collect();
    plan.decode(width, &fetched, &mut out.iter_mut().map(|b| &mut b[..]).collect::<Vec<_>>());
    out.into_iter().map(Bytes::from).collect()
}

impl PackStore {
    /// Starts reading the front of the `len` bytes at `offset`: at least one byte, and at most one
    /// shard's.
    pub fn begin_stored(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<PendingStoredRead> {
        if len == 0 || offset as usize + len > pack.info().len as usize {
            return Err(unreadable(pack));
        }
        let (segment, place) = pack.locate(offset);
        let shard_bytes = segment.shard_bytes();
        let (position, start) = (NodeIndex((place / shard_bytes) as u8), place % shard_bytes);
        let range = start..shard_bytes.min(start + len);
        // Whole shards would include the sub-chunks that are barred.
        if segment.inconsistency().is_none()
            && let Some(shard) =
                self.streamed_shard(&segment, position, offset, range.len(), manner)
        {
            return Ok(PendingStoredRead(Ok(shard.slice(start, range.len()))));
        }
        let fetch = Fetch { node: position, runs: vec![sub_chunks(&segment, &range)] };
        let is_quick = self.is_quick_helper(pack, position);
        let direct = is_quick.then(|| self.start_read(&segment, &fetch, manner));
        Ok(PendingStoredRead(Err(Box::new(Partial { segment, position, range, direct }))))
    }

    /// The bytes, verified.
    pub fn end_stored(
        &self,
        PendingStoredRead(read): PendingStoredRead,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        read.or_else(|partial| {
            let Partial { segment, position, range, direct } = *partial;
            let direct = direct.map(|reading| self.finish_read(&segment, reading, true, manner));
            let bytes = match direct.transpose()?.flatten() {
                Some(bytes) => bytes,
                None => self.read_run(&segment, position, sub_chunks(&segment, &range), manner)?,
            };
            Ok(bytes.slice(range.start % segment.width(), range.len()))
        })
    }

    /// Sub-chunks of any shard, from wherever they can still be had.
    pub fn read_run(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        loop {
            let known = || (segment.pack.stripe(), segment.inconsistency());
            let before = known();
            match self.read_run_once(segment, position, run.clone(), manner) {
                // Files may have moved from under the reads, or a wrong shard may have been found.
                Err(Error::Unreadable { .. }) if known() != before => {}
                result => return result,
            }
        }
    }

    fn read_run_once(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        let direct =
            |may_give_up| self.read_direct(segment, position, run.clone(), manner, may_give_up);
        let (pack, quick) = (&*segment.pack, self.quick_helpers(&segment.pack));
        if quick.contains(position)
            && let Some(bytes) = direct(true)?
        {
            return Ok(bytes);
        }
        self.try_slow_helpers(segment, quick);
        if let Some(bytes) = self.decode_run(segment, position, &run, NodeSet::EMPTY, manner)? {
            return Ok(bytes);
        }
        // It may only be slow, and a damaged file may well be sound just here.
        if self.reachable_positions(pack).contains(position)
            && let Some(bytes) = direct(false)?
        {
            return Ok(bytes);
        }
        if run.len() == 1 || pack.is_retired() {
            return Err(unreadable(pack));
        }
        // Damage to many shards may lie in different places, and a shorter run depends on fewer.
        let middle = run.start + run.len() / 2;
        let front = self.read_run_once(segment, position, run.start..middle, manner)?;
        let back = self.read_run_once(segment, position, middle..run.end, manner)?;
        Ok(Buffer::copy_of(&[&front[..], &back[..]].concat()).into())
    }

    /// From the shard itself, or not at all.
    pub(super) fn read_direct(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        manner: &ReadOptions,
        may_give_up: bool,
    ) -> Result<Option<Bytes>> {
        let fetch = Fetch { node: position, runs: vec![run] };
        self.finish_read(segment, self.start_read(segment, &fetch, manner), may_give_up, manner)
    }

    /// Without the nodes at `shunned`.
    pub(super) fn decode_run(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: &Range<usize>,
        shunned: NodeSet,
        manner: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let (pack, wanted) = (&*segment.pack, NodeSet::single(position));
        let (mut failed, mut given_up) =
            (wanted | shunned | segment.wrong_positions(), NodeSet::EMPTY);
        loop {
            let plan_from =
                |sources| segment.code().plan_decode(wanted, run.clone(), sources - failed);
            // Others may be waiting for this one's memory, so it waits for no slow node that it can do without.
            let plan = plan_from(self.quick_helpers(pack) - given_up);
            let may_give_up = plan.is_ok();
            let plan = plan
                .or_else(|_| plan_from(self.intact_positions(pack)))
                .or_else(|_| plan_from(self.reachable_positions(pack)));
            let Ok(plan) = plan else { return Ok(None) };
            let bytes =
                plan.fetches().iter().map(Fetch::sub_chunks).sum::<usize>() * segment.width();
            if bytes > self.memory.shares().decoding_bytes && run.len() > 1 {
                return self.decode_in_halves(segment, position, run, shunned, manner);
            }
            let room = self.memory.lease_for_decoding(bytes);
            // Tried in place, it could stick to a disk beyond any deadline, and keep that room.
            let manner =
                &ReadOptions { is_hedged: manner.is_hedged && room.is_none(), ..manner.clone() };
            if manner.is_hedged {
                plan.fetches().iter().for_each(|fetch| self.announce(segment, fetch));
            }
            let reads: Vec<_> =
                plan.fetches().iter().map(|f| self.start_read(segment, f, manner)).collect();
            let (mut fetched, mut is_suspect) = (Vec::new(), false);
            for (fetch, reading) in plan.fetches().iter().zip(reads) {
                let answer = self.await_read(segment, reading, may_give_up)?;
                is_suspect |= matches!(answer, Answer::Suspect);
                match answer {
                    Answer::Bytes(bytes) => fetched.push(bytes),
                    _ if may_give_up => given_up.insert(fetch.node),
                    _ => failed.insert(fetch.node),
                }
            }
            if fetched.len() == plan.fetches().len() {
                return Ok(decode(&*plan, segment.width(), &fetched, 1, run.len()).pop());
            }
            // The job whose room an examination waits for may itself be waiting for this room.
            drop((fetched, room));
            if is_suspect {
                self.examine_once(segment, manner)?;
            }
        }
    }

    /// For a run that there is too little memory to decode at once.
    fn decode_in_halves(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: &Range<usize>,
        shunned: NodeSet,
        manner: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let (middle, mut whole) =
            (run.start + run.len() / 2, Buffer::new(run.len() * segment.width()));
        for half in [run.start..middle, middle..run.end] {
            let Some(bytes) = self.decode_run(segment, position, &half, shunned, manner)? else {
                return Ok(None);
            };
            whole[(half.start - run.start) * segment.width()..][..bytes.len()]
                .copy_from_slice(&bytes);
        }
        Ok(Some(whole.into()))
    }

    /// The header of the first of `positions` that has a sound one.
    pub fn any_header(
        &self,
        segment: &Segment,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> Option<ShardHeader> {
        positions.iter().find_map(|position| {
            let (id, meter) = (self.shard_source(segment, position).id, meter.clone());
            let open = self.members.node(id.node).run(move |vault| {
                Ok(ShardFile::open(vault, id, AccessPattern::Scattered, &meter)?.header)
            });
            open.wait().ok()
        })
    }

    /// Sets a local disk to work on short runs. Reads that are tried in place would else wait for one disk after another.
    fn announce(&self, segment: &Segment, fetch: &Fetch) {
        let (id, pack) = (self.shard_source(segment, fetch.node).id, &segment.pack);
        let (node, files) = (self.members.node(id.node), self.members.open_shards());
        if fetch.sub_chunks() <= FEW_SUB_CHUNKS
            && node.handle().is_local()
            && let Some(file) = files
                .get((pack.id(), segment.index, id.node))
                .or_else(|| files.any_of(pack.id(), pack.info().segments(), id.node))
        {
            node.workers.run_inline(|| {
                file.will_need(&id.segment, &fetch.runs);
                Some(())
            });
        }
    }

    fn start_read(&self, segment: &Segment, fetch: &Fetch, manner: &ReadOptions) -> Reading {
        if segment.is_barred(fetch) {
            return Reading::Barred;
        }
        let source @ ShardSource { id, .. } = self.shard_source(segment, fetch.node);
        let (key, files) =
            ((segment.pack.id(), segment.index, id.node), self.members.open_shards().clone());
        // The node may have held another of the pack's positions before.
        let mut open = files.get(key).filter(|file| file.header.id == id);
        let (workers, is_unexamined) =
            (self.members.node(id.node).workers.clone(), segment.is_unexamined());
        let is_usable =
            move |file: &ShardFile| !(is_unexamined && file.header.proves_wrong_shard());
        if manner.is_hedged && (fetch.runs.len() == 1 || fetch.sub_chunks() <= FEW_SUB_CHUNKS) {
            open = open.or_else(|| {
                let other = files.any_of(key.0, segment.pack.info().segments(), id.node)?;
                let file = workers
                    .run_inline(|| other.try_open_sibling(id, &manner.meter).filter(is_usable))?;
                Some(files.put(key, workers.defer_close(file)))
            });
            if let Some(file) = &open
                && let Some(buffer) =
                    workers.run_inline(|| file.try_read(&fetch.runs, &manner.meter))
            {
                return Reading::Done(buffer);
            }
        }
        let (runs, meter) = (fetch.runs.clone(), manner.meter.clone());
        let bytes = fetch.sub_chunks() * segment.width();
        // A second attempt opens the file anew.
        let open = Mutex::new(open);
        let task = self.run_timed(id.node, manner.priority, bytes as u64, move |vault| {
            if let Some(file) = { open.lock().take() } {
                return file.read(&runs, &meter).map(Some);
            }
            let file = ShardFile::open(vault, id, AccessPattern::Scattered, &meter)?;
            if !is_usable(&file) {
                return Ok(None);
            }
            let buffer = file.read(&runs, &meter)?;
            files.put(key, workers.defer_close(file));
            Ok(Some(buffer))
        });
        Reading::Running(source, task)
    }

    /// None if that node cannot give the bytes, or if it `may_give_up` on a slow one. Fails if no
    /// other could, either.
    fn finish_read(
        &self,
        segment: &Segment,
        reading: Reading,
        may_give_up: bool,
        manner: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        match self.await_read(segment, reading, may_give_up)? {
            Answer::Bytes(bytes) => Ok(Some(bytes)),
            Answer::Nothing => Ok(None),
            Answer::Suspect => self.examine_once(segment, manner).map(|()| None),
        }
    }

    fn await_read(&self, segment: &Segment, reading: Reading, may_give_up: bool) -> Result<Answer> {
        let (source, task) = match reading {
            Reading::Barred => return Ok(Answer::Nothing),
            Reading::Done(buffer) => return Ok(Answer::Bytes(buffer.into())),
            Reading::Running(source, task) => (source, task),
        };
        let go_on = || !may_give_up || self.is_worth_waiting(&segment.pack, source.id.node);
        let Some(read) = task.wait_while(go_on) else { return Ok(Answer::Nothing) };
        Ok(match sift(read).map_err(Error::Short)? {
            Ok(Some(buffer)) => Answer::Bytes(buffer.into()),
            Ok(None) => Answer::Suspect,
            Err(error) => {
                self.note_read_failure(&segment.pack, &source, &error);
                Answer::Nothing
            }
        })
    }
}
