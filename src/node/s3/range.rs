//! Decides what the answer to a ranged `GET` holds.
//!
//! An object is called too short only if the server says so, since that marks a shard as damaged.
//! It does no I/O and takes no locks.

use std::io;
use std::ops::Range;

use super::errors::unsupported;

/// The parts of an answer's head that tell which bytes follow.
pub(super) struct RangeAnswer<'a> {
    pub status: u16,
    pub content_range: Option<&'a str>,
    pub content_length: Option<u64>,
}

/// Parses `bytes FIRST-LAST/TOTAL` into the range, and the object's length if it is given.
fn parse_content_range(header: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (range, total) = header.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, total.parse().ok()))
}

impl RangeAnswer<'_> {
    /// Returns true if the body begins with the `wanted` bytes, and false if the object ends before
    /// they do.
    pub fn has(&self, wanted: &Range<u64>) -> io::Result<bool> {
        let given = match (self.content_range, self.content_length) {
            // Some servers give a range the status 200.
            (Some(header), _) => parse_content_range(header),
            _ if self.status != 200 => None,
            // Such a body is more likely the range without its header than a whole object of that
            // very length.
            (None, Some(len)) if wanted.start > 0 && len == wanted.end - wanted.start => None,
            (None, Some(len)) => Some((0..len, Some(len))),
            // A body that turns out shorter fails as a broken connection.
            (None, None) => Some((0..u64::MAX, None)),
        };
        match given {
            Some((bytes, _)) if bytes.start == wanted.start && bytes.end >= wanted.end => Ok(true),
            Some((_, Some(total))) if total < wanted.end => Ok(false),
            _ => Err(unsupported("it does not answer with the range that was asked for")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_object_that_is_said_to_be_short_counts_as_short() {
        for (wanted, status, content_range, content_length, verdict) in [
            (10..20, 206, Some("bytes 10-19/100"), Some(10), Some(true)),
            (10..20, 200, Some("bytes 10-19/100"), Some(10), Some(true)),
            (10..20, 206, Some("bytes 10-19/*"), None, Some(true)),
            (0..20, 200, None, Some(100), Some(true)),
            (0..20, 200, None, None, Some(true)),
            (10..20, 206, Some("bytes 10-14/15"), Some(5), Some(false)),
            (10..20, 200, None, Some(0), Some(false)),
            (10..20, 206, Some("bytes 10-14/100"), Some(5), None),
            (10..20, 206, Some("bytes 0-9/100"), Some(10), None),
            (10..20, 206, None, Some(10), None),
            (10..20, 200, None, Some(10), None),
            (10..20, 200, None, Some(100), None),
            (0..20, 204, None, Some(0), None),
        ] {
            let answer = RangeAnswer { status, content_range, content_length };
            assert_eq!(answer.has(&wanted).ok(), verdict, "{status} {content_range:?}");
        }
    }
}
