//! Lets reads go on after a bit has flipped in memory.
//!
//! A read that meets a fault is tried once more, on corrected copies of its memtables and on blocks
//! that are loaded anew. The tree's owner then puts those copies in place. A merge is never tried
//! again, so nothing that has been corrected replaces what the storage has.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::btree::BTree;
use super::memtable::Memtable;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Mender {
    /// Whether a read has met a fault since the tree was last mended.
    is_due: AtomicBool,
    /// Whether a fault could not be corrected. No more are tried then, since that takes long.
    has_failed: AtomicBool,
    /// The memtables that were copied last, each with its copy.
    copies: Mutex<Arc<[(BTree, Memtable)]>>,
}

impl Mender {
    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due.load(Relaxed)
    }

    /// Returns whether mending was due.
    pub fn take_due(&self) -> bool {
        self.is_due.swap(false, Relaxed)
    }

    pub fn note_fault(&self) {
        self.is_due.fetch_or(!self.has_failed.load(Relaxed), Relaxed);
    }

    /// Corrected copies of some memtables, in their order.
    pub fn mended<'a>(&self, trees: impl Iterator<Item = &'a BTree>) -> Option<Vec<Memtable>> {
        let known = (!self.has_failed.load(Relaxed)).then(|| self.copies.lock().clone())?;
        let copy = |tree: &BTree| {
            let found = known.iter().find(|it| it.0.is_same(tree)).map(|it| it.1.clone());
            Some((tree.clone(), found.or_else(|| Memtable::mended(tree))?))
        };
        let copies: Option<Arc<[_]>> = trees.map(copy).collect();
        self.has_failed.fetch_or(copies.is_none(), Relaxed);
        *self.copies.lock() = copies.clone().unwrap_or_default();
        Some(copies?.iter().map(|it| it.1.clone()).collect())
    }

    /// Passes on the outcome of a second try.
    pub fn note_retry<T>(&self, outcome: Result<T>) -> Result<T> {
        self.has_failed.fetch_or(matches!(outcome, Err(Error::MemoryFault { .. })), Relaxed);
        outcome
    }
}
