//! Looks names up, lists directories, and links, unlinks and renames inodes.
//!
//! Each changing call is one write transaction.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::Volume;
use super::admission::{Demand, Purpose};
use super::attributes::Attributes;
use super::new_inode::NewInode;
use crate::config::meta::{LISTING_BATCH_ENTRIES, MAX_LINKS};
use crate::error::{Error, Result};
use crate::meta::{
    Change, DOT_DOT_POSITION, FileKind, InodeFlags, InodeId, MetadataReader, WriteTransaction,
    is_loss,
};

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name, which need not be UTF-8.
    pub name: OsString,
    /// The attributes of the inode that the name refers to.
    pub attributes: Attributes,
}

/// A name in a directory, with all that is known of it without reading its inode.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirName {
    /// The name, which need not be UTF-8.
    pub name: OsString,
    /// The inode that the name refers to.
    pub id: InodeId,
    /// What that inode is.
    pub kind: FileKind,
}

/// What a listing has of an inode that cannot be read.
pub(crate) struct LostInode {
    pub kind: FileKind,
    error: Error,
}

/// The attributes of an entry in a listing.
pub(crate) type Listed = Result<Attributes, LostInode>;

/// What a rename does if the new name exists, as the flags of `renameat2` say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// The inode that `name` refers to, if any. Fails unless names may be added to the directory.
fn child_for_linking(
    meta: &MetadataReader,
    parent: InodeId,
    name: &[u8],
) -> Result<Option<InodeId>> {
    let child = meta.live_child(parent, name)?;
    match meta.live_inode(parent)? {
        parent if parent.links == 0 => Err(Error::NotFound),
        parent if parent.flags.has_any(InodeFlags::IMMUTABLE) => Err(Error::NotPermitted),
        _ => Ok(child),
    }
}

pub(super) fn check_name_is_free(
    meta: &MetadataReader,
    parent: InodeId,
    name: &[u8],
) -> Result<()> {
    child_for_linking(meta, parent, name)?.map_or(Ok(()), |_| Err(Error::Exists))
}

/// Fails if the flags of `id` or of `parent` forbid removing the inode's name there.
fn check_unlinkable(meta: &MetadataReader, parent: InodeId, id: InodeId) -> Result<()> {
    meta.changeable_inode(parent)?;
    meta.changeable_inode(id).map(drop)
}

