//! Takes one file through its stages: it is copied or compared, then named, and then deleted.
//!
//! All names of a hard-linked file go through them together. If one were deleted before the volume
//! had the others, an import that resumed could not know that they belong together.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use super::context::Context;
use super::report::{Reason, Trouble};
use super::source_file::{SourceFile, conflict};
use super::tree::Place;
use super::{merge, removal};
use crate::admin::import::{ContentDigest, ImportRequest, VolumeName};
use crate::meta::{FileKind, InodeFlags, InodeId};
use crate::volume::InodeStamp;

/// Is told how many more bytes have been read. It may fail, to stop the work.
pub(super) type OnBytes<'a> = dyn FnMut(u64) -> Result<(), Trouble> + 'a;

/// A source's file, and its copy in the volume.
pub(super) struct FileCopy {
    pub file: SourceFile,
    /// Each name in the sources, with the volume's directory for it.
    places: Vec<(Place, InodeId)>,
    /// The names that the volume lacks.
    missing: BTreeSet<VolumeName>,
    /// The copy, once there is one.
    stamp: Option<InodeStamp>,
    /// The digest of the source's bytes, if they have been written to the volume.
    digest: Option<u64>,
    is_new: bool,
}

impl FileCopy {
    /// Looks for the file's `places` in the volume, and fails if another file has any of them.
    pub fn plan(context: &Context, file: SourceFile, places: &[Place]) -> Result<Self, Trouble> {
        let (mut resolved, mut missing, mut stamp) = (Vec::new(), BTreeSet::new(), None);
        for place in places {
            let merged = merge::resolve(context, &place.dir, true)?;
            let parent = merged.id.expect("the directory has been made");
            resolved.push((place.clone(), parent));
            if let Some((found, description)) = context.volume.find((parent, place.name.clone()))? {
                file.attributes.check_matches(&description)?;
                if stamp.get_or_insert(found).id != found.id {
                    return Err(conflict("other hard links"));
                }
                continue;
            }
            match merge::rivals(context, &merged, place).next() {
                Some((it, status)) if !status.is_like(&file.status, false) => {
                    return Err(merge::hidden_by(&it));
                }
                _ => _ = missing.insert((parent, place.name.clone())),
            }
        }
        Ok(Self { file, places: resolved, missing, is_new: stamp.is_none(), stamp, digest: None })
    }

