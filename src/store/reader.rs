//! Reads bytes from wherever they are, in as few calls as their places allow.

use std::sync::Arc;

use super::Store;
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId};
use crate::node::io::buffer::Bytes;
use crate::pack::{Pack, ReadOptions};

/// Reading over a gap this long costs less than another call does.
const LONGEST_GAP_BYTES: u32 = 64 << 10;

const LONGEST_RUN_BYTES: u32 = 2 << 20;

/// How many runs are under way at once, so that all disks seek together.
const RUNS_AT_ONCE: usize = 64;

/// Where some bytes lie, and where they are to go.
pub(crate) type Part<'a> = (PackAddress, &'a mut [u8]);

fn end_of((at, out): &Part) -> u32 {
    at.offset + out.len() as u32
}

/// Where a run of parts begins, and its length.
fn span(run: &[Part]) -> (PackAddress, usize) {
    (run[0].0, (run.iter().map(end_of).max().unwrap_or(0) - run[0].0.offset) as usize)
}

impl Store {
    /// The verified front of the `len` bytes at `at`: at least one byte, and at most one shard's.
    pub fn read(&self, at: PackAddress, len: usize, manner: &ReadOptions) -> Result<Bytes> {
        let (before, sealed) = (self.segments.get(at.pack), |pack: &Arc<Pack>| {
            self.segments.read(pack, at.offset, len, manner)
        });
        // It may be sealed in between.
        let read = before.as_ref().map(sealed).or_else(|| self.journal.read(at, len).map(Ok));
        let read = read.or_else(|| self.segments.get(at.pack).as_ref().map(sealed));
        let unreadable = || Err(Error::Unreadable { segment: at.pack.0 });
        match read.unwrap_or_else(unreadable) {
            // The pack may be whole, and its record wrong. A writer leaves that to fsck.
            Err(Error::Unreadable { .. })
                if !self.members.settings().access.writes() && at.pack != PackId::LOST =>
            {
                self.journal.recheck_record(at.pack)?;
                let is_new = |pack: &Arc<Pack>| before.is_none_or(|it| !Arc::ptr_eq(&it, pack));
                let renewed = self.segments.get(at.pack).filter(is_new);
                renewed.as_ref().map_or_else(unreadable, sealed)
            }
            read => read,
        }
    }

    pub fn read_into(&self, (mut at, mut out): Part, manner: &ReadOptions) -> Result<()> {
        while !out.is_empty() {
            let bytes = self.read(at, out.len(), manner)?;
            out[..bytes.len()].copy_from_slice(&bytes);
            (at, out) = (at.after(bytes.len() as u64), &mut out[bytes.len()..]);
        }
        Ok(())
    }

    /// Fills all of `parts`, none of which is empty.
    pub fn gather(&self, mut parts: Vec<Part>, manner: &ReadOptions) -> Result<()> {
        parts.sort_unstable_by_key(|(at, _)| *at);
        let (mut runs, most_bytes) =
            (Vec::<Vec<Part>>::new(), self.memory().shares().gathering_bytes());
        let longest_bytes = most_bytes.min(LONGEST_RUN_BYTES as usize) as u32;
        for part in parts {
            let joins = |run: &&mut Vec<Part>| {
                let (start, end) = (run[0].0, end_of(&run[run.len() - 1]));
                start.pack == part.0.pack
                    && part.0.offset <= end + LONGEST_GAP_BYTES
                    && end_of(&part) - start.offset <= longest_bytes
            };
            match runs.last_mut().filter(joins) {
                Some(run) => run.push(part),
                None => runs.push(vec![part]),
            }
        }
        let mut rest = &mut runs[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |run: &&Vec<Part>| {
                bytes += span(run).1;
                bytes <= most_bytes
            };
            let count = rest.iter().take(RUNS_AT_ONCE).take_while(fits).count().max(1);
            let runs = rest.split_off_mut(..count).expect("so many are left");
            let begin = |run: &Vec<Part>| {
                let (at, len) = span(run);
                self.segments.begin_read(&self.segments.get(at.pack)?, at.offset, len, manner).ok()
            };
            let reads: Vec<_> = runs.iter().map(begin).collect();
            for (run, read) in runs.iter_mut().zip(reads) {
                // What cannot be read may lie in a gap, so each part gets a try of its own.
                let front = read.and_then(|read| self.segments.end_read(read, manner).ok());
                self.fill(run, front, manner)?;
            }
        }
        Ok(())
    }

    /// `front` is the beginning of the run's span, if that has been read.
    fn fill(&self, run: &mut [Part], front: Option<Bytes>, manner: &ReadOptions) -> Result<()> {
        let (start, len) = span(run);
        let end = start.offset as usize + len;
        let mut held = front.map(|bytes| (start.offset as usize, bytes));
        for (at, out) in run {
            let mut done = 0;
            while done < out.len()
                && let Some((from, bytes)) = &held
            {
                let offset = at.offset as usize + done;
                match offset.checked_sub(*from).and_then(|skip| bytes.get(skip..)) {
                    Some(rest @ [_, ..]) => {
                        let len = rest.len().min(out.len() - done);
                        out[done..][..len].copy_from_slice(&rest[..len]);
                        done += len;
                    }
                    _ => {
                        let more = self.read(at.after(done as u64), end - offset, manner);
                        held = more.ok().map(|bytes| (offset, bytes));
                    }
                }
            }
            self.read_into((at.after(done as u64), &mut out[done..]), manner)?;
        }
        Ok(())
    }
}
