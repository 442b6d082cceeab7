//! Finds the entries in metadata that does not parse.
//!
//! A flipped bit in an entry's tag or length makes it end in the wrong place, and hides all that follow. So
//! an entry counts only if a sound one follows it. Otherwise each bit of its front is flipped in turn until
//! that holds, and failing that, bytes are skipped until it does.

use crate::format::entry::LogEntry;

/// Of an entry that has bytes after its length, and of a pack's record. No more decides where they end.
const FRONT_BYTES: (usize, usize) = (20, 512);

/// The first entry, by its length.
pub(super) enum Found {
    /// It ends where it says, whatever it holds.
    Framed(usize),
    /// A bit has been flipped back.
    Corrected(usize),
    Unreadable(usize),
}

/// Says whether an entry is sound, with all that it holds.
pub(super) struct Finder<Test>(pub Test);

impl<Test: Fn(&LogEntry) -> bool> Finder<Test> {
    /// The end of the entry at `start`, if it is sound.
    fn sound_end(&self, bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = &bytes[start..];
        LogEntry::parse_next(&mut rest).ok().filter(&self.0).map(|_| bytes.len() - rest.len())
    }

    fn goes_on(&self, bytes: &[u8], start: usize) -> bool {
        start == bytes.len() || self.sound_end(bytes, start).is_some()
    }

    /// The end of the entry at `start`, sound or not, if a sound one follows.
    fn framed_end(&self, bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = &bytes[start..];
        LogEntry::parse_next(&mut rest).ok()?;
        Some(bytes.len() - rest.len()).filter(|end| self.goes_on(bytes, *end))
    }

    /// `bytes` are not empty, and reach well beyond the entry unless the metadata ends with them.
    pub fn first(&self, bytes: &mut [u8]) -> Found {
        let sound = self.sound_end(bytes, 0);
        let is_followed =
            |end: &usize| self.goes_on(bytes, *end) || self.framed_end(bytes, *end).is_some();
        if let Some(end) = sound.filter(is_followed) {
            return Found::Framed(end);
        }
        let front = if LogEntry::has_payload(bytes[0]) { FRONT_BYTES.0 } else { FRONT_BYTES.1 };
        for bit in 0..front.min(bytes.len()) * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            let is_in_front = |end: &usize| {
                let held =
                    LogEntry::parse_next(&mut &bytes[..]).map_or(0, |entry| entry.payload_len());
                bit / 8 < end - held
            };
            let end = self.sound_end(bytes, 0).filter(is_in_front);
            if let Some(end) = end.filter(|end| self.goes_on(bytes, *end)) {
                return Found::Corrected(end);
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        if let Some(end) = sound.or_else(|| self.framed_end(bytes, 0)) {
            return Found::Framed(end);
        }
        let resumes = |start: &usize| {
            self.framed_end(bytes, *start).is_some() && self.sound_end(bytes, *start).is_some()
        };
        Found::Unreadable((1..bytes.len()).find(resumes).unwrap_or(bytes.len()))
    }
}
