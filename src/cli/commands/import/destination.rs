//! Finds the volume, and the directory in it, that an import's TARGET names.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::context::Context;
use super::merge;
use super::report::Trouble;
use crate::admin::import::ImportRequest;
use crate::cli::failure::CommandError;
use crate::cli::key::KeySource;
use crate::cli::surroundings::check_not_inside_mount;
use crate::cli::target::{Target, check_path_responds};
use crate::cluster::Access;
use crate::error::Error;
use crate::meta::InodeId;
use crate::node::host::mounts;
use crate::volume::{InodeDescription, InodeStamp, resolve_volume};

/// The directory that is imported into.
pub(super) enum Destination {
    Existing(InodeId),
    /// The directory is to be made, in this one and with this name.
    New(InodeId, OsString),
}

impl Destination {
    /// Connects to the volume, which `name` may also name by a directory in its mount.
    pub fn find(
        name: &Path,
        access: Access,
        key: &KeySource,
    ) -> Result<(Target, Self), CommandError> {
        check_path_responds(name)?;
        let path = resolve_volume(name)?;
        let point = match check_not_inside_mount(&path) {
            _ if mounts::visible_epsfs_at(&path).is_some() => path.clone(),
            Err(CommandError::InsideMount { point, .. }) => point,
            _ => return Ok((Target::connect(name, access, key)?, Self::Existing(InodeId::ROOT))),
        };
        let target = Target::connect(&point, access, key)?;
        let directory = |path: &Path| match path.metadata() {
            Ok(found) if !InodeId(found.ino()).is_live() => Err(Error::InSnapshot.into()),
            Ok(found) if found.is_dir() => Ok(Some(InodeId(found.ino()))),
            Ok(_) => Err(CommandError::Import(format!("the target {path:?} is not a directory"))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // The kernel keeps root out of a user's mount.
            Err(_) if matches!(&target, Target::Mounted(it) if it.info.mount_point == path) => {
                Ok(Some(InodeId::ROOT))
            }
            Err(error) => Err(Error::io("use", path)(error).into()),
        };
        let destination = match (directory(&path)?, path.parent().zip(path.file_name())) {
            (Some(id), _) => Self::Existing(id),
            (None, Some((parent, name))) => match directory(parent)? {
                Some(id) => Self::New(id, name.into()),
                None => return Err(CommandError::NoSuchPath(parent.into())),
            },
            (None, None) => return Err(CommandError::NoSuchPath(path)),
        };
        Ok((target, destination))
    }

    pub fn id(&self) -> Option<InodeId> {
        match self {
            Self::Existing(id) => Some(*id),
            Self::New(..) => None,
        }
    }

    /// The mode that the directory will have once it is prepared.
    pub fn expected_mode(&self, context: &Context) -> Result<u32, Trouble> {
        let description: InodeDescription = match self.id() {
            Some(id) if !context.volume.call::<bool>(ImportRequest::WouldAdopt(id))? => {
                context.volume.call(ImportRequest::Describe(id))?
            }
            _ => merge::read_attributes(context, &context.sources[0].top)?.description,
        };
        Ok(description.stat.mode)
    }

    /// Makes the directory if it is missing. A new or empty one gets the first source's attributes.
    pub fn prepare(self, context: &Context) -> Result<InodeId, Trouble> {
        let mut source = merge::read_attributes(context, &context.sources[0].top)?.description;
        // An ordinary user would be locked out of a directory that belonged to somebody else.
        let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
        if !user.is_root() && source.stat.uid != user.as_raw() {
            (source.stat.uid, source.stat.gid) = (user.as_raw(), group.as_raw());
        }
        match self {
            Self::Existing(id) => match context.volume.run(ImportRequest::Adopt(id, source)) {
                // A full volume may still have files that the sources can give up.
                Ok(()) | Err(Trouble::Left(..)) => Ok(id),
                Err(trouble) => Err(trouble),
            },
            Self::New(parent, name) => {
                let request = ImportRequest::Create((parent, name), source, None);
                context.volume.call(request).map(|stamp: InodeStamp| stamp.id)
            }
        }
    }
}
