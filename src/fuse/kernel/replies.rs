//! Turns the volume's results into replies to the kernel.

use std::ops::ControlFlow;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyEntry, ReplyLseek,
    ReplyXattr,
};

use super::convert::file_attr;
use crate::config::fuse::KERNEL_CACHE_TTL;
use crate::error::Result;
use crate::meta::InodeId;
use crate::volume::Attributes;

/// The file handle and the flags with which an `open` is answered.
pub(crate) type OpenReply = (FileHandle, FopenFlags);

/// Replies with the error of a result, or else evaluates `pattern => reply` on its value. Without a
/// pattern, success is an empty reply.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error($crate::fuse::kernel::convert::errno(error)),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}
pub(crate) use answer;

pub(crate) fn generation(of: &Attributes) -> Generation {
    Generation(of.generation.into())
}

/// Ends a directory listing once the reply's buffer is full.
pub(crate) fn flow(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// Replies with `bytes`, or only with their length if the caller's buffer has the size 0.
pub(crate) fn reply_xattr(reply: ReplyXattr, buffer_bytes: u32, bytes: Result<Vec<u8>>) {
    answer!(reply, bytes, bytes => match buffer_bytes {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > buffer_bytes as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

pub(crate) fn reply_attr(reply: ReplyAttr, found: Result<Attributes>) {
    answer!(reply, found, found => reply.attr(ttl(found.id), &file_attr(found)));
}

/// Replies to an `lseek`. If there is no further data or hole, the reply is `ENXIO`.
pub(crate) fn reply_offset(reply: ReplyLseek, found: Result<Option<u64>>) {
    answer!(reply, found, found => match found {
        Some(offset) => reply.offset(offset as i64),
        None => reply.error(Errno::ENXIO),
    });
}

/// Replies with an inode that the caller has pinned. The kernel counts these replies, and returns
/// the count in `forget`.
pub(crate) fn reply_entry(reply: ReplyEntry, pinned: Result<Attributes>) {
    answer!(reply, pinned, pinned => {
        reply.entry(ttl(pinned.id), &file_attr(pinned), generation(&pinned));
    });
}

pub(crate) fn reply_created(reply: ReplyCreate, opened: Result<(Attributes, OpenReply)>) {
    answer!(reply, opened, (pinned, (handle, flags)) => {
        reply.created(ttl(pinned.id), &file_attr(pinned), generation(&pinned), handle, flags);
    });
}

/// Returns how long the kernel may cache an inode, its name, and the absence of names in it. Only
/// snapshots appear and disappear without the kernel's knowledge, so everything else may stay
/// cached.
pub(crate) fn ttl(id: InodeId) -> &'static Duration {
    let is_snapshot = id != InodeId::ROOT && id.without_slot() == InodeId::ROOT;
    if is_snapshot || id == InodeId::SNAPSHOT_DIRECTORY {
        &Duration::ZERO
    } else {
        &KERNEL_CACHE_TTL
    }
}
