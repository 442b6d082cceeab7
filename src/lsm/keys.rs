//! Ranges of keys.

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
pub(super) fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// The keys that a cursor is to visit.
pub(super) struct Bounds {
    pub start: Vec<u8>,
    /// The first key that is left out.
    pub end: Option<Vec<u8>>,
    /// The length of the prefix of `start` that is the group of all these keys, if they have one.
    group_len: Option<usize>,
}

impl Bounds {
    /// `group_len` is that of `start`.
    pub fn new(start: &[u8], end: Option<Vec<u8>>, group_len: Option<usize>) -> Self {
        let is_within = |group: &[u8]| {
            let end = end.as_deref();
            end.is_some_and(|end| {
                end.starts_with(group) || prefix_end(group).as_deref() == Some(end)
            })
        };
        let group_len = group_len.filter(|len| start.get(..*len).is_some_and(is_within));
        Self { start: start.to_vec(), end, group_len }
    }

    pub fn all() -> Self {
        Self::new(&[], None, None)
    }

    pub fn group(&self) -> Option<&[u8]> {
        self.group_len.map(|len| &self.start[..len])
    }

    pub fn ends_before(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_some_and(|end| end <= key)
    }
}
