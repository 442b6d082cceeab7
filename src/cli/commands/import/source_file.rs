//! Reads one inode of a source: its attributes and its bytes, and whether it has changed since.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{Advice, OFlags, SeekFrom};
use rustix::io::Errno;

use super::leases::{FileLease, FileLeases};
use super::report::{Reason, Trouble};
use super::sources::Source;
use super::tree::{Status, open_at};
use crate::config::import::{CHUNK_BYTES, UNSURE_HOLES_SECONDS, USUAL_XATTR_BYTES};
use crate::meta::{FileKind, InodeFlags, Timestamp, acl};
use crate::text;
use crate::volume::{InodeDescription, LINUX_XATTR_LIMIT_BYTES};

/// Makes a call that fills a buffer with an extended attribute, or with their names.
fn fetch(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let attempt = |mut buffer: Vec<u8>| call(&mut buffer).map(|len| buffer[..len].to_vec());
    match attempt(vec![0; USUAL_XATTR_BYTES]) {
        Err(Errno::RANGE) => attempt(vec![0; LINUX_XATTR_LIMIT_BYTES]),
        fetched => fetched,
    }
}

/// A name and its value.
type Xattr = (Vec<u8>, Vec<u8>);

fn read_xattrs(file: BorrowedFd) -> Result<Vec<Xattr>, Errno> {
    // This path leads to the inode itself, even to a symbolic link, which cannot be opened.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let names = match fetch(|buffer| rustix::fs::listxattr(&path, buffer)) {
        Err(Errno::NOTSUP) => Vec::new(),
        names => names?,
    };
    // The attributes of btrfs are settings of that file system, and say nothing about the file.
    let names =
        names.split(|it| *it == 0).filter(|it| !it.is_empty() && !it.starts_with(b"btrfs."));
    let read = |name: &[u8]| Ok((name.into(), fetch(|it| rustix::fs::getxattr(&path, name, it))?));
    names.map(read).collect()
}

/// The attributes of a source's inode, as far as a volume can hold them.
pub(super) struct SourceAttributes {
    pub description: InodeDescription,
    /// The names of the extended attributes that a volume cannot hold.
    unstorable: Vec<Vec<u8>>,
}

impl SourceAttributes {
    pub fn read(file: impl AsFd, status: &Status) -> Result<Self, Trouble> {
        let target = match status.is(FileKind::Symlink) {
            true => rustix::fs::readlinkat(&file, "", Vec::new())?.into_bytes(),
            false => Vec::new(),
        };
        // A protected directory would take no entries, and only root could lift a protection again.
        let may_protect = status.is(FileKind::File) && rustix::process::geteuid().is_root();
        let flags = InodeFlags(status.flags.0 & if may_protect { !0 } else { InodeFlags::NO_DUMP });
        let (stat, device, xattrs) = (status.stat, status.device, read_xattrs(file.as_fd())?);
        let mut description = InodeDescription { stat, flags, device, target, xattrs };
        Ok(Self { unstorable: description.remove_unstorable_xattrs(), description })
    }

    /// Fails if a copy lacks some of the attributes.
    pub fn check_storable(&self) -> Result<(), Trouble> {
        let Some(name) = self.unstorable.first() else { return Ok(()) };
        let message = format!(
            "it has been copied without its extended attribute {}, which a volume cannot hold",
            name.escape_ascii()
        );
        Err(Trouble::left(Reason::Attributes, message))
    }

    /// Names the first thing that `other` lacks or has otherwise, apart from bytes and times.
    pub fn difference(&self, other: &InodeDescription) -> Option<&'static str> {
        let own = &self.description;
        let access = |it: &InodeDescription| it.xattrs.iter().any(|it| it.0 == acl::ACCESS);
        let differences = [
            ((own.stat.mode ^ other.stat.mode) & libc::S_IFMT != 0, "another type"),
            (own.stat.size != other.stat.size, "another size"),
            ((&own.target, own.device) != (&other.target, other.device), "another target"),
            ((own.stat.uid, own.stat.gid) != (other.stat.uid, other.stat.gid), "another owner"),
            (own.stat.mode != other.stat.mode || access(own) != access(other), "other permissions"),
            (own.xattrs.iter().any(|it| !other.xattrs.contains(it)), "other extended attributes"),
        ];
        differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
    }

    /// Whether `other` has just these attributes, and no further ones.
    pub fn equals(&self, other: &InodeDescription) -> bool {
        let own = &self.description;
        self.check_matches(other).is_ok()
            && (own.xattrs.len(), own.flags) == (other.xattrs.len(), other.flags)
    }

    /// Fails unless `other` could be a copy of this inode, whatever its bytes are.
    pub fn check_matches(&self, other: &InodeDescription) -> Result<(), Trouble> {
        let is_as_old = self.description.stat.modified == other.stat.modified;
        let difference =
            self.difference(other).or((!is_as_old).then_some("another modification time"));
        let time =
            |it: &InodeDescription| (it.stat.modified.seconds(), it.stat.modified.nanoseconds());
        match difference {
            None => Ok(()),
            Some(what) if time(other) >= time(&self.description) => Err(conflict(what)),
            Some(what) => {
                let message = format!(
                    "the volume has an older file with {what} at this path, which may be the \
                     only one with its bytes; rename one of the two, and run the import again"
                );
                Err(Trouble::left(Reason::Conflict, message))
            }
        }
    }
}

/// The trouble of a file whose path is taken by one with this `difference`.
pub(super) fn conflict(difference: &str) -> Trouble {
    Trouble::left(Reason::Conflict, format!("the volume has a file with {difference} at this path"))
}

