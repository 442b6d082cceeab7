//! Reads and writes typed records, and keeps the totals in step with them.

use std::borrow::Cow;
use std::cell::RefCell;

use itertools::{EitherOrBoth, Itertools};

use super::recent_inodes::{InView, RecentInodes};
use crate::error::{Error, Result};
use crate::lsm::{self, Cursor, View};
use crate::meta::record::key::{Key, KeyRange};
use crate::meta::record::stored::Record;
use crate::meta::record::totals::Totals;
use crate::meta::record::version::FOREVER;

/// All records at one moment, with the changes that have been made to this copy since.
#[derive(Clone)]
pub(crate) struct Records {
    view: View,
    /// These come before the view.
    recent: RefCell<RecentInodes>,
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
        Self { view, recent: RefCell::default(), totals }
    }

    /// All records. This takes a copy unless `settle` has followed the last change.
    pub fn view(&self) -> Cow<'_, View> {
        let (recent, mut view) = (self.recent.borrow(), Cow::Borrowed(&self.view));
        if recent.has_changes() {
            recent.write_to(view.to_mut());
        }
        view
    }

    /// Encodes the inodes that have been changed.
    pub fn settle(&mut self) {
        self.recent.get_mut().settle(&mut self.view);
    }

    pub fn into_view(mut self) -> View {
        self.settle();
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
        let Key::Inode { id, until: until @ FOREVER } = key else { return self.read(key) };
        if let Some(inode) = self.recent.borrow().get(id) {
            return Ok(Some(Record::Inode { id, until, inode: inode.clone() }));
        }
        let found = self.read(key)?;
        if let Some(Record::Inode { inode, .. }) = &found {
            self.recent.borrow_mut().note(id, inode);
        }
        Ok(found)
    }

    fn read(&self, key: Key) -> Result<Option<Record>> {
        let decode = |it: lsm::Record| Record::with_key(key, it.value()).ok_or(Error::Inconsistent);
        self.view.get(&key.encode())?.map(decode).transpose()
    }

    pub fn scan(&self, range: KeyRange) -> Scan {
        let is_stale = self.recent.borrow().has_changes_in(&range);
        let view = if is_stale { self.view() } else { Cow::Borrowed(&self.view) };
        Scan(view.range(&range.start, Some(&range.end)))
    }

    fn write(&mut self, record: &Record, in_view: InView) {
        match (record, in_view) {
            (Record::Inode { id, until: FOREVER, inode }, _) => {
                self.recent.get_mut().put(&mut self.view, *id, in_view, inode)
            }
            (_, InView::Nothing) => self.view.insert(&record.key().encode(), &record.value()),
            _ => self.view.put(&record.key().encode(), &record.value()),
        }
    }

    /// Adds a record whose key is known to be free.
    pub fn insert(&mut self, record: &Record) {
        self.totals.count(record, true);
        self.write(record, InView::Nothing);
    }

    /// Adds a record that no total counts, whether or not its key is free.
    pub fn put_uncounted(&mut self, record: &Record) {
        self.write(record, InView::Older);
    }

    /// Removes a record, which is given as it is stored.
    pub fn remove(&mut self, record: &Record) {
        self.totals.count(record, false);
        match record.key() {
            Key::Inode { id, until: FOREVER } => self.recent.get_mut().delete(&mut self.view, id),
            key => self.view.delete(&key.encode()),
        }
    }

    /// Removes what is no record, and so is in no total.
    pub fn discard(&mut self, key: &[u8]) {
        self.view.delete(key);
    }

    /// Puts `new` in the place of `old`. If their keys differ, that of `new` must be free.
    pub fn replace(&mut self, old: &Record, new: &Record) {
        if old.key() != new.key() {
            self.remove(old);
            self.insert(new);
        } else if old != new {
            self.totals.count(old, false);
            self.totals.count(new, true);
            self.write(new, InView::Older);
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
