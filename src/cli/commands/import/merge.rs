//! Merges the sources as mergerfs shows them: of those that have a name, the first counts.
//!
//! The sources are not taken in their order, so a name is free for a later source only if neither
//! the volume nor an earlier source has it. A name leaves a source only once the volume has it.

use std::rc::Rc;

use super::context::Context;
use super::removal;
use super::report::{Reason, Trouble};
use super::source_file::{SourceAttributes, conflict};
use super::tree::{Directory, Merged, Place, Status};
use crate::admin::import::ImportRequest;
use crate::meta::FileKind;
use crate::text;
use crate::volume::InodeStamp;

/// The trouble of a name that `earlier` has too.
pub(super) fn hidden_by(earlier: &Place) -> Trouble {
    let message =
        format!("{} comes first, and has not been imported", text::unicode(earlier.path()));
    Trouble::left(Reason::Hidden, message)
}

/// What the earlier sources have under a place's name, in their order. `merged` is its directory's.
pub(super) fn rivals<'a>(
    context: &'a Context,
    merged: &'a Merged,
    place: &'a Place,
) -> impl Iterator<Item = (Place, Status)> + 'a {
    let tree = &context.tree;
    merged.twins.iter().filter_map(move |twin| {
        [place.name.clone(), removal::parked_name(place)].into_iter().find_map(|name| {
            let rival = Place { dir: twin.clone(), name };
            let status = tree.status(&rival).ok().filter(|it| !it.is_mounted_in(twin))?;
            Some((rival, status))
        })
    })
}

pub(super) fn read_attributes(
    context: &Context,
    dir: &Rc<Directory>,
) -> Result<SourceAttributes, Trouble> {
    let handle = context.tree.open(dir)?;
    SourceAttributes::read(&handle, &Status::of(&handle)?)
}

/// Fails if a directory of this `mode` lets in the group or the others, whom `dir` keeps out. Files
/// often have no protection but their directory's.
pub(super) fn check_as_private(
    context: &Context,
    dir: &Rc<Directory>,
    mode: u32,
) -> Result<(), Trouble> {
    let own = Status::of(context.tree.open(dir)?)?.stat.mode;
    let kept_out =
        if own & libc::S_IXOTH == 0 { !own & (libc::S_IXGRP | libc::S_IXOTH) } else { 0 };
    if mode & kept_out == 0 {
        return Ok(());
    }
    let (own, mode) = (own & 0o7777, mode & 0o7777);
    let message = format!(
        "it has the mode {own:o} and the volume's directory {mode:o}, which would open its files to \
         more users; give both the same mode"
    );
    Err(Trouble::left(Reason::Conflict, message))
}

/// Finds the volume's directory for a source's. With `creates`, it and those above it are made if
/// they are missing.
pub(super) fn resolve(
    context: &Context,
    dir: &Rc<Directory>,
    creates: bool,
) -> Result<Rc<Merged>, Trouble> {
    let (mut unresolved, mut above) = (Vec::new(), None);
    for dir in dir.ancestors() {
        above = dir.merged.borrow().clone().filter(|it| it.id.is_some() || !creates);
        if above.is_some() {
            break;
        }
        unresolved.push(dir);
    }
    for dir in unresolved.into_iter().rev() {
        let merged = match (&above, &dir.parent) {
            (Some(above), Some(parent)) => resolve_child(context, (parent, above), dir, creates)?,
            _ => {
                let twins = context.sources[..dir.source].iter().map(|it| it.top.clone());
                Merged { id: context.target, twins: twins.collect() }
            }
        };
        above = Some(Rc::new(merged));
        dir.merged.replace(above.clone());
    }
    Ok(above.expect("the directory itself has been resolved"))
}

fn resolve_child(
    context: &Context,
    (parent, above): (&Rc<Directory>, &Merged),
    dir: &Rc<Directory>,
    creates: bool,
) -> Result<Merged, Trouble> {
    let place = Place { dir: parent.clone(), name: dir.name.clone() };
    let (mut twins, mut hider) = (Vec::new(), None);
    for (rival, status) in rivals(context, above, &place) {
        if status.is(FileKind::Directory) {
            let twin = rival.into_directory(status.identity);
            let handle = context.tree.open(&twin);
            if handle.is_ok_and(|it| context.exclusions.check_directory(&twin, it).is_ok()) {
                twins.push(twin);
            }
        } else if twins.is_empty() {
            hider.get_or_insert(rival);
        }
    }
    let name = above.id.map(|parent| (parent, place.name.clone()));
    let found = name.clone().map(|name| context.volume.find(name)).transpose()?.flatten();
    let id = match (found, hider, name.filter(|_| creates)) {
        (Some((stamp, it)), ..) if it.stat.mode & libc::S_IFMT == libc::S_IFDIR => {
            check_as_private(context, dir, it.stat.mode)?;
            Some(stamp.id)
        }
        (Some(_), ..) => return Err(conflict("another type")),
        (None, Some(hider), _) => return Err(hidden_by(&hider)),
        (None, None, Some(name)) => {
            let first = read_attributes(context, twins.first().unwrap_or(dir))?;
            check_as_private(context, dir, first.description.stat.mode)?;
            let request = ImportRequest::Create(name, first.description, None);
            Some(context.volume.call::<InodeStamp>(request)?.id)
        }
        (None, None, None) => {
            if let Some(first) = twins.first() {
                check_as_private(context, dir, Status::of(context.tree.open(first)?)?.stat.mode)?;
            }
            None
        }
    };
    Ok(Merged { id, twins })
}
