//! Turns the volume's answers into the kernel's.

use std::ops::ControlFlow;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyEntry, ReplyLseek,
    ReplyXattr,
};

use super::convert::file_attr;
use crate::error::Result;
use crate::meta::InodeId;
use crate::volume::Attributes;

/// The answer to an `open`.
pub(super) type Opened = (FileHandle, FopenFlags);

/// Sends the error, or else the answer that the closure-like arm makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error($crate::fuse::convert::errno(error)),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}
pub(super) use answer;

pub(super) fn generation(of: &Attributes) -> Generation {
    Generation(of.generation.into())
}

pub(super) fn flow(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

pub(super) fn reply_xattr(reply: ReplyXattr, room: u32, bytes: Result<Vec<u8>>) {
    answer!(reply, bytes, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

pub(super) fn reply_attr(reply: ReplyAttr, found: Result<Attributes>) {
    answer!(reply, found, found => reply.attr(ttl(found.id), &file_attr(found)));
}

pub(super) fn reply_offset(reply: ReplyLseek, found: Result<Option<u64>>) {
    answer!(reply, found, found => match found {
        Some(offset) => reply.offset(offset as i64),
        None => reply.error(Errno::ENXIO),
    });
}

/// The kernel counts each inode that it is told of, and gives the count back in `forget`.
pub(super) fn reply_entry(reply: ReplyEntry, held: Result<Attributes>) {
    answer!(reply, held, held => reply.entry(ttl(held.id), &file_attr(held), generation(&held)));
}

pub(super) fn reply_created(reply: ReplyCreate, opened: Result<(Attributes, Opened)>) {
    answer!(reply, opened, (held, (handle, flags)) => {
        reply.created(ttl(held.id), &file_attr(held), generation(&held), handle, flags);
    });
}

/// How long the kernel may cache an inode, its name, and the names that it lacks. Only snapshots
/// come and go behind its back.
pub(super) fn ttl(id: InodeId) -> &'static Duration {
    const LONG: Duration = Duration::from_secs(86_400);
    let is_snapshot = id != InodeId::ROOT && id.without_slot() == InodeId::ROOT;
    if is_snapshot || id == InodeId::SNAPSHOT_DIRECTORY { &Duration::ZERO } else { &LONG }
}
