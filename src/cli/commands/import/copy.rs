//! Takes one file through its stages: it is copied or compared, then named, and then deleted.
//!
//! All names of a hard-linked file go through them together. If one were deleted before the volume
//! had the others, an import that resumed could not know that they belong together.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use super::context::Context;
use super::removal::ParkedName;
use super::report::{Reason, Trouble};
use super::source_file::{SourceFile, conflict};
use super::tree::{Place, Status};
use super::{merge, removal, rescue};
use crate::admin::import::{ContentDigest, ImportRequest, VolumeName};
use crate::meta::{FileKind, InodeFlags, InodeId};
use crate::volume::{InodeStamp, Origin};

/// Is told how many more bytes have been read. It may fail, to stop the work.
pub(super) type OnBytes<'a> = dyn FnMut(u64) -> Result<(), Trouble> + 'a;

/// The name in the volume of a place, which comes with the volume's directory.
fn volume_name((place, parent): &(Place, InodeId)) -> VolumeName {
    (*parent, removal::unparked(place).name)
}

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
    /// What a move marks the copy with.
    origin: Option<Origin>,
    /// The links of each inode at these names, if all are earlier moves' untouched copies of this
    /// source. There are several only if a kill came while one replaced another.
    former: BTreeMap<InodeId, u32>,
}

/// The names of a source that have been parked, and the source as it was then.
#[derive(Default)]
pub(super) struct Parking<'a> {
    names: Vec<ParkedName<'a>>,
    status: Option<Status>,
}

impl Parking<'_> {
    /// Whether no program that begins to open the source now can find it.
    pub fn is_out_of_reach(&self) -> bool {
        !self.names.is_empty() && self.names.iter().all(ParkedName::is_out_of_reach)
    }
}

impl FileCopy {
    /// Looks for the file's `places` in the volume. It fails if another file has any of them, other
    /// than an earlier move's untouched copy of this one.
    pub fn plan(context: &Context, file: SourceFile, places: &[Place]) -> Result<Self, Trouble> {
        // A hard link that is not imported could outlive the source, and later pass for it.
        let has_other_links = file.status.links as usize > places.len();
        let origin = places
            .iter()
            .find_map(|it| context.origin(it, &file.status))
            .filter(|_| !has_other_links);
        let (mut resolved, mut missing, mut found) = (Vec::new(), BTreeSet::new(), Vec::new());
        for place in places {
            let (merged, own) =
                (merge::resolve(context, &place.dir, true)?, removal::unparked(place));
            let parent = merged.id.expect("the directory has been made");
            resolved.push((place.clone(), parent));
            if let Some((stamp, description)) = context.volume.find((parent, own.name.clone()))? {
                if found.iter().all(|(other, _): &(InodeStamp, _)| other.id != stamp.id) {
                    found.push((stamp, description));
                }
                continue;
            }
            match merge::rivals(context, &merged, &own).next() {
                Some((it, status)) if !status.is_like(&file.status, false) => {
                    return Err(merge::hidden_by(&it));
                }
                _ => _ = missing.insert((parent, own.name.clone())),
            }
        }
        let marks = found
            .iter()
            .map(|(it, _)| Ok(context.marked_links(it.id, origin)?.map(|links| (it.id, links))));
        let former: Option<BTreeMap<_, _>> = marks.collect::<Result<_, Trouble>>()?;
        let mut copy = Self {
            places: resolved,
            missing,
            stamp: found.first().map(|(stamp, _)| *stamp),
            digest: None,
            is_new: found.is_empty(),
            origin,
            former: former.unwrap_or_default(),
            file,
        };
        let attributes = &copy.file.attributes;
        // Other bytes alone are no reason to replace a copy: the source's disk may have gone bad.
        let is_outdated = found.iter().any(|(_, it)| match attributes.equals(it) {
            true => found.len() > 1,
            false => copy.file.status.is_later_than(&it.stat),
        });
        if is_outdated && !copy.former.is_empty() {
            return copy.renew().map(|()| copy);
        }
        found.iter().try_for_each(|(_, it)| attributes.check_matches(it))?;
        if found.len() > 1 { Err(conflict("other hard links")) } else { Ok(copy) }
    }

    /// Plans a new copy, which takes all names of the former ones. It fails if those have a name that
    /// the source has lost, since nothing else may have that file's bytes.
    fn renew(&mut self) -> Result<(), Trouble> {
        let names = BTreeSet::from_iter(self.places.iter().map(volume_name));
        let links: usize = self.former.values().map(|it| *it as usize).sum();
        if links + self.missing.len() > names.len() {
            return Err(conflict("other hard links"));
        }
        self.missing = names;
        self.former.clear();
        (self.stamp, self.is_new) = (None, true);
        Ok(())
    }

    /// Whether the volume has a file with the source's attributes under all its names.
    pub fn has_all_names(&self) -> bool {
        self.missing.is_empty()
    }

