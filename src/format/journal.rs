//! The journal: checksummed *frames*, appended at the same offsets of r + 1 mirrors.
//!
//! A frame is acknowledged only once every mirror has synced it, and only then is the next one
//! written. So recovery can tell a torn write from damage:
//!
//! | Intact copy of this frame | Intact later frame | Meaning                     |
//! |---------------------------|--------------------|-----------------------------|
//! | on some mirror            |                    | replay it                   |
//! | none, and it is first     |                    | damage                      |
//! | none                      | on some mirror     | damage                      |
//! | none                      | none               | the end; never acknowledged |

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::codec::{self, Magic};
use super::history::Rank;
use super::nodes::{NodeId, Nodes};

pub(crate) const MAGIC: &Magic = b"epsfsJNL";

/// The greatest length of a journal.
pub(crate) const MAX_JOURNAL_BYTES: usize = 32 << 20;

const PAGE_BYTES: usize = 4096;

/// Is given a frame's offset and payload, and says how much of the payload is entries. It returns
/// `None` if the frame is not authentic.
pub(crate) type FrameVerifier<'a> = &'a dyn Fn(usize, &[u8]) -> Option<usize>;

/// How a superblock names a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalName {
    /// The rank of the superblock that first named the journal.
    pub rank: Rank,
    /// Random bytes that are in every frame, so that neither another journal's bytes nor a user's
    /// can pass for a frame.
    pub nonce: [u8; 8],
    pub mirrors: Nodes,
}

impl JournalName {
    /// Builds the frame for `entries` at `offset`. Frames fill whole pages, so a torn write cannot
    /// reach back into an acknowledged frame.
    pub fn frame(&self, offset: usize, entries: &[u8]) -> Vec<u8> {
        let mut frame = codec::wrap(MAGIC, &[&self.nonce, &(offset as u64).to_le_bytes(), entries]);
        frame.resize(frame.len().next_multiple_of(PAGE_BYTES), 0);
        frame
    }

    /// The entries of the frame at `offset` of a mirror, and where the next frame starts.
    fn frame_at<'a>(
        &self,
        mirror: &'a [u8],
        offset: usize,
        verify: FrameVerifier,
    ) -> Option<(&'a [u8], usize)> {
        let bytes = mirror.get(offset..)?;
        let stamp = [self.nonce, (offset as u64).to_le_bytes()];
        // The stamp is checked first, because that is cheap.
        bytes.get(codec::ENVELOPE_HEAD_BYTES..)?.strip_prefix(stamp.as_flattened())?;
        let payload = codec::unwrap(MAGIC, bytes).ok()?.1.get(size_of_val(&stamp)..)?;
        let entries = payload.get(..verify(offset, payload)?)?;
        Some((entries, offset + codec::wrapped_len(MAGIC, bytes)?.next_multiple_of(PAGE_BYTES)))
    }

    fn has_frame_after(&self, mirror: &[u8], offset: usize, verify: FrameVerifier) -> bool {
        let mut later = (offset..mirror.len()).step_by(PAGE_BYTES).skip(1);
        later.any(|start| self.frame_at(mirror, start, verify).is_some())
    }

    /// Whether `mirror` has an intact frame that is not in `frames`.
    pub fn contradicts(&self, mirror: &[u8], frames: &[u8], verify: FrameVerifier) -> bool {
        (0..mirror.len()).step_by(PAGE_BYTES).any(|start| {
            let theirs = self.frame_at(mirror, start, verify);
            theirs.is_some() && theirs != self.frame_at(frames, start, verify)
        })
    }

    /// Merges what the mirrors hold. They are fetched one at a time, to bound the memory.
    pub fn recover(
        &self,
        verify: FrameVerifier,
        mut fetch: impl FnMut(NodeId) -> Option<Vec<u8>>,
    ) -> RecoveredJournal {
        let mut found = RecoveredJournal::default();
        let mut starts = Vec::new();
        loop {
            let end_before = found.end;
            found.is_damaged = false;
            found.intact_lens.clear();
            for node in self.mirrors.iter() {
                let Some(mirror) = fetch(node) else { continue };
                while let Some((entries, next)) = self.frame_at(&mirror, found.end, verify) {
                    let first = entries.as_ptr().addr() - mirror.as_ptr().addr();
                    found.entries.push(first..first + entries.len());
                    starts.push(found.end);
                    found.frames.extend_from_slice(&mirror[found.end..next.min(mirror.len())]);
                    found.frames.resize(next, 0);
                    found.end = next;
                }
                found.is_damaged |= self.has_frame_after(&mirror, found.end, verify);
                let gap =
                    starts.iter().find(|&&start| self.frame_at(&mirror, start, verify).is_none());
                found.intact_lens.push((node, gap.copied().unwrap_or(found.end)));
            }
            // One mirror may have bridged a hole in another that was read before it.
            if !found.is_damaged || found.end == end_before {
                // The last frame may be on some mirrors only, if it was never acknowledged.
                let acknowledged = starts.last().map_or(0, |&last| last.max(PAGE_BYTES));
                found.incomplete_mirrors = found.mirrors_shorter_than(acknowledged);
                found.is_damaged |= starts.is_empty();
                return found;
            }
        }
    }
}

