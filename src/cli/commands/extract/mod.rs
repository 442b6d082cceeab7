//! `epsfs extract`: copies files out of a volume without FUSE.
//!
//! [`destination`] prepares the target directory, [`walk`] goes through the volume's directories,
//! [`inode`] copies each file, and [`links`] finds its copy again for a hard link.

mod destination;
mod inode;
mod links;
mod walk;

use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;

use crate::admin::fsck;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target;
use crate::cli::terminal::output::say;
use crate::cli::terminal::progress;
use crate::cluster::OpenSettings;
use crate::format::nodes::NodeId;
use crate::meta::{CONTROL_DIRECTORY_NAME, InodeId, SNAPSHOT_DIRECTORY_NAME};
use crate::store::check_no_overlap;
use crate::text;
use crate::volume::{Volume, resolve};

/// Copy files out of a volume without mounting it.
///
/// Use this where FUSE is not available, or when too many nodes are lost for the volume to mount.
/// If no more nodes are lost than the parity allows, every file is saved; otherwise, those that can
/// still be read. Attributes and links are kept, and nothing in the volume is changed.
///
/// The command lists what it could not save, and then exits with 1.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Save everything:
    epsfs extract /disk1/node /backup/saved

  Save one directory from a snapshot:
    epsfs extract /disk1/node /backup/saved .epsfs/snapshot/monday/docs")]
pub(super) struct ExtractArgs {
    /// The pool or any one node, as a directory or an s3://BUCKET/PREFIX
    volume: PathBuf,
    /// An empty or new directory to copy into. It gets the owner, mode and times of the volume's
    /// root directory
    dest: PathBuf,
    /// The files or directories to copy, as paths from the volume's root directory [default:
    /// everything but the snapshots]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// If the nodes hold different states of the volume, copy from the state of this node
    #[arg(long, value_name = "NODE")]
    choose: Option<u8>,
    #[command(flatten)]
    key: KeySource,
}

/// Looks `path` up from the volume's root directory, without following symbolic links. Returns it
/// as a normalized absolute path, with its inode.
fn resolve_in_volume(volume: &Volume, path: &Path) -> Result<(PathBuf, InodeId), CommandError> {
    let (mut plain, mut id) = (PathBuf::from("/"), InodeId::ROOT);
    for component in
        path.components().filter(|c| !matches!(c, Component::RootDir | Component::CurDir))
    {
        id = volume
            .look_up_any(id, component.as_os_str())
            .map_err(|_| CommandError::NotInVolume(path.into()))?
            .id;
        plain.push(component);
    }
    Ok((plain, id))
}

impl ExtractArgs {
    pub fn run(self) -> Outcome {
        let settings =
            OpenSettings { chosen_node: self.choose.map(NodeId), ..OpenSettings::for_rescue() };
        let (volume, dest) =
            (target::open(&self.volume, settings, &self.key)?, resolve(&self.dest)?);
        check_no_overlap(&dest, volume.store().cluster().members().layout().paths())?;
        let paths = if self.paths.is_empty() { vec!["/".into()] } else { self.paths };
        let (wanted, ids): (Vec<_>, Vec<_>) =
            paths.iter().map(|path| resolve_in_volume(&volume, path)).collect::<Result<_, _>>()?;
        let root = destination::prepare(&dest)?;

        let done = walk::copy_out(&volume, root, (&wanted, &ids), progress::ProgressDisplay::new());
        if volume.store().journal().is_damaged() {
            say!("not saved: the latest changes, because the journal is damaged");
        }
        let losses = fsck::bad_record_faults(&volume);
        super::fsck::print_faults("bad record", &losses);
        if wanted == [Path::new("/")] && volume.capacity().snapshots > 0 {
            say!(
                "The snapshots were left out. To save one, give its path: \
                 {CONTROL_DIRECTORY_NAME}/{SNAPSHOT_DIRECTORY_NAME}/NAME"
            );
        }
        if done.owners_changed > 0 {
            say!(
                "You now own {} of other users, because only root can keep their owners.",
                text::count(done.owners_changed, "file")
            );
        }
        say!(
            "Saved {} ({}) in {}.",
            text::count(done.saved, "name"),
            text::size(done.bytes),
            text::printable(&self.dest)
        );
        let is_complete = done.problems == 0 && losses.is_empty();
        Ok(ExitCode::from(u8::from(!is_complete || volume.store().journal().is_damaged())))
    }
}
