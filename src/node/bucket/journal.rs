//! A mirror of the journal in a bucket. Nothing can be appended to an object, so each frame is an
//! object of its own, whose key has its offset. This module takes no locks.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::keys;
use crate::format::superblock::Rank;
use crate::node::backend::{JournalAppender, SalvagedBytes};
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::errors::is_inconclusive;
use crate::node::storage::objects::{ObjectRead, ObjectStore};

/// An open mirror.
pub(super) struct BucketJournal {
    objects: Arc<dyn ObjectStore>,
    rank: Rank,
}

impl BucketJournal {
    pub fn new(objects: Arc<dyn ObjectStore>, rank: Rank) -> Self {
        Self { objects, rank }
    }
}

/// Drops the zeros at the end, which need no uploading because reading puts them back.
fn trimmed(frames: &[u8]) -> &[u8] {
    &frames[..frames.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

impl JournalAppender for BucketJournal {
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()> {
        self.objects.put(&keys::frame(self.rank, offset), &[trimmed(frame)])
    }
}

/// Stores a copy of a whole journal as one object.
pub(super) fn put_whole(objects: &dyn ObjectStore, rank: Rank, frames: &[u8]) -> io::Result<()> {
    objects.put(&keys::whole_journal(rank, frames.len()), &[trimmed(frames)])
}

/// An object's key, its journal, its offset in that journal, and its length.
type ListedFrame = (String, Rank, u64, u64);

/// Lists the frames whose keys begin with `start`, by journal and offset. Of those at one offset,
/// the longest comes first.
pub(super) fn frames(objects: &dyn ObjectStore, start: &str) -> io::Result<Vec<ListedFrame>> {
    let mut frames = Vec::new();
    objects.list(start, &mut |key, len| {
        frames.extend(keys::parse_frame(key).map(|(rank, offset)| (key.into(), rank, offset, len)));
        Ok(true)
    })?;
    frames.sort_by_key(|(key, rank, offset, len): &ListedFrame| {
        (*rank, *offset, Reverse((*len, key.len())))
    });
    Ok(frames)
}

/// Puts up to `limit` bytes of a journal together from its objects.
pub(super) fn read(
    objects: &dyn ObjectStore,
    rank: Rank,
    limit: usize,
) -> io::Result<SalvagedBytes> {
    let mut frames = frames(objects, &keys::journal(rank)).map_err(|error| match error {
        error if is_inconclusive(&error) => error,
        error => io::Error::new(ErrorKind::NotConnected, error),
    })?;
    frames.retain(|(.., offset, len)| {
        offset.checked_add(*len).is_some_and(|end| end <= limit as u64)
    });
    let end = frames.iter().map(|(.., offset, len)| (offset + len) as usize).max().unwrap_or(0);
    let mut bytes = vec![0; end.next_multiple_of(PAGE_BYTES) + PAGE_BYTES];
    // A journal that was copied whole covers the frames that were there before. If the copy is
    // torn, the frame at which it breaks off supplies the rest.
    let mut covered = 0;
    frames.retain(|&(_, _, offset, len)| {
        let is_new = offset + len > covered;
        covered = covered.max(offset + len);
        is_new
    });
    match objects.read(pieces(&frames, &mut bytes), &|_| {}) {
        Err(error) if !is_inconclusive(&error) => {}
        read => return read.map(|()| SalvagedBytes { bytes, ..SalvagedBytes::default() }),
    }
    // Some frame could not be read. Reading them one by one shows which.
    let mut withheld = None;
    for ((key, skipped, piece), (.., offset, _)) in
        pieces(&frames, &mut bytes).into_iter().zip(&frames)
    {
        match objects.read(vec![(key, skipped, piece)], &|_| {}) {
            Ok(()) => {}
            Err(error) if is_inconclusive(&error) => return Err(error),
            Err(error) => {
                piece.fill(0);
                withheld = Some((*offset as usize, error));
            }
        }
    }
    Ok(SalvagedBytes { bytes, withheld, fault: None })
}

/// Cuts a buffer into one read for each of the `frames`, each of which must end beyond the one
/// before it. A read leaves out the bytes that an earlier frame has.
fn pieces<'a>(frames: &'a [ListedFrame], mut rest: &'a mut [u8]) -> Vec<ObjectRead<'a>> {
    let (mut covered, mut pieces) = (0, Vec::new());
    for (key, _, offset, len) in frames {
        let (start, end) = (u64::max(covered, *offset), offset + len);
        let piece;
        (piece, rest) = rest[(start - covered) as usize..].split_at_mut((end - start) as usize);
        pieces.push((&key[..], start - offset, piece));
        covered = end;
    }
    pieces
}
