//! Reads file data from wherever it is: a sealed pack, or the journal's write buffer.
//!
//! A read of many *parts* joins those that lie close together in one pack into *runs*, and starts
//! many runs before it waits for the first. There is no lock.

use std::sync::Arc;

use crate::cluster::Cluster;
use crate::config::store::{MAX_READ_GAP_BYTES, MAX_READ_RUN_BYTES, READ_RUNS_AT_ONCE};
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId};
use crate::journal::{Journal, PackRecordRebuilder, WriteBuffer};
use crate::node::io::buffer::Bytes;
use crate::pack::{Pack, PackStore, ReadOptions};

/// Where some bytes lie, and the buffer that they are to fill.
pub(crate) type ReadPart<'a> = (PackAddress, &'a mut [u8]);

fn end_of((at, out): &ReadPart) -> u32 {
    at.offset + out.len() as u32
}

/// Where a run of parts begins, and its length with the gaps.
fn span(run: &[ReadPart]) -> (PackAddress, usize) {
    (run[0].0, (run.iter().map(end_of).max().unwrap_or(0) - run[0].0.offset) as usize)
}

/// Sorts parts, and joins them into runs of at most `longest_bytes`, unless one part is longer.
fn join_into_runs(mut parts: Vec<ReadPart>, longest_bytes: u32) -> Vec<Vec<ReadPart>> {
    parts.sort_unstable_by_key(|(at, _)| *at);
    let mut runs = Vec::<Vec<ReadPart>>::new();
    for part in parts {
        let is_continued = |run: &&mut Vec<ReadPart>| {
            let (start, end) = (run[0].0, end_of(&run[run.len() - 1]));
            start.pack == part.0.pack
                && part.0.offset <= end + MAX_READ_GAP_BYTES
                && end_of(&part) - start.offset <= longest_bytes
        };
        match runs.last_mut().filter(is_continued) {
            Some(run) => run.push(part),
            None => runs.push(vec![part]),
        }
    }
    runs
}

/// Reads verified bytes by their address.
pub(crate) struct DataReader {
    packs: Arc<PackStore>,
    buffer: Arc<WriteBuffer>,
    records: Arc<PackRecordRebuilder>,
    is_read_only: bool,
}

impl DataReader {
    pub(super) fn new(cluster: &Cluster, packs: &Arc<PackStore>, journal: &Journal) -> Self {
        Self {
            packs: packs.clone(),
            buffer: journal.buffer().clone(),
            records: journal.records().clone(),
            is_read_only: !cluster.settings().access.writes(),
        }
    }

    /// Reads the front of the `len` bytes at `at`: at least one byte, and at most one shard's.
    pub fn read(&self, at: PackAddress, len: usize, options: &ReadOptions) -> Result<Bytes> {
        let look_up = || self.packs.table().get(at.pack);
        let read_sealed =
            |pack: &Arc<Pack>| self.packs.reader().read(pack, at.offset, len, options);
        let unreadable = || Err(Error::Unreadable { segment: at.pack.0 });
        let before = look_up();
        // The pack may be sealed between the first two looks, so the table gets a second one.
        let read = before.as_ref().map(read_sealed).or_else(|| self.buffer.read(at, len).map(Ok));
        match read.or_else(|| look_up().as_ref().map(read_sealed)).unwrap_or_else(unreadable) {
            // The pack's files may be intact, and its record wrong. A writer leaves that to fsck.
            Err(Error::Unreadable { .. }) if self.is_read_only && at.pack != PackId::LOST => {
                self.records.recheck_record(at.pack)?;
                let is_new = |pack: &Arc<Pack>| before.is_none_or(|it| !Arc::ptr_eq(&it, pack));
                look_up().filter(is_new).as_ref().map_or_else(unreadable, read_sealed)
            }
            read => read,
        }
    }

    /// Fills one part.
    pub fn read_into(&self, (mut at, mut out): ReadPart, options: &ReadOptions) -> Result<()> {
        while !out.is_empty() {
            let bytes = self.read(at, out.len(), options)?;
            out[..bytes.len()].copy_from_slice(&bytes);
            (at, out) = (at.after(bytes.len() as u64), &mut out[bytes.len()..]);
        }
        Ok(())
    }

    /// Fills all of `parts`, in as few calls as their addresses allow. None of them may be empty.
    pub fn gather(&self, parts: Vec<ReadPart>, options: &ReadOptions) -> Result<()> {
        let (reader, limit_bytes) =
            (self.packs.reader(), self.packs.memory().shares().gathering_bytes());
        let mut runs = join_into_runs(parts, limit_bytes.min(MAX_READ_RUN_BYTES) as u32);
        let mut rest = &mut runs[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |run: &&Vec<ReadPart>| {
                bytes += span(run).1;
                bytes <= limit_bytes
            };
            let count = rest.iter().take(READ_RUNS_AT_ONCE).take_while(fits).count().max(1);
            let runs = rest.split_off_mut(..count).expect("so many are left");
            let begin = |run: &Vec<ReadPart>| {
                let (at, len) = span(run);
                reader.begin_read(&self.packs.table().get(at.pack)?, at.offset, len, options).ok()
            };
            let reads: Vec<_> = runs.iter().map(begin).collect();
            for (run, read) in runs.iter_mut().zip(reads) {
                let front = read.and_then(|read| reader.end_read(read, options).ok());
                self.fill_run(run, front, options)?;
            }
        }
        Ok(())
    }

    /// Fills a run's parts from `front`, which is the beginning of its span, and from further
    /// reads. What cannot be read may lie in a gap, so after a failure each part gets a try of its
    /// own.
    fn fill_run(
        &self,
        run: &mut [ReadPart],
        front: Option<Bytes>,
        options: &ReadOptions,
    ) -> Result<()> {
        let (start, len) = span(run);
        let end = start.offset as usize + len;
        let mut held = front.map(|bytes| (start.offset as usize, bytes));
        for (at, out) in run {
            let mut done = 0;
            while done < out.len()
                && let Some((held_offset, bytes)) = &held
            {
                let offset = at.offset as usize + done;
                match offset.checked_sub(*held_offset).and_then(|skip| bytes.get(skip..)) {
                    Some(rest @ [_, ..]) => {
                        let len = rest.len().min(out.len() - done);
                        out[done..][..len].copy_from_slice(&rest[..len]);
                        done += len;
                    }
                    _ => {
                        let more = self.read(at.after(done as u64), end - offset, options);
                        held = more.ok().map(|bytes| (offset, bytes));
                    }
                }
            }
            self.read_into((at.after(done as u64), &mut out[done..]), options)?;
        }
        Ok(())
    }
}