/// Checks the kind of an inode that is removed or replaced. With `as_directory` it must be an empty
/// directory, and otherwise it must be no directory.
fn check_removable(meta: &MetadataReader, id: InodeId, as_directory: bool) -> Result<()> {
    match (meta.live_inode(id)?.is_directory(), as_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        (true, true) if meta.has_entries(id)? => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}

fn add_name(txn: &mut WriteTransaction, parent: InodeId, name: &[u8], id: InodeId) -> Result<()> {
    txn.apply(Change::Link { parent, name, id })?;
    txn.mark_modified(parent)
}

fn remove_name(txn: &mut WriteTransaction, parent: InodeId, name: &[u8]) -> Result<()> {
    txn.apply(Change::Unlink { parent, name })?;
    txn.mark_modified(parent)
}

/// Updates the change time of an inode that has lost a name, and deletes the inode if it is unused
/// now.
fn after_losing_a_name(txn: &mut WriteTransaction, id: InodeId) -> Result<()> {
    txn.mark_changed(id)?;
    txn.delete_if_unused(id)
}

/// The attributes of an entry, or the loss of its inode. Only another error ends a listing.
fn listed(meta: &MetadataReader, id: InodeId, kind: FileKind) -> Result<Listed> {
    match Attributes::of(meta, id) {
        Err(error) if !is_loss(&error) => Err(error),
        found => Ok(found.map_err(|error| LostInode { kind, error })),
    }
}

impl Volume {
    /// The attributes of the inode that `name` refers to in a directory.
    pub fn lookup(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<Attributes> {
        let found = self.look_up_any(parent, name.as_ref())?;
        if found.id == InodeId::CONTROL_DIRECTORY { Err(Error::NotFound) } else { Ok(found) }
    }

    /// Like `lookup`, but it also finds the control directory, which leads to the snapshots.
    pub(crate) fn look_up_any(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let meta = self.metadata().read();
        Attributes::of(&meta, meta.lookup(parent, name.as_bytes())?.ok_or(Error::NotFound)?)
    }

    /// Like `look_up_any`, and it pins the inode. "." refers to `id` whatever kind that is, and
    /// ".." to its parent: that is how the kernel resolves a file handle.
    pub(crate) fn look_up_and_pin(&self, id: InodeId, name: &OsStr) -> Result<Attributes> {
        loop {
            let meta = self.metadata().read();
            let found = match name.as_bytes() {
                b"." => id,
                b".." => meta.parent(id)?,
                name => meta.lookup(id, name)?.ok_or(Error::NotFound)?,
            };
            let attributes = Attributes::of(&meta, found)?;
            // The inode may have been deleted since, and another may have its name.
            if self.metadata().pin_found(found, &meta)? {
                return Ok(attributes);
            }
        }
    }

    /// A directory's names, without "." and "..". It reads none of their inodes, so it works even
    /// if some of those are lost.
    pub fn list_names(&self, directory: InodeId) -> Result<Vec<DirName>> {
        let names = self.metadata().read().entries(directory, DOT_DOT_POSITION, usize::MAX)?;
        let names = names.into_iter().map(|it| DirName {
            name: OsString::from_vec(it.name.into_vec()),
            id: it.id,
            kind: it.kind,
        });
        Ok(names.collect())
    }

    /// A directory's entries, without "." and "..". If the attributes of one are lost, it fails
    /// rather than leave that one out. [`Self::list_names`] still gives them all.
    pub fn list(&self, directory: InodeId) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        let collect = |_, name: &OsStr, _, found: Listed| {
            let found = found.map_err(|lost| lost.error);
            entries.push(found.map(|attributes| DirEntry { name: name.into(), attributes }));
            ControlFlow::Continue(())
        };
        self.list_after(directory, DOT_DOT_POSITION, |newest| newest, false, collect)?;
        entries.into_iter().collect()
    }

    /// Offers `take` the entries after a position, each with its own position, until `take` breaks.
    /// "." and ".." come first. An entry whose inode is lost is offered too. Names that are lost end
    /// the listing with an error, after all that come before them.
    ///
    /// `end` is told the newest position, and returns the last one to offer. With `pins`, every
    /// entry that `take` accepts is pinned, except for "." and "..".
    pub(crate) fn list_after(
        &self,
        id: InodeId,
        mut position: u64,
        end: impl FnOnce(u64) -> u64,
        pins: bool,
        mut take: impl FnMut(u64, &OsStr, InodeId, Listed) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut meta = self.metadata().read();
        let parent = meta.parent(id)?;
        // A removed directory's parent may be gone too.
        let parent = if matches!(meta.try_inode(parent), Ok(None)) { id } else { parent };
        let end = end(meta.last_position(id));
        for (own, name, id) in [(1, ".", id), (DOT_DOT_POSITION, "..", parent)] {
            if own > position
                && take(own, name.as_ref(), id, listed(&meta, id, FileKind::Directory)?).is_break()
            {
                return Ok(());
            }
        }
        'batches: loop {
            let batch = meta.entries_past_losses(id, position, LISTING_BATCH_ENTRIES);
            let is_last = batch.len() < LISTING_BATCH_ENTRIES;
            for entry in batch {
                let entry = entry?;
                if entry.position > end {
                    return Ok(());
                }
                let found = listed(&meta, entry.id, entry.kind)?;
                if pins && found.is_err() {
                    if entry.id.is_live() {
                        self.metadata().pins().add(entry.id);
                    }
                } else if pins && !self.metadata().pin_found(entry.id, &meta)? {
                    let newer = self.metadata().read();
                    if !newer.is_of_same_version(&meta) {
                        meta = newer;
                        continue 'batches;
                    }
                    // An entry whose inode has been deleted since the listing began is left out.
                    position = entry.position;
                    continue;
                }
                position = entry.position;
                if take(position, OsStr::from_bytes(&entry.name), entry.id, found).is_break() {
                    if pins {
                        self.unpin(entry.id, 1);
                    }
                    return Ok(());
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// Makes an empty file, owned by this process.
    pub fn create_file(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        permissions: u32,
    ) -> Result<Attributes> {
        let new = NewInode::with_mode(libc::S_IFREG | permissions & 0o7777);
        self.create_inode(parent, name.as_ref(), new)
    }

    /// Makes an empty directory, owned by this process.
    pub fn create_dir(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        permissions: u32,
    ) -> Result<Attributes> {
        let new = NewInode::with_mode(libc::S_IFDIR | permissions & 0o7777);
        self.create_inode(parent, name.as_ref(), new)
    }

    /// Makes an inode of any kind, under a name that must not exist.
    pub(crate) fn create_inode(
        &self,
        parent: InodeId,
        name: &OsStr,
        new: NewInode,
    ) -> Result<Attributes> {
        let name = name.as_bytes();
        let demand = |meta: &MetadataReader| {
            let inode_bytes = meta.growth().creating(parent, new.target)?;
            Ok(Demand::new(Purpose::Add, inode_bytes + meta.growth().linking(parent, name)?))
        };
        self.admission.transact(demand, |txn| {
            check_name_is_free(txn, parent, name)?;
            let id = new.create(txn, parent)?;
            add_name(txn, parent, name, id)?;
            Attributes::of(txn, id)
        })
    }

    /// Makes a file without a name, for `O_TMPFILE`. The caller must pin it.
    pub(crate) fn create_unnamed(&self, parent: InodeId, new: NewInode) -> Result<Attributes> {
        let demand = |meta: &MetadataReader| {
            Ok(Demand::new(Purpose::Add, meta.growth().creating(parent, &[])?))
        };
        self.admission.transact(demand, |txn| {
            let id = new.create(txn, parent)?;
            Attributes::of(txn, id)
        })
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, id: InodeId) -> Result<OsString> {
        self.metadata().read().symlink_target(id).map(OsString::from_vec)
    }

    /// Makes a hard link.
    pub(crate) fn link(&self, id: InodeId, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let name = name.as_bytes();
        let demand = |meta: &MetadataReader| {
            let name_bytes = meta.growth().linking(parent, name)?;
            Ok(Demand::new(Purpose::Add, name_bytes + meta.growth().changing(id)?))
        };
        self.admission.transact(demand, |txn| {
            check_name_is_free(txn, parent, name)?;
            match txn.changeable_inode(id)? {
                inode if inode.is_directory() => return Err(Error::NotPermitted),
                inode if inode.links >= MAX_LINKS => return Err(Error::TooManyLinks),
                _ => {}
            }
            add_name(txn, parent, name, id)?;
            txn.mark_changed(id)?;
            Attributes::of(txn, id)
        })
    }

    /// Removes a name of anything but a directory.
    pub fn remove_file(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(parent, name.as_ref().as_bytes(), false)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(parent, name.as_ref().as_bytes(), true)
    }

    fn remove(&self, parent: InodeId, name: &[u8], as_directory: bool) -> Result<()> {
        let demand = |meta: &MetadataReader| {
            let (growth, child) = (meta.growth(), meta.live_child(parent, name)?);
            let growth_bytes = growth.unlinking(parent, name)?;
            let frees = growth_bytes == 0
                || child.map_or(Ok(false), |id| growth.has_unshared_extents(id))?;
            let purpose = if frees { Purpose::Free } else { Purpose::Remove };
            Ok(Demand::new(purpose, growth_bytes))
        };
        self.admission.transact(demand, |txn| {
            let id = txn.live_child(parent, name)?.ok_or(Error::NotFound)?;
            check_unlinkable(txn, parent, id)?;
            check_removable(txn, id, as_directory)?;
            remove_name(txn, parent, name)?;
            after_losing_a_name(txn, id)
        })
    }

    /// Moves a name, in one step, replacing whatever has the new one.
    pub fn rename(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        new_parent: InodeId,
        new_name: impl AsRef<OsStr>,
    ) -> Result<()> {
        let (from, to) = ((parent, name.as_ref()), (new_parent, new_name.as_ref()));
        self.rename_with(from, to, RenameMode::Replace, None)
    }

    /// Renames as `renameat2` does. If a `whiteout` is given, that inode is created and takes the
    /// old name, in the same step.
    pub(crate) fn rename_with(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
        whiteout: Option<NewInode>,
    ) -> Result<()> {
        let (parent, name) = (from.0, from.1.as_bytes());
        let (new_parent, new_name) = (to.0, to.1.as_bytes());
        let demand = |meta: &MetadataReader| {
            let growth = meta.growth();
            let rename_bytes = growth.renaming((parent, name), (new_parent, new_name))?;
            let Some(new) = whiteout else { return Ok(Demand::new(Purpose::Alter, rename_bytes)) };
            let whiteout_bytes =
                growth.creating(parent, new.target)? + growth.linking(parent, name)?;
            Ok(Demand::new(Purpose::Add, rename_bytes + whiteout_bytes))
        };
        self.admission.transact(demand, |txn| {
            let id = txn.live_child(parent, name)?.ok_or(Error::NotFound)?;
            let other = child_for_linking(txn, new_parent, new_name)?;
            match (mode, other) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
                (RenameMode::Exchange, None) => return Err(Error::NotFound),
                _ if other == Some(id) => return Ok(()),
                _ if txn.is_within(new_parent, id)? => return Err(Error::Invalid),
                (RenameMode::Exchange, Some(other)) if txn.is_within(parent, other)? => {
                    return Err(Error::Invalid);
                }
                (RenameMode::Replace, Some(other)) => {
                    check_removable(txn, other, txn.live_inode(id)?.is_directory())?
                }
                _ => {}
            }
            check_unlinkable(txn, parent, id)?;
            if let Some(other) = other {
                check_unlinkable(txn, new_parent, other)?;
            }
            let whiteout = whiteout.map(|new| new.create(txn, parent)).transpose()?;
            add_name(txn, new_parent, new_name, id)?;
            match whiteout.or(other.filter(|_| mode == RenameMode::Exchange)) {
                Some(successor) => add_name(txn, parent, name, successor)?,
                None => remove_name(txn, parent, name)?,
            }
            txn.mark_changed(id)?;
            other.map_or(Ok(()), |other| after_losing_a_name(txn, other))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::CodeKind;

    #[test]
    fn a_listing_spans_batches_and_pins_only_what_is_taken() {
        let pool = tempfile::tempdir().unwrap();
        let nodes = ["a", "b", "c"].map(|name| pool.path().join(name));
        Volume::create(&nodes, 1, CodeKind::Rs).unwrap();
        let volume = Volume::open(pool.path()).unwrap();
        let create = |index: usize| volume.create_file(InodeId::ROOT, index.to_string(), 0o644);
        let ids = Vec::from_iter((0..2 * LISTING_BATCH_ENTRIES).map(|it| create(it).unwrap().id));
        let listed = volume.list(InodeId::ROOT).unwrap();
        assert_eq!(Vec::from_iter(listed.iter().map(|entry| entry.attributes.id)), ids);

        let refused = LISTING_BATCH_ENTRIES + 1;
        let take = |_, _: &OsStr, id: InodeId, _| match id == ids[refused] {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        volume.list_after(InodeId::ROOT, 0, |newest| newest, true, take).unwrap();
        let is_pinned = |id| volume.metadata().pins().contains(id);
        assert!(!is_pinned(InodeId::ROOT));
        for (index, id) in ids.iter().enumerate() {
            assert_eq!(is_pinned(*id), index < refused, "entry {index}");
        }
    }
}
