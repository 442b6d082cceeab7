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
    /// Visits each record of a range that is certain to be current, and notes what is lost.
    pub(in crate::meta) fn visit(
        &mut self,
        tree: &Tree,
        range: KeyRange,
        visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        self.visit_cached(&tree.scanning(), range, visit)
    }

    /// Like `visit`, for a short range, whose blocks go through the cache.
    pub(in crate::meta) fn visit_cached(
        &mut self,
        tree: &Tree,
        range: KeyRange,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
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

    /// Whether a record with this key may have been missed.
    pub(in crate::meta) fn may_have(&self, key: Key) -> bool {
        !self.is_empty() && self.0.iter().any(|lost| lost.contains(&key.encode()))
    }

    /// Whether any record of a range may have been missed.
    pub(in crate::meta) fn may_have_any(&self, range: &KeyRange) -> bool {
        self.0.iter().any(|lost| lost.first[..] < range.end[..] && range.start[..] <= lost.last[..])
    }
}