/// What could be read of a journal, from all its mirrors together.
#[derive(Default)]
pub(crate) struct RecoveredJournal {
    /// Where each frame's entries lie in `frames`.
    entries: Vec<Range<usize>>,
    /// The bytes that a complete mirror holds.
    pub frames: Vec<u8>,
    /// Whether acknowledged frames are lost.
    pub is_damaged: bool,
    /// The mirrors that are missing an acknowledged frame.
    pub incomplete_mirrors: Nodes,
    /// The offset after the last frame that has been recovered.
    end: usize,
    /// For each mirror that could be reached, the length of its intact front.
    intact_lens: Vec<(NodeId, usize)>,
}

impl RecoveredJournal {
    /// Joins all frames' entries, in the memory that the frames had.
    pub fn into_entries(self) -> Vec<u8> {
        let (mut bytes, mut len) = (self.frames, 0);
        for range in self.entries {
            bytes.copy_within(range.clone(), len);
            len += range.len();
        }
        bytes.truncate(len);
        bytes.shrink_to_fit();
        bytes
    }

    /// The mirrors that could be reached and are intact for less than `len` bytes.
    pub fn mirrors_shorter_than(&self, len: usize) -> Nodes {
        self.intact_lens.iter().filter(|(_, intact)| *intact < len).map(|(node, _)| *node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Recovers from two mirrors of four frames, each with some frames corrupted.
    fn recover(corrupted: [&[usize]; 2]) -> (Vec<u8>, bool, Vec<u8>) {
        let mirrors = Nodes::first(2);
        let name = JournalName { rank: Rank::new(1, 1), nonce: [7; 8], mirrors };
        let frames = [&b""[..], b"a", b"b", b"c"].into_iter().enumerate();
        let intact: Vec<_> =
            frames.flat_map(|(i, text)| name.frame(i * PAGE_BYTES, text)).collect();
        let found = name.recover(&|_, payload| Some(payload.len()), |node| {
            let mut mirror = intact.clone();
            corrupted[node.get()].iter().for_each(|frame| mirror[frame * PAGE_BYTES + 33] ^= 1);
            Some(mirror)
        });
        let (damaged, flawed) =
            (found.is_damaged, found.incomplete_mirrors.iter().map(|node| node.0).collect());
        (found.into_entries(), damaged, flawed)
    }

    #[test]
    fn mirrors_fill_each_others_holes() {
        assert_eq!(recover([&[1, 3], &[2]]), (b"abc".into(), false, vec![0, 1]));
        assert_eq!(recover([&[2], &[1, 3]]), (b"abc".into(), false, vec![0, 1]));
    }

    #[test]
    fn a_torn_last_frame_is_no_damage() {
        assert_eq!(recover([&[3], &[3]]), (b"ab".into(), false, vec![]));
        assert_eq!(recover([&[3], &[]]), (b"abc".into(), false, vec![]));
    }

    #[test]
    fn a_hole_in_every_mirror_is_damage() {
        assert_eq!(recover([&[2], &[2, 3]]), (b"a".into(), true, vec![]));
        assert!(recover([&[0, 1, 2, 3], &[0, 1, 2, 3]]).1);
    }
}