    /// Whether the volume did not have the file before.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    pub fn places(&self) -> impl ExactSizeIterator<Item = &Place> {
        self.places.iter().map(|(place, _)| place)
    }

    /// The inode to read back, with the digest that it must have, if the file has any bytes.
    pub fn to_read_back(&self) -> Option<(InodeId, Option<u64>)> {
        self.stamp.filter(|_| self.file.status.stat.size > 0).map(|stamp| (stamp.id, self.digest))
    }

    /// Writes the bytes to an unnamed file, or compares them with the file that the volume has.
    pub fn transfer(&mut self, context: &Context, on_bytes: &mut OnBytes) -> Result<(), Trouble> {
        if !self.is_new || !self.file.status.is(FileKind::File) {
            return self.compare(context, on_bytes);
        }
        let (volume, source) = (&context.volume, &self.file.attributes.description);
        let (id, mut digest) =
            (volume.call(ImportRequest::BeginFile(source.clone()))?, ContentDigest::new());
        let written = self.file.read(|offset, bytes| {
            digest.add(offset, bytes);
            volume.run(ImportRequest::Write { id, offset, bytes })?;
            on_bytes(bytes.len() as u64)
        });
        let finished =
            written.and_then(|()| volume.call(ImportRequest::FinishFile(id, source.stat)));
        self.stamp = Some(finished.inspect_err(|_| _ = volume.run(ImportRequest::Release(id)))?);
        self.digest = Some(digest.value());
        Ok(())
    }

    fn compare(&self, context: &Context, on_bytes: &mut OnBytes) -> Result<(), Trouble> {
        let (Some((id, _)), mut end) = (self.to_read_back(), 0) else { return Ok(()) };
        let mut compare = |offset: u64, bytes: &[u8]| {
            let hole_start = std::mem::replace(&mut end, offset + bytes.len() as u64);
            match context.volume.call(ImportRequest::Compare { id, hole_start, offset, bytes })? {
                true => on_bytes(bytes.len() as u64),
                false => Err(conflict("other content")),
            }
        };
        self.file.read(&mut compare)?;
        compare(self.file.status.stat.size, &[])
    }

    /// Deletes a copy that has got no name.
    pub fn discard(&self, context: &Context) {
        if let Some(stamp) = self.stamp {
            let _ = context.volume.run(ImportRequest::Release(stamp.id));
        }
    }

    /// Gives the copy the names that it lacks, unless the source has changed.
    pub fn name(&mut self, context: &Context) -> Result<(), Trouble> {
        self.file.check_unchanged(false)?;
        let source = &self.file.attributes.description;
        for (index, name) in self.missing.iter().cloned().enumerate() {
            // A protected file takes no further names.
            let is_last = index + 1 == self.missing.len();
            let flags = if is_last && self.is_new { source.flags } else { InodeFlags::default() };
            self.stamp = Some(context.volume.call(match self.stamp {
                Some(stamp) => ImportRequest::Name(stamp, name, flags),
                None => ImportRequest::Create(name, source.clone()),
            })?);
        }
        Ok(())
    }

    /// Deletes the source, whose copy must have been read back and published. If the source has
    /// changed, a new copy is withdrawn, since the next import would take it for a conflict.
    pub fn delete_source(&self, context: &Context) -> Result<(), Trouble> {
        let stamp = self.stamp.expect("the copy has been named");
        let is_view = context.sources[self.places[0].0.dir.source].is_view();
        let (mut deleted, mut outcome) = (0, self.check_deletable(context, is_view));
        while outcome.is_ok() && deleted < self.places.len() {
            outcome = self.delete_name(context, stamp, &self.places[deleted], is_view);
            deleted += usize::from(outcome.is_ok());
        }
        let is_in_source = |place| context.tree.status(place).is_ok();
        match outcome {
            Err(Trouble::Left(Reason::Changed, _))
                if self.is_new && deleted == 0 && self.places().all(is_in_source) =>
            {
                let withdraw = |stamp: Option<InodeStamp>, name: &VolumeName| {
                    let request = ImportRequest::Withdraw(stamp?, name.clone());
                    context.volume.call::<Option<InodeStamp>>(request).ok()
                };
                self.missing.iter().try_fold(Some(stamp), withdraw);
            }
            Ok(()) if !self.file.is_lease_intact() => {
                // No later pass would come upon this file, so no report would name it.
                return Err(Trouble::Stop(format!(
                    "a program opened {:?} for writing at the instant of its deletion, and the \
                     volume has the file as it was before; stop that program, and run the import again",
                    self.places[0].0.path()
                )));
            }
            _ => {}
        }
        outcome
    }

    fn check_deletable(&self, context: &Context, is_view: bool) -> Result<(), Trouble> {
        let unknown_writers = |way_out: &str| {
            let message = format!(
                "it has been copied, but there is no telling whether it is open for writing; {way_out}"
            );
            Err(Trouble::left(Reason::Undeletable, message))
        };
        match self.file.lease_error().map(std::io::Error::kind) {
            Some(ErrorKind::PermissionDenied) if !is_view && !context.is_forced => {
                unknown_writers("run as root with CAP_LEASE, or stop all writers and add --force")
            }
            Some(_) if !context.is_forced => unknown_writers("stop all writers, and add --force"),
            None if !is_view => Ok(()),
            // Without a lease that sees all writers, only the bytes themselves can tell.
            _ => self.compare(context, &mut |_| Ok(())).map_err(|trouble| match trouble {
                Trouble::Left(Reason::Conflict, _) => Trouble::changed(),
                other => other,
            }),
        }?;
        self.file.check_unchanged(false)
    }

    fn delete_name(
        &self,
        context: &Context,
        stamp: InodeStamp,
        (place, parent): &(Place, InodeId),
        is_view: bool,
    ) -> Result<(), Trouble> {
        let (volume, name) = (&context.volume, || (*parent, place.name.clone()));
        if !volume.call::<bool>(ImportRequest::Confirm(stamp, name()))? {
            let message = "its copy in the volume has been changed or deleted meanwhile";
            return Err(Trouble::left(Reason::Conflict, message));
        }
        if !is_view && !context.sources[place.dir.source].mount.is_epsfs() {
            return removal::delete_file(&context.tree, place, &self.file);
        }
        // A view that answers lookups from a cache of its own can hide that it shows the volume.
        // And another volume may be importing from this one just now.
        volume.run(ImportRequest::Hold(stamp.id))?;
        let deleted = removal::delete_file(&context.tree, place, &self.file);
        if volume.call(ImportRequest::Rescue(stamp.id, name()))? {
            let path = place.path();
            return Err(Trouble::Stop(format!(
                "the copy of {path:?} was deleted along with it, and has been put back; the source \
                 shows the volume's own files, or is being imported into"
            )));
        }
        volume.run(ImportRequest::Release(stamp.id)).and(deleted)
    }
}
