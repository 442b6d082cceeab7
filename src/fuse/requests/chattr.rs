//! Decodes and answers the ioctls with which `chattr` and `lsattr` access an inode's flags. The
//! kernel has already checked that the caller may change them.

use crate::error::{Error, Result};
use crate::meta::InodeFlags;

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;

/// These two commands use a `struct fsxattr`, which begins with the flags under other bit values.
const GET_EXTENDED: u32 = libc::_IOR::<[u8; EXTENDED_BYTES]>(b'X' as u32, 31) as u32;
const SET_EXTENDED: u32 = libc::_IOW::<[u8; EXTENDED_BYTES]>(b'X' as u32, 32) as u32;
const EXTENDED_BYTES: usize = 28;
const EXTENDED_FLAGS: [(u8, u32); 3] =
    [(InodeFlags::IMMUTABLE, 0x08), (InodeFlags::APPEND_ONLY, 0x10), (InodeFlags::NO_DUMP, 0x80)];

/// Returns the bytes of the reply, if the command reads the flags.
pub(super) fn reply_to_get(command: u32, flags: InodeFlags) -> Option<Vec<u8>> {
    let extended = EXTENDED_FLAGS.iter().filter(|(ours, _)| flags.has_any(*ours)).map(|it| it.1);
    match command {
        GET_FLAGS => Some(u32::from(flags.0).to_ne_bytes().into()),
        GET_EXTENDED => {
            Some([&extended.sum::<u32>().to_ne_bytes()[..], &[0; EXTENDED_BYTES - 4]].concat())
        }
        _ => None,
    }
}

/// Returns the new flags, if the command sets them. Flags that a volume cannot store are an error.
pub(super) fn flags_to_set(command: u32, input: &[u8]) -> Option<Result<InodeFlags>> {
    let (first, rest) = input.split_first_chunk()?;
    let bits = u32::from_ne_bytes(*first);
    let known = || EXTENDED_FLAGS.iter().filter(|(_, theirs)| bits & theirs != 0);
    let flags = match command {
        SET_FLAGS => u8::try_from(bits).ok(),
        SET_EXTENDED => Some(known().map(|it| it.0).sum()).filter(|_| {
            known().map(|it| it.1).sum::<u32>() == bits && rest.iter().all(|it| *it == 0)
        }),
        _ => return None,
    };
    Some(flags.map(InodeFlags).ok_or(Error::Unsupported))
}
