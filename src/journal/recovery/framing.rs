//! Finds the entries in metadata that does not parse. No I/O.
//!
//! A flipped bit in an entry's kind or length makes it end in the wrong place, and hides all that
//! follow. So an entry counts only if an intact one follows it. Otherwise each bit of its header is
//! flipped in turn until that holds. Failing that, bytes are skipped until it does.

use crate::format::entry::LogEntry;

/// The most bytes before an entry's payload. Only those decide where the entry ends.
const MAX_HEADER_BYTES: usize = 20;

/// The most bytes that decide where an entry without a payload ends, such as a pack's record.
const MAX_RECORD_HEADER_BYTES: usize = 512;

/// What the next bytes are, and how many of them.
#[derive(Clone, Copy)]
pub(super) enum NextEntry {
    /// An entry that ends where it says, whatever it holds.
    Framed(usize),
    /// An entry in which a bit has been flipped back.
    Corrected(usize),
    /// Bytes that are no entry.
    Unreadable(usize),
}

/// Finds entries, given a test of whether one is intact, payload included.
pub(super) struct EntryFinder<IsIntact>(pub IsIntact);

impl<IsIntact: Fn(&LogEntry) -> bool> EntryFinder<IsIntact> {
    /// The end of the entry at `start`, if that is intact.
    fn intact_end(&self, bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = &bytes[start..];
        LogEntry::parse_next(&mut rest).ok().filter(&self.0).map(|_| bytes.len() - rest.len())
    }

    /// Whether the bytes end at `start`, or go on with an intact entry.
    fn goes_on(&self, bytes: &[u8], start: usize) -> bool {
        start == bytes.len() || self.intact_end(bytes, start).is_some()
    }

    /// The end of the entry at `start`, intact or not, if an intact one follows.
    fn framed_end(&self, bytes: &[u8], start: usize) -> Option<usize> {
        let mut rest = &bytes[start..];
        LogEntry::parse_next(&mut rest).ok()?;
        Some(bytes.len() - rest.len()).filter(|end| self.goes_on(bytes, *end))
    }

    /// Finds the first entry, and corrects a flipped bit of its header in place. `bytes` must not
    /// be empty, and must reach well beyond the entry unless the metadata ends with them.
    pub fn first(&self, bytes: &mut [u8]) -> NextEntry {
        let intact_end = self.intact_end(bytes, 0);
        let is_followed =
            |end: &usize| self.goes_on(bytes, *end) || self.framed_end(bytes, *end).is_some();
        if let Some(end) = intact_end.filter(is_followed) {
            return NextEntry::Framed(end);
        }
        let header_bytes = if LogEntry::has_payload(bytes[0]) {
            MAX_HEADER_BYTES
        } else {
            MAX_RECORD_HEADER_BYTES
        };
        for bit in 0..header_bytes.min(bytes.len()) * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            let is_in_header = |end: &usize| {
                let entry = LogEntry::parse_next(&mut &bytes[..]);
                bit / 8 < end - entry.map_or(0, |entry| entry.payload_len())
            };
            let end = self.intact_end(bytes, 0).filter(is_in_header);
            if let Some(end) = end.filter(|end| self.goes_on(bytes, *end)) {
                return NextEntry::Corrected(end);
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        if let Some(end) = intact_end.or_else(|| self.framed_end(bytes, 0)) {
            return NextEntry::Framed(end);
        }
        let resumes = |start: &usize| {
            self.framed_end(bytes, *start).is_some() && self.intact_end(bytes, *start).is_some()
        };
        NextEntry::Unreadable((1..bytes.len()).find(resumes).unwrap_or(bytes.len()))
    }
}
