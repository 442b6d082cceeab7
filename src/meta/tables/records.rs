//! Reads and writes typed records, and keeps the totals in step with them.

use itertools::{EitherOrBoth, Itertools};

use crate::error::{Error, Result};
use crate::lsm::{self, Cursor, View};
use crate::meta::record::key::{Key, KeyRange};
use crate::meta::record::stored::Record;
use crate::meta::record::totals::Totals;

/// All records at one moment, with the changes that have been made to this copy since.
#[derive(Clone)]
pub(crate) struct Records {
    view: View,
    totals: Totals,
}

/// The records of a range of keys, in order, as they were when the scan began.
pub(crate) struct Scan(Cursor);

impl Iterator for Scan {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        let decode = |it: lsm::Record| Record::decode(it.key(), it.value());
        Some(self.0.next()?.and_then(|it| decode(it).ok_or(Error::Inconsistent)))
    }
}

impl Records {
    pub fn new(view: View, totals: Totals) -> Self {
        Self { view, totals }
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn into_view(self) -> View {
        self.view
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// For the counters. The sums over the records are kept by the calls that write those.
    pub fn totals_mut(&mut self) -> &mut Totals {
        &mut self.totals
    }

    pub fn get(&self, key: Key) -> Result<Option<Record>> {
        let decode = |it: lsm::Record| Record::with_key(key, it.value()).ok_or(Error::Inconsistent);
        self.view.get(&key.encode())?.map(decode).transpose()
    }

    pub fn scan(&self, range: KeyRange) -> Scan {
        Scan(self.view.range(&range.start, Some(&range.end)))
    }

    /// Adds a record whose key is known to be free.
    pub fn insert(&mut self, record: &Record) {
        self.totals.count(record, true);
        self.view.insert(&record.key().encode(), &record.value());
    }

    /// Adds a record that no total counts, whether or not its key is free.
    pub fn put_uncounted(&mut self, record: &Record) {
        self.view.put(&record.key().encode(), &record.value());
    }

    /// Removes a record, which is given as it is stored.
    pub fn remove(&mut self, record: &Record) {
        self.totals.count(record, false);
        self.view.delete(&record.key().encode());
    }

    /// Puts `new` in the place of `old`. If their keys differ, that of `new` must be free.
    pub fn replace(&mut self, old: &Record, new: &Record) {
        if old.key() != new.key() {
            self.remove(old);
            self.insert(new);
        } else if old != new {
            self.totals.count(old, false);
            self.totals.count(new, true);
            self.view.put(&new.key().encode(), &new.value());
        }
    }

    /// Like `replace`, where either record may be absent.
    pub fn exchange(&mut self, old: Option<&Record>, new: Option<&Record>) {
        match (old, new) {
            (Some(old), Some(new)) => self.replace(old, new),
            (Some(old), None) => self.remove(old),
            (None, Some(new)) => self.insert(new),
            (None, None) => {}
        }
    }

    /// Replaces all the records that a stretch of keys has. Both lists are in the keys' order.
    pub fn rewrite(
        &mut self,
        old: impl IntoIterator<Item = Record>,
        new: impl IntoIterator<Item = Record>,
    ) {
        for pair in old.into_iter().merge_join_by(new, |a, b| a.key().cmp(&b.key())) {
            match pair {
                EitherOrBoth::Both(old, new) => self.replace(&old, &new),
                EitherOrBoth::Left(old) => self.remove(&old),
                EitherOrBoth::Right(new) => self.insert(&new),
            }
        }
    }
}