    /// Whether a later move may replace this copy, if it finds that the source differs.
    pub fn gets_mark(&self) -> bool {
        self.is_new && self.origin.is_some()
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
        // Another source's copy now stands for this one too, and so must not follow that any more.
        if !self.is_new && self.former.is_empty() {
            self.unmark(context)?;
        }
        let source = &self.file.attributes.description;
        for (index, name) in self.missing.iter().cloned().enumerate() {
            // A protected file takes no further names.
            let is_last = index + 1 == self.missing.len();
            let flags = if is_last && self.is_new { source.flags } else { InodeFlags::default() };
            self.stamp = Some(context.volume.call(match self.stamp {
                Some(stamp) => ImportRequest::Name(stamp, name, flags, self.origin),
                None => ImportRequest::Create(name, source.clone(), self.origin),
            })?);
        }
        Ok(())
    }

    /// Whether the source has changed since it was copied, and has lost no name.
    pub fn is_outdated(&self) -> bool {
        self.file.check_unchanged(true).is_err()
            && self.file.current_status().is_ok_and(|it| it.links >= self.file.status.links)
    }

    /// Makes the copy the user's own file, which no move replaces.
    pub fn unmark(&self, context: &Context) -> Result<(), Trouble> {
        self.stamp.map_or(Ok(()), |it| context.volume.run(ImportRequest::Unmark(it.id)))
    }

    /// The places that a move deletes.
    fn deleted_places<'a>(
        &'a self,
        context: &'a Context,
    ) -> impl Iterator<Item = &'a (Place, InodeId)> {
        self.places.iter().filter(|(place, _)| context.deletes_at(place))
    }

    pub fn deleted_names(&self, context: &Context) -> usize {
        self.deleted_places(context).count()
    }

    fn is_view(&self, context: &Context) -> bool {
        context.source(&self.places[0].0).is_view()
    }

    /// Whether the source may be the volume's own file, or another volume's. Renaming it early would
    /// then spoil the checks of its copy.
    fn may_be_a_copy(&self, context: &Context) -> bool {
        self.is_view(context) || self.places().any(|it| context.source(it).mount.is_epsfs())
    }

    /// Parks the source, whose copy must have been read back and published. One that no lease guards
    /// is parked only as it is deleted, straight after its bytes have been compared.
    pub fn park_source<'a>(&'a self, context: &'a Context) -> Result<Parking<'a>, Trouble> {
        if self.may_be_a_copy(context) || self.file.lease_error().is_some() {
            return Ok(Parking::default());
        }
        self.file.check_unchanged(false)?;
        let park = |(place, _): &'a _| ParkedName::new(&context.tree, place, &self.file);
        let names = self.deleted_places(context).map(park).collect::<Result<_, _>>()?;
        Ok(Parking { names, status: Some(self.file.current_status()?) })
    }

    /// Deletes the source, unless it or its copy has changed, or the mark could not be `ended`.
    pub fn delete_source(
        &self,
        context: &Context,
        parking: Parking,
        ended: Result<(), Trouble>,
    ) -> Result<(), Trouble> {
        let mut outcome = ended.and_then(|()| match parking.status {
            Some(then) if then.is_like(&self.file.current_status()?, false) => Ok(()),
            Some(_) => Err(Trouble::changed()),
            None => self.check_deletable(context, self.is_view(context)),
        });
        let mut parked = parking.names.into_iter();
        for place in self.deleted_places(context) {
            outcome = match (outcome, parked.next()) {
                (Ok(()), name) => self.delete_name(context, place, name),
                (Err(trouble @ Trouble::Left(..)), Some(mut name)) => {
                    name.restore().and(Err(trouble))
                }
                (failed, _) => failed,
            };
        }
        outcome
    }

    /// Puts the source back if it has been opened for writing as it was deleted.
    pub fn check_deleted(&self, context: &Context) -> Result<(), Trouble> {
        if self.file.is_lease_intact() {
            return Ok(());
        }
        // Under a name that stays, the file has whatever is written to it.
        if self.file.current_status().is_ok_and(|it| it.links > 0) {
            return Ok(());
        }
        let places = Vec::from_iter(self.deleted_places(context).map(|(place, _)| place));
        Err(rescue::put_back(context, &self.file, &places))
    }

    /// Takes back the new copy of a source that has changed, if the source has all its names still.
    pub fn withdraw(&self, context: &Context) {
        let is_in_source = |place| context.tree.status(place).is_ok();
        if self.is_new && self.places().all(is_in_source) {
            let withdraw = |stamp: Option<InodeStamp>, name: &VolumeName| {
                let request = ImportRequest::Withdraw(stamp?, name.clone(), self.origin);
                context.volume.call::<Option<InodeStamp>>(request).ok()
            };
            self.missing.iter().try_fold(self.stamp, withdraw);
        }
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
        target: &(Place, InodeId),
        parked: Option<ParkedName>,
    ) -> Result<(), Trouble> {
        let (volume, place, name) = (&context.volume, &target.0, || volume_name(target));
        let stamp = self.stamp.expect("the copy has been named");
        if !volume.call::<bool>(ImportRequest::Confirm(stamp, name()))? {
            let message = "its copy in the volume has been changed or deleted meanwhile";
            return Err(Trouble::left(Reason::Conflict, message));
        }
        let delete = || {
            let park = || ParkedName::new(&context.tree, place, &self.file);
            parked.map_or_else(park, Ok)?.delete(&self.file)
        };
        if !self.may_be_a_copy(context) {
            return delete();
        }
        // A view that answers lookups from a cache of its own can hide that it shows the volume.
        // And another volume may be importing from this one just now.
        volume.run(ImportRequest::Hold(stamp.id))?;
        let deleted = delete();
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
