//! Tests a server before it is trusted with a node.
//!
//! A server that accepts uploads and cannot return them would go unnoticed until the data is
//! needed. So the check makes each kind of request that a node relies on, with the code that the
//! node will use, and compares the answers. It touches only the two keys that it is given, and
//! deletes them again.
//!
//! The account's `takes_long_uploads` lock is held during one upload, so that only one node of each
//! account makes it.

use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use crate::config::bucket::{CHECK_LONG_OBJECT_BYTES, CHECK_OBJECT_BYTES};
use crate::node::storage::objects::{KeyVisitor, ObjectStore};

/// Adds the name of a step to its error.
fn step<T>(what: &str, outcome: io::Result<T>) -> io::Result<T> {
    outcome.map_err(|error| match error {
        error if crate::error::is_shortage(&error) => error,
        error => io::Error::new(error.kind(), format!("a trial failed at {what}: {error}")),
    })
}

/// Fails a step whose outcome is false.
fn expect(what: &str, outcome: io::Result<bool>) -> io::Result<()> {
    let wrong = || io::Error::other("the server's answer is wrong, so it cannot hold a node");
    step(what, outcome.and_then(|is_right| is_right.then_some(()).ok_or_else(wrong)))
}

/// Whether a call has failed as it should.
fn fails_with<T>(kind: ErrorKind, outcome: io::Result<T>) -> io::Result<bool> {
    outcome.map(|_| false).or_else(|error| if error.kind() == kind { Ok(true) } else { Err(error) })
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

/// What the check needs beyond the calls that a node makes.
pub(super) trait CheckedStore: ObjectStore {
    /// Lists as [`ObjectStore::list`] does, with pages of at most `max_keys`.
    fn list_in_pages(
        &self,
        start: &str,
        max_keys: Option<usize>,
        visit: &mut KeyVisitor,
    ) -> io::Result<()>;

    /// Deletes as [`ObjectStore::remove`] does, but gives no warning about old versions.
    fn delete(&self, keys: &[String]) -> io::Result<()>;

    /// Fails if a lifecycle rule is known to delete or archive current objects, or if a deletion
    /// has left an old version and no rule is known to expire it.
    fn check_lifecycle(&self) -> io::Result<()>;
}

/// One run of the check.
pub(super) struct CompatibilityCheck<'a> {
    store: &'a dyn CheckedStore,
    takes_long_uploads: &'a Mutex<bool>,
    keys: &'a [String; 2],
}

impl<'a> CompatibilityCheck<'a> {
    pub fn run(
        store: &'a dyn CheckedStore,
        keys: &'a [String; 2],
        takes_long_uploads: &'a Mutex<bool>,
    ) -> io::Result<()> {
        let check = Self { store, keys, takes_long_uploads };
        let tried = check.store_and_read().and_then(|()| check.replace_and_list());
        let removed = step("deleting an object", store.delete(keys));
        tried.and(removed).and_then(|()| check.find_nothing())?;
        step("checking the lifecycle rules", store.check_lifecycle())
    }

    fn read(&self, offset: usize, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.store.read(vec![(&self.keys[0], offset as u64, &mut bytes)], &|_| {})?;
        Ok(bytes)
    }

    /// Lists the check's own objects. The listing begins in the middle of a name and has one key on
    /// each page, which tests both features.
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let [first, second] = self.keys;
        let shared = first.chars().zip(second.chars()).take_while(|(a, b)| a == b);
        let mut found = Vec::new();
        self.store.list_in_pages(
            &String::from_iter(shared.map(|it| it.0)),
            Some(1),
            &mut |key, len| {
                found.extend(
                    self.keys.iter().filter(|own| *own == key).map(|own| (own.clone(), len)),
                );
                Ok(true)
            },
        )?;
        found.sort();
        found.dedup();
        Ok(found)
    }

    fn store_and_read(&self) -> io::Result<()> {
        let (key, bytes) = (&self.keys[0], noise(CHECK_OBJECT_BYTES));
        step("storing an object", self.store.put(key, &[&bytes]))?;
        expect(
            "asking for a length",
            self.store.len(key).map(|it| it == CHECK_OBJECT_BYTES as u64),
        )?;
        expect("reading an object", self.read(0, CHECK_OBJECT_BYTES).map(|it| it == bytes))?;
        expect("reading a range", self.read(1000, 3000).map(|it| it == bytes[1000..4000]))
    }

    /// A repaired shard gets new bytes under its old key, and no cache may hide them.
    fn replace_and_list(&self) -> io::Result<()> {
        let ([key, other], bytes) = (self.keys, noise(CHECK_OBJECT_BYTES));
        let mut takes_long_uploads = self.takes_long_uploads.lock();
        if !*takes_long_uploads {
            step(
                "storing a long object",
                self.store.put(other, &[&noise(CHECK_LONG_OBJECT_BYTES)]),
            )?;
            *takes_long_uploads = true;
        }
        drop(takes_long_uploads);
        step("storing an empty object", self.store.put(other, &[]))?;
        step("replacing an object", self.store.put(key, &[&bytes]))?;
        expect(
            "reading a replaced object",
            self.read(0, CHECK_OBJECT_BYTES).map(|it| it == bytes),
        )?;
        let mut stored = [(key.clone(), CHECK_OBJECT_BYTES as u64), (other.clone(), 0)];
        stored.sort();
        expect("listing new objects", self.list().map(|it| it == stored))
    }

    /// Checks that the deleted objects are gone for every kind of request.
    fn find_nothing(&self) -> io::Result<()> {
        let (head, get) = (self.store.len(&self.keys[0]), self.read(0, CHECK_OBJECT_BYTES));
        expect("asking for a deleted object", fails_with(ErrorKind::NotFound, head))?;
        expect("reading a deleted object", fails_with(ErrorKind::NotFound, get))?;
        expect("listing deleted objects", self.list().map(|it| it.is_empty()))
    }
}