/// An open inode of a source, other than a directory.
pub(super) struct SourceFile {
    file: Arc<File>,
    pub status: Status,
    pub attributes: SourceAttributes,
    /// A regular file's lease, or why it has none.
    lease: Option<io::Result<FileLease>>,
    /// Whether what is reported as a hole must be read, to be sure of it.
    has_unsure_holes: bool,
}

impl SourceFile {
    /// Opens the inode that was `seen` under a name in `dir`. Fails if it is open for writing.
    pub fn open(
        (dir, name): (BorrowedFd, &OsStr),
        seen: &Status,
        source: &Source,
        leases: &FileLeases,
    ) -> Result<Self, Trouble> {
        let busy = || Trouble::left(Reason::Busy, "it is open for writing; stop that program");
        let is_regular = seen.is(FileKind::File);
        let file = match open_at(dir, name, if is_regular { OFlags::RDONLY } else { OFlags::PATH })
        {
            Err(Errno::WOULDBLOCK) => return Err(busy()),
            opened => Arc::new(File::from(opened?)),
        };
        let lease = is_regular.then(|| leases.take(&file));
        // A network file system also refuses leases that its server has not granted.
        if matches!(&lease, Some(Err(it)) if it.kind() == ErrorKind::WouldBlock && !source.is_network)
        {
            return Err(busy());
        }
        let status = Status::of(&file)?;
        if status.identity != seen.identity || status.is(FileKind::File) != is_regular {
            return Err(Trouble::changed());
        }
        let age = Timestamp::now().seconds().saturating_sub(status.stat.changed.seconds());
        let has_unsure_holes = source.mount.kind == "zfs" && age < UNSURE_HOLES_SECONDS;
        let attributes = SourceAttributes::read(&file, &status)?;
        Ok(Self { attributes, file, status, lease, has_unsure_holes })
    }

    /// Why a regular file has no lease, if that is so.
    pub fn lease_error(&self) -> Option<&io::Error> {
        self.lease.as_ref()?.as_ref().err()
    }

    /// Whether nobody has opened the file for writing, as far as that can be known.
    pub fn is_lease_intact(&self) -> bool {
        !matches!(&self.lease, Some(Ok(lease)) if !lease.is_intact())
    }

    /// The inode as it is now.
    pub fn current_status(&self) -> io::Result<Status> {
        Status::of(&self.file)
    }

    pub fn handle(&self) -> &Arc<File> {
        &self.file
    }

    /// Fails if the inode has changed since it was opened. See [`Status::is_like`].
    pub fn check_unchanged(&self, was_touched: bool) -> Result<(), Trouble> {
        match self.status.is_like(&self.current_status()?, was_touched) && self.is_lease_intact() {
            true => Ok(()),
            false => Err(Trouble::changed()),
        }
    }

    /// The first range of data at or after `offset`.
    fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>, Errno> {
        let size = self.status.stat.size;
        if offset >= size || self.status.disk_bytes >= size {
            return Ok((offset < size).then_some(offset..size));
        }
        let start = match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            Err(Errno::INVAL | Errno::NOTSUP) => return Ok(Some(offset..size)),
            start => start?.max(offset),
        };
        let end = rustix::fs::seek(&self.file, SeekFrom::Hole(start))?;
        Ok((start < size).then_some(start..if end > start { end.min(size) } else { size }))
    }

    /// The bytes outside holes.
    pub fn data_bytes(&self) -> Result<u64, Trouble> {
        let (mut bytes, mut offset) = (0, 0);
        while let Some(range) = self.next_data(offset)? {
            (bytes, offset) = (bytes + range.end - range.start, range.end);
        }
        Ok(bytes)
    }

    /// Shows `visit` each piece of data with its offset, in order.
    pub fn read(
        &self,
        mut visit: impl FnMut(u64, &[u8]) -> Result<(), Trouble>,
    ) -> Result<(), Trouble> {
        let size = self.status.stat.size;
        let (mut buffer, mut end) = (vec![0; size.min(CHUNK_BYTES as u64) as usize], 0);
        if size > CHUNK_BYTES as u64 {
            let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::Sequential);
        }
        while let Some(range) = self.next_data(end)? {
            self.check_hole(end..range.start, &mut buffer)?;
            end = range.end;
            for offset in range.step_by(CHUNK_BYTES) {
                let piece = &mut buffer[..(end - offset).min(CHUNK_BYTES as u64) as usize];
                self.file.read_exact_at(piece, offset).map_err(|error| match error.kind() {
                    ErrorKind::NotFound | ErrorKind::UnexpectedEof => Trouble::changed(),
                    _ => {
                        let message =
                            format!("it cannot be read at {}: {error}", text::size(offset));
                        Trouble::left(Reason::Unreadable, message)
                    }
                })?;
                if !self.is_lease_intact() {
                    return Err(Trouble::changed());
                }
                visit(offset, piece)?;
            }
        }
        self.check_hole(end..size, &mut buffer)
    }

    fn check_hole(&self, hole: Range<u64>, buffer: &mut [u8]) -> Result<(), Trouble> {
        for offset in hole.clone().step_by(CHUNK_BYTES).take_while(|_| self.has_unsure_holes) {
            let piece = &mut buffer[..(hole.end - offset).min(CHUNK_BYTES as u64) as usize];
            self.file.read_exact_at(piece, offset)?;
            if piece.iter().any(|it| *it != 0) {
                return Err(Trouble::changed());
            }
        }
        Ok(())
    }
}
