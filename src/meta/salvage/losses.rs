//! Scans records past those that cannot be read, and remembers where they were.

use crate::error::Result;
use crate::lsm;
use crate::meta::record::key::{Key, KeyRange};
use crate::meta::record::stored::Record;
use crate::meta::tree::Tree;

/// The ranges of keys in which scans may have missed records.
#[derive(Default)]
pub(crate) struct Losses(Vec<lsm::KeyRange>);

impl Losses {
    pub(super) fn of(ranges: Vec<lsm::KeyRange>) -> Self {
        Self(ranges)
    }

    pub(super) fn add_key(&mut self, key: &[u8]) {
        self.0.push(lsm::KeyRange { first: key.into(), last: key.into() });
    }

    /// Visits each record of a range that is certain to be current, and notes what is lost.
    pub(in crate::meta) fn visit(
        &mut self,
        tree: &Tree,
        range: KeyRange,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        let tree = tree.scanning();
        let mut cursor = tree.records().view().range(&range.start, Some(&range.end));
        while let Some(found) = cursor.next() {
            let lost = match found {
                Ok(stored) => match Record::decode(stored.key(), stored.value()) {
                    Some(record) => {
                        visit(record)?;
                        continue;
                    }
                    None => lsm::KeyRange { first: stored.key().into(), last: stored.key().into() },
                },
                Err(error) => cursor.loss().cloned().ok_or(error)?,
            };
            if !self.0.contains(&lost) {
                self.0.push(lost);
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(in crate::meta) fn are_all_among(&self, others: &[lsm::KeyRange]) -> bool {
        self.0.iter().all(|lost| others.contains(lost))
    }

    /// Whether a record with this key may have been missed.
    pub(in crate::meta) fn may_have(&self, key: Key) -> bool {
        !self.is_empty() && self.0.iter().any(|lost| lost.contains(&key.encode()))
    }

    /// Whether any record of a range may have been missed.
    pub(in crate::meta) fn may_have_any(&self, range: &KeyRange) -> bool {
        self.0.iter().any(|lost| lost.first[..] < range.end[..] && range.start[..] <= lost.last[..])
    }
}
