//! `epsfs extract`.

mod inode;
mod walk;

use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;

use super::output::say;
use super::{Failure, Outcome, progress, target};
use crate::error::Error;
use crate::store::{Access, Settings, check_apart};
use crate::text;
use crate::tree::InodeId;
use crate::volume::{Volume, resolve};

/// Copy files out of an unmounted volume, with their attributes and links, without FUSE.
///
/// Any k nodes give everything, and fewer give what is left. Changes nothing in the volume. Lists
/// what it could not save, and then exits with 1.
#[derive(clap::Args)]
pub(super) struct Extract {
    /// The pool directory, or any node directory
    volume: PathBuf,
    /// An empty or new directory
    dest: PathBuf,
    /// Files or directories, named from the top of the volume [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// `path` as plain names from the top, if the volume has it. Links are not followed.
fn select(volume: &Volume, path: &Path) -> Result<PathBuf, Failure> {
    let (mut plain, mut id) = (PathBuf::from("/"), InodeId::ROOT);
    for component in
        path.components().filter(|c| !matches!(c, Component::RootDir | Component::CurDir))
    {
        id = volume.lookup(id, component).map_err(|_| Failure::NotInVolume(path.into()))?.id;
        plain.push(component);
    }
    Ok(plain)
}

fn make_destination(path: &Path) -> Result<std::fs::File, Error> {
    std::fs::create_dir_all(path).map_err(Error::io("create", path))?;
    let mut entries = path.read_dir().map_err(Error::io("read", path))?.flatten();
    match entries.find(|entry| entry.file_name() != "lost+found") {
        Some(entry) => Err(Error::Occupied { path: path.into(), entry: entry.file_name().into() }),
        None => std::fs::File::open(path).map_err(Error::io("open", path)),
    }
}

impl Extract {
    pub fn run(self) -> Outcome {
        let (volume, dest) =
            (target::open(&self.volume, Settings::new(Access::Salvage))?, resolve(&self.dest)?);
        check_apart(&dest, volume.store().layout().homes.iter().map(|home| home.path()))?;
        let paths = if self.paths.is_empty() { vec!["/".into()] } else { self.paths };
        let wanted =
            paths.iter().map(|path| select(&volume, path)).collect::<Result<Vec<_>, _>>()?;
        let top = make_destination(&dest)?;

        let done = walk::copy_out(&volume, top.into(), &wanted, progress::Display::new());
        for (path, problem) in &done.problems {
            say!("not saved: {}: {}", text::printable(path), text::printable(problem));
        }
        if volume.store().journal_damaged {
            say!("not saved: the latest changes, because the journal is damaged");
        }
        if done.owners_changed > 0 {
            say!(
                "Only root can give files away, so you own {} of others.",
                text::count(done.owners_changed, "file")
            );
        }
        say!(
            "Saved {} ({}) in {}.",
            text::count(done.saved, "name"),
            text::size(done.bytes),
            text::printable(&self.dest)
        );
        Ok(ExitCode::from(u8::from(!done.problems.is_empty() || volume.store().journal_damaged)))
    }
}
