//! The object store of a simulated bucket. A `PUT` that fails may still take effect later, even
//! after the process that sent it has ended.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::disk::SimDisk;
use super::machine::{Bay, Call};
use super::media::{FileContent, Media};
use crate::node::storage::objects::{KeyVisitor, ObjectRead, ObjectStore};
use crate::runtime::Instant;

/// A failed `PUT` that will still take effect: the time at which it will, its key and its bytes.
pub(super) type DelayedPut = (Instant, String, Vec<u8>);

/// One process's handle on a simulated bucket.
pub(super) struct SimObjects {
    pub disk: SimDisk,
    pub bay: usize,
    /// Identifies this handle to the bay's lock, which is released when the handle is dropped.
    pub key: Arc<()>,
}

/// Stores an object durably.
pub(super) fn store(media: &mut Media, key: &str, bytes: Vec<u8>) {
    let mut content = FileContent::default();
    content.write(0, bytes);
    content.sync();
    media.files.push(content);
    media.relink(None, Some((key, Some(media.files.len() - 1))));
    media.sync_names(|_| true);
}

/// Lets the delayed `PUT`s of a bay take effect that are `due` by then.
pub(super) fn land_delayed_puts(bay: &mut Bay, due: Instant) {
    for (_, key, bytes) in bay.delayed_puts.extract_if(.., |it| it.0 <= due) {
        store(bay.media.get_or_insert_default(), &key, bytes);
    }
}

/// The bytes of an object, if it exists.
pub(super) fn bytes<'a>(media: &'a Media, key: &str) -> Option<&'a [u8]> {
    Some(&media.files[(*media.names.get(key)?)?].written)
}

impl SimObjects {
    /// Applies the delayed `PUT`s that are due, and then runs `act`. Unlike a directory, a prefix
    /// that has been wiped still exists.
    fn call<T>(&self, call: Call, act: impl FnOnce(&mut Media) -> Option<T>) -> io::Result<T> {
        self.disk.call(self.bay, call, |bay| {
            land_delayed_puts(bay, Instant::now());
            act(bay.media.get_or_insert_default())
        })
    }
}

impl ObjectStore for SimObjects {
    fn identity(&self) -> (u64, u64) {
        (self.bay as u64, 0)
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.disk.call(self.bay, Call::Cached, |bay| Some(bay.try_lock(&self.key)))
    }

    fn unlock(&self) {
        self.disk.machine().bays[self.bay].unlock(&self.key);
    }

    /// The time in whole seconds, since the clocks of different machines agree only roughly.
    fn now(&self) -> Duration {
        Duration::from_secs(Instant::now().saturating_duration_since(Instant::default()).as_secs())
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        if let refused @ 1.. = &mut self.disk.machine().bays[self.bay].refused_puts {
            *refused -= 1;
            return Err(ErrorKind::StorageFull.into());
        }
        let was_sent = self.disk.is_running();
        let (quota_bytes, object) =
            (self.disk.machine().bays[self.bay].quota_bytes, parts.concat());
        let answer = self.call(Call::Sync, |media| {
            if quota_bytes.is_some_and(|quota| media.used_bytes() + object.len() > quota) {
                return Some(Err(ErrorKind::StorageFull.into()));
            }
            store(media, key, object);
            Some(Ok(()))
        });
        answer.inspect_err(|_| {
            let mut machine = self.disk.machine();
            if let Some(delay) = machine.lateness().filter(|_| was_sent) {
                machine.bays[self.bay].delayed_puts.push((
                    Instant::now() + delay,
                    key.into(),
                    parts.concat(),
                ));
            }
        })?
    }

    fn len(&self, key: &str) -> io::Result<u64> {
        self.call(Call::Read, |media| Some(bytes(media, key)?.len() as u64))
    }

    fn read(&self, pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        let read = self.call(Call::Open, |media| {
            for (key, offset, buffer) in pieces {
                let Some(part) =
                    bytes(media, key)?.get(offset as usize..offset as usize + buffer.len())
                else {
                    return Some(Err(ErrorKind::UnexpectedEof.into()));
                };
                buffer.copy_from_slice(part);
                done(part.len());
            }
            Some(Ok(()))
        });
        read?
    }

    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()> {
        let found: Vec<_> = self.call(Call::Open, |media| {
            let keys = media.names.keys().filter(|key| key.starts_with(start));
            // A directory's backup may have been restored here, and its folders are no objects.
            let object = |key: &String| Some((key.clone(), bytes(media, key)?.len() as u64));
            Some(keys.filter_map(object).collect())
        })?;
        for (key, len) in found {
            if !visit(&key, len)? {
                break;
            }
        }
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        keys.iter().try_for_each(|key| {
            self.call(Call::Write, |media| {
                media.relink(Some(key), None);
                media.sync_names(|_| true);
                Some(())
            })
        })
    }
}
