//! Carries out the requests that only read metadata.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, Generation, INodeNo, ReplyEntry};

use super::listings::OpenListings;
use crate::error::Error;
use crate::fuse::kernel::convert::{NO_INODE, file_attr, id};
use crate::fuse::kernel::replies::{answer, generation, reply_entry, ttl};
use crate::fuse::parts::MountParts;
use crate::meta::InodeId;
use crate::volume::Listed;

/// What a query has to work with.
pub(super) struct QueryHandler {
    pub parts: Arc<MountParts>,
    pub listings: OpenListings,
}

impl QueryHandler {
    pub fn look_up(&self, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.parts.shedder.note_request();
        match self.parts.volume.look_up_and_pin(id(parent), name) {
            Err(Error::NotFound) => match self.parts.cache.take_alias(name) {
                None => reply.entry(ttl(id(parent)), &NO_INODE, Generation(0)),
                Some(inode) => {
                    let pinned = self.parts.volume.look_up_and_pin(id(inode), ".".as_ref());
                    answer!(reply, pinned, pinned => {
                        reply.entry(&Duration::ZERO, &file_attr(pinned), generation(&pinned));
                    });
                }
            },
            pinned => reply_entry(reply, pinned),
        }
    }

    pub fn note_access(&self, inode: INodeNo, is_directory: bool) {
        let flags = *self.parts.flags.read();
        if !(flags.read_only || is_directory && flags.no_dir_atime) {
            self.parts.volume.note_access(id(inode), flags.access_times);
        }
    }

    /// Gives `add` the entries of an open directory that come after `position`, until the reply is
    /// full. `pins` says whether the kernel counts each entry as a lookup.
    pub fn list(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        position: u64,
        pins: bool,
        mut add: impl FnMut(u64, &OsStr, InodeId, Listed) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.note_access(inode, true);
        self.parts.shedder.note_request();
        let end = |newest| self.listings.end(handle, position, newest);
        let mut has_any = false;
        let add = |position, name: &OsStr, entry, found: Listed| {
            has_any = true;
            add(position, name, entry, found)
        };
        let listed = self.parts.volume.list_after(id(inode), position, end, pins, add);
        // The entries before an unreadable one have been pinned, so the kernel must get them. Its
        // next request then meets the error.
        if has_any { Ok(()) } else { listed }
    }
}
