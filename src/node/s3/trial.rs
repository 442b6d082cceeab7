//! Tries a server out before it is trusted with a node.
//!
//! A server that takes uploads and cannot give them back would go unnoticed until the data is
//! needed. So the trial makes each kind of request that a node relies on, with the code that the
//! node will use, and compares the answers. It touches only the two keys that it is given, and
//! deletes them again. It holds its account's `takes_long_uploads` during one upload.

use std::io::{self, ErrorKind};

use super::prefix::S3Prefix;
use crate::node::storage::objects::ObjectStore;

const SHORT_BYTES: usize = 8 << 10;

/// Just over what a web server in front of a bucket commonly takes, unless it is told otherwise.
const LONG_BYTES: usize = (1 << 20) + SHORT_BYTES;

/// Names the step in its error.
fn step<T>(what: &str, outcome: io::Result<T>) -> io::Result<T> {
    outcome.map_err(|error| match error {
        error if crate::error::is_shortage(&error) => error,
        error => io::Error::new(error.kind(), format!("a trial failed at {what}: {error}")),
    })
}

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

pub(super) struct Trial<'a> {
    prefix: &'a S3Prefix,
    keys: &'a [String; 2],
}

impl<'a> Trial<'a> {
    pub fn run(prefix: &'a S3Prefix, keys: &'a [String; 2]) -> io::Result<()> {
        let trial = Self { prefix, keys };
        let tried = trial.store_and_read().and_then(|()| trial.replace_and_list());
        let removed = step("deleting an object", prefix.delete(keys));
        tried.and(removed).and_then(|()| trial.find_nothing())?;
        step("freeing an object", prefix.check_versions_expire())
    }

    fn read(&self, offset: usize, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.prefix.read(vec![(&self.keys[0], offset as u64, &mut bytes)], &|_| {})?;
        Ok(bytes)
    }

    /// Its own objects. The listing begins in the middle of a name, and has pages of one.
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let [first, second] = self.keys;
        let shared = first.chars().zip(second.chars()).take_while(|(a, b)| a == b);
        let mut found = Vec::new();
        self.prefix.list_in_pages(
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
        let (key, bytes) = (&self.keys[0], noise(SHORT_BYTES));
        step("storing an object", self.prefix.put(key, &[&bytes]))?;
        expect("asking for a length", self.prefix.len(key).map(|it| it == SHORT_BYTES as u64))?;
        expect("reading an object", self.read(0, SHORT_BYTES).map(|it| it == bytes))?;
        expect("reading a range", self.read(1000, 3000).map(|it| it == bytes[1000..4000]))
    }

    /// A shard that is mended gets new bytes under its old key, which a cache must not hide.
    fn replace_and_list(&self) -> io::Result<()> {
        let ([key, other], bytes) = (self.keys, noise(SHORT_BYTES));
        let mut takes_long_uploads = self.prefix.account().takes_long_uploads.lock();
        if !*takes_long_uploads {
            step("storing a long object", self.prefix.put(other, &[&noise(LONG_BYTES)]))?;
            *takes_long_uploads = true;
        }
        drop(takes_long_uploads);
        step("storing an empty object", self.prefix.put(other, &[]))?;
        step("replacing an object", self.prefix.put(key, &[&bytes]))?;
        expect("reading a replaced object", self.read(0, SHORT_BYTES).map(|it| it == bytes))?;
        let mut stored = [(key.clone(), SHORT_BYTES as u64), (other.clone(), 0)];
        stored.sort();
        expect("listing new objects", self.list().map(|it| it == stored))
    }

    fn find_nothing(&self) -> io::Result<()> {
        let (head, get) = (self.prefix.len(&self.keys[0]), self.read(0, SHORT_BYTES));
        expect("asking for a deleted object", fails_with(ErrorKind::NotFound, head))?;
        expect("reading a deleted object", fails_with(ErrorKind::NotFound, get))?;
        expect("listing deleted objects", self.list().map(|it| it.is_empty()))
    }
}
