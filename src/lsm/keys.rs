//! Ranges of keys.

use smallvec::SmallVec;

use super::filter::Probe;

type KeyBytes = SmallVec<[u8; 32]>;

/// The keys from `first` to `last`, both included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyRange {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
}

impl KeyRange {
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.first <= *key && *key <= *self.last
    }
}

/// The lowest key above all that start with `prefix`, if there is one.
pub(super) fn prefix_end(prefix: &[u8]) -> Option<KeyBytes> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    let mut end = KeyBytes::from_slice(&prefix[..=last]);
    end[last] += 1;
    Some(end)
}

/// The keys that a cursor is to visit.
pub(super) struct Bounds {
    pub start: KeyBytes,
    /// The first key that is left out.
    pub end: Option<KeyBytes>,
    /// The length of the prefix of `start` that is the group of all these keys, if they have one,
    /// and its hash.
    group: Option<(usize, Probe)>,
}

impl Bounds {
    /// `group_len` is that of `start`.
    pub fn new(start: &[u8], end: Option<&[u8]>, group_len: Option<usize>) -> Self {
        let is_within = |group: &[u8]| {
            end.is_some_and(|end| {
                end.starts_with(group) || prefix_end(group).as_deref() == Some(end)
            })
        };
        let group_len = group_len.filter(|len| start.get(..*len).is_some_and(is_within));
        let group = group_len.map(|len| (len, Probe::group(&start[..len])));
        Self { start: KeyBytes::from_slice(start), end: end.map(KeyBytes::from_slice), group }
    }

    pub fn all() -> Self {
        Self::new(&[], None, None)
    }

    pub fn group(&self) -> Option<&[u8]> {
        self.group.map(|(len, _)| &self.start[..len])
    }

    pub fn group_probe(&self) -> Option<Probe> {
        self.group.map(|(_, probe)| probe)
    }

    pub fn ends_before(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_some_and(|end| end <= key)
    }
}
