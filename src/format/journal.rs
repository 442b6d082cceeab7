//! The journal: checksummed frames, appended to the same offsets of r + 1 mirrors.
//!
//! A frame is acknowledged only once every mirror has synced it, and only then is the next one
//! written. So recovery can tell a torn write from damage:
//!
//! | Sound copy of this frame | Sound later frame | Meaning                    |
//! |--------------------------|-------------------|----------------------------|
//! | on some mirror           |                   | replay it                  |
//! | none, and it is first    |                   | damage                     |
//! | none                     | on some mirror    | damage                     |
//! | none                     | none              | the end; never acknowledged |

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::codec::{self, Magic};
use super::nodes::{NodeId, Nodes};

const MAGIC: &Magic = b"epsfsJNL";

/// No journal is longer.
pub(crate) const MAX_JOURNAL_BYTES: usize = 32 << 20;

const PAGE_BYTES: usize = 4096;

/// Given a frame's offset and payload, says how much of that is entries. None if it is not authentic.
pub(crate) type FrameVerifier<'a> = &'a dyn Fn(usize, &[u8]) -> Option<usize>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalName {
    /// Of the root that first named it.
    pub rank: (u64, u64),
    /// In every frame, so that neither another journal's bytes nor a user's can pass for one.
    pub nonce: [u8; 8],
    pub mirrors: Nodes,
}

impl JournalName {
    /// Frames fill whole pages, so a torn write cannot reach back into an acknowledged one.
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
        vet: FrameVerifier,
    ) -> Option<(&'a [u8], usize)> {
        let bytes = mirror.get(offset..)?;
        let stamp = [self.nonce, (offset as u64).to_le_bytes()];
        // The stamp is checked first, because that is cheap.
        bytes.get(codec::ENVELOPE_HEAD_BYTES..)?.strip_prefix(stamp.as_flattened())?;
        let payload = codec::unwrap(MAGIC, bytes).ok()?.1.get(size_of_val(&stamp)..)?;
        let entries = payload.get(..vet(offset, payload)?)?;
        Some((entries, offset + codec::wrapped_len(MAGIC, bytes)?.next_multiple_of(PAGE_BYTES)))
    }

    fn has_frame_after(&self, mirror: &[u8], offset: usize, vet: FrameVerifier) -> bool {
        let mut later = (offset..mirror.len()).step_by(PAGE_BYTES).skip(1);
        later.any(|start| self.frame_at(mirror, start, vet).is_some())
    }

    /// Whether a mirror has a sound frame that `frames` have not.
    pub fn contradicts(&self, mirror: &[u8], frames: &[u8], vet: FrameVerifier) -> bool {
        (0..mirror.len()).step_by(PAGE_BYTES).any(|start| {
            let theirs = self.frame_at(mirror, start, vet);
            theirs.is_some() && theirs != self.frame_at(frames, start, vet)
        })
    }

    /// Merges what the mirrors hold. They are fetched one at a time, to bound memory.
    pub fn recover(
        &self,
        vet: FrameVerifier,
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
                while let Some((entries, next)) = self.frame_at(&mirror, found.end, vet) {
                    let first = entries.as_ptr().addr() - mirror.as_ptr().addr();
                    found.entries.push(first..first + entries.len());
                    starts.push(found.end);
                    found.frames.extend_from_slice(&mirror[found.end..next.min(mirror.len())]);
                    found.frames.resize(next, 0);
                    found.end = next;
                }
                found.is_damaged |= self.has_frame_after(&mirror, found.end, vet);
                let gap =
                    starts.iter().find(|&&start| self.frame_at(&mirror, start, vet).is_none());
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

#[derive(Default)]
pub(crate) struct RecoveredJournal {
    /// Where they lie in `frames`.
    entries: Vec<Range<usize>>,
    /// What a whole mirror holds.
    pub frames: Vec<u8>,
    /// Acknowledged frames are lost.
    pub is_damaged: bool,
    /// Mirrors that lack an acknowledged frame.
    pub incomplete_mirrors: Nodes,
    end: usize,
    /// How far each mirror that could be reached is sound.
    intact_lens: Vec<(NodeId, usize)>,
}

impl RecoveredJournal {
    /// All frames' entries, joined in the memory that the frames had.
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

    pub fn mirrors_shorter_than(&self, len: usize) -> Nodes {
        self.intact_lens.iter().filter(|(_, sound)| *sound < len).map(|(node, _)| *node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Recovers from two mirrors of four frames, each with some frames spoilt.
    fn recover(spoilt: [&[usize]; 2]) -> (Vec<u8>, bool, Vec<u8>) {
        let mirrors = Nodes::first(2);
        let name = JournalName { rank: (1, 1), nonce: [7; 8], mirrors };
        let frames = [&b""[..], b"a", b"b", b"c"].into_iter().enumerate();
        let sound: Vec<_> = frames.flat_map(|(i, text)| name.frame(i * PAGE_BYTES, text)).collect();
        let found = name.recover(&|_, payload| Some(payload.len()), |node| {
            let mut mirror = sound.clone();
            spoilt[node.get()].iter().for_each(|frame| mirror[frame * PAGE_BYTES + 33] ^= 1);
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
