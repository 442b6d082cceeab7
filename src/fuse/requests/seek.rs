//! Answers `lseek` with `SEEK_DATA` or `SEEK_HOLE`, the only kinds that the kernel passes on.

use fuser::{INodeNo, ReplyLseek};

use crate::fuse::kernel::convert::id;
use crate::fuse::kernel::replies::reply_offset;
use crate::fuse::kernel::version;
use crate::fuse::parts::MountParts;
use crate::volume::SeekTarget;

/// Replies with the offset of the next data or the next hole. For a file that may be mapped, the
/// reply can come later, from another thread.
pub(super) fn answer(
    parts: &MountParts,
    inode: INodeNo,
    offset: i64,
    whence: i32,
    reply: ReplyLseek,
) {
    let target = if whence == libc::SEEK_DATA { SeekTarget::Data } else { SeekTarget::Hole };
    // A negative offset becomes one that is beyond the end of every file.
    let (volume, offset) = (parts.volume.clone(), offset as u64);
    let seek = move |sees_holes: bool| {
        if sees_holes {
            return volume.seek(id(inode), offset, target);
        }
        let size = volume.attributes(id(inode))?.size;
        Ok((offset < size).then_some(if target == SeekTarget::Data { offset } else { size }))
    };
    let found = seek(true);
    if !parts.writers.may_be_mapped(inode) || found.as_ref().ok() == seek(false).as_ref().ok() {
        return reply_offset(reply, found);
    }
    // A hole may have been filled through a mapping. So the dirty pages are written back first,
    // and if that fails, holes count as data. Older kernels would need the inode's lock for the
    // write-back, but the caller holds that lock.
    let cache = parts.cache.clone();
    // If no thread can be started, dropping the reply answers with `EIO`.
    let _ = std::thread::Builder::new().spawn(move || {
        let has_all = version::waits_for_write_back() && cache.try_write_back(&[inode]).is_empty();
        reply_offset(reply, seek(has_all));
    });
}
