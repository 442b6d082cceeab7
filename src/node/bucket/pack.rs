//! A pack's file as an object. It is stored by one request, so no upload is ever left unfinished.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::backend::UnpublishedPack;
use crate::node::io::buffer::Bytes;
use crate::node::storage::objects::ObjectStore;
use crate::node::storage::{FileRead, StorageFile};

/// An object, as a read-only file. Making one sends no request.
pub(in crate::node) struct ObjectFile {
    objects: Arc<dyn ObjectStore>,
    key: String,
    /// Another object of the node, which shows whether the server can return any at all.
    control_key: Option<String>,
}

impl ObjectFile {
    pub fn new(objects: Arc<dyn ObjectStore>, key: String, control_key: Option<String>) -> Self {
        Self { objects, key, control_key }
    }

    /// Decides what a server's internal error means. It counts against this object only if the
    /// control object can be read meanwhile.
    fn attribute(&self, error: io::Error) -> io::Error {
        let is_withheld = |key: &str| {
            let read = self.objects.read(vec![(key, 0, &mut [0])], &|_| {});
            read.is_err_and(|it| it.kind() != ErrorKind::NotFound)
        };
        match error.kind() == ErrorKind::Other
            && self.control_key.as_deref().is_some_and(is_withheld)
        {
            true => io::Error::new(ErrorKind::NotConnected, error),
            false => error,
        }
    }
}

impl StorageFile for ObjectFile {
    fn len(&self) -> io::Result<u64> {
        self.objects.len(&self.key).map_err(|error| self.attribute(error))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_all(vec![(offset, buffer)], &|_| {})
    }

    fn read_all(&self, parts: Vec<FileRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        let pieces = parts.into_iter().map(|(offset, buffer)| (&self.key[..], offset, buffer));
        self.objects.read(pieces.collect(), done).map_err(|error| self.attribute(error))
    }

    fn write_at(&self, _: &[&[u8]], _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn preallocate(&self, _: u64) -> bool {
        false
    }

    fn set_len(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Collects a pack's file in memory, without copying it, and uploads it when it is published.
pub(super) struct Upload {
    object: ObjectFile,
    parts: Vec<Bytes>,
}

impl Upload {
    pub fn new(object: ObjectFile) -> Self {
        Self { object, parts: Vec::new() }
    }

    fn check_len(&self, len: u64) -> io::Result<()> {
        match self.parts.iter().map(|part| part.len() as u64).sum::<u64>() == len {
            true => Ok(()),
            false => Err(io::Error::other("an earlier part of the object is missing")),
        }
    }
}

impl UnpublishedPack for Upload {
    fn append(&mut self, parts: &[Bytes], offset: u64) -> io::Result<()> {
        self.check_len(offset).map(|()| self.parts.extend_from_slice(parts))
    }

    fn publish(&mut self, len: u64) -> io::Result<()> {
        self.check_len(len)?;
        self.object
            .objects
            .put(&self.object.key, &Vec::from_iter(self.parts.iter().map(|it| &it[..])))?;
        self.discard();
        Ok(())
    }

    fn discard(&mut self) {
        self.parts.clear();
    }
}
