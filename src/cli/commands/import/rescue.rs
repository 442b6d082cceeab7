//! Puts back a source that a program has opened for writing just as it was deleted.
//!
//! That program writes to a file that has no name, and Linux gives such a file no name again. But the
//! import has the file open too. It waits until the program has closed it, and copies it to a new
//! file in its place.

use std::fs::File;
use std::io::{self, ErrorKind, Seek};
use std::os::unix::fs::fchown;

use rustix::fs::{AtFlags, Mode, OFlags, XattrFlags};
use rustix::io::Errno;

use super::context::Context;
use super::removal;
use super::report::Trouble;
use super::source_file::{SourceAttributes, SourceFile};
use super::tree::Place;
use crate::cli::terminal::output;
use crate::config::import::RESCUE_POLL_INTERVAL;

/// Makes a deleted `file` anew at these `places`, and returns the trouble to report for it.
pub(super) fn put_back(context: &Context, file: &SourceFile, places: &[&Place]) -> Trouble {
    let path = places[0].path();
    let is_written =
        || context.leases.take(file.handle()).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    if is_written() {
        output::print_error(&format!(
            "a program opened {path:?} for writing as it was deleted; waiting until that program \
             closes it, to put it back"
        ));
    }
    while is_written() && context.check_interrupted().is_ok() {
        std::thread::sleep(RESCUE_POLL_INTERVAL);
    }
    let is_whole = !is_written();
    match copy_back(context, file, places) {
        Ok(trouble) if is_whole => trouble,
        Ok(_) => Trouble::Stop(format!(
            "{path:?} has been put back as it is now, but a program still writes to the deleted \
             file; restart that program"
        )),
        Err(error) => Trouble::Stop(format!(
            "a program opened {path:?} for writing as it was deleted, and it cannot be put back: \
             {error}. The volume has the file as it was before"
        )),
    }
}

fn copy_back(context: &Context, file: &SourceFile, places: &[&Place]) -> io::Result<Trouble> {
    let (first, dir) = (places[0], context.tree.open(&places[0].dir)?);
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let status = file.current_status()?;
    // It is filled under the parked name if it can be, so that no program finds a part of it.
    let spare = format!("epsfs-rescued-{}", status.identity.1).into();
    let names = [removal::parked_name(first), first.name.clone(), spare];
    let create = |name| Ok((name, rustix::fs::openat(&dir, name, flags, Mode::RUSR | Mode::WUSR)?));
    let created: io::Result<_> =
        create(&names[0]).or_else(|_| create(&names[1])).or_else(|_| create(&names[2]));
    let (name, new) = created?;
    let (mut new, mut old) = (File::from(new), &**file.handle());
    old.rewind()
        .and_then(|()| io::copy(&mut old, &mut new))
        .inspect_err(|_| _ = rustix::fs::unlinkat(&dir, name, AtFlags::empty()))?;
    // The bytes are safe, so an attribute that this user may not set is no reason to give up.
    let _ = fchown(&new, Some(status.stat.uid), Some(status.stat.gid));
    let _ = rustix::fs::fchmod(&new, Mode::from_raw_mode(status.stat.mode));
    let _ = new.set_modified(status.stat.modified.into());
    for (name, value) in
        SourceAttributes::read(old, &status).into_iter().flat_map(|it| it.description.xattrs)
    {
        let _ = rustix::fs::fsetxattr(&new, &name[..], &value, XattrFlags::empty());
    }
    new.sync_all()?;
    for place in &places[1..] {
        let other = context.tree.open(&place.dir)?;
        match rustix::fs::linkat(&dir, name, &other, &place.name, AtFlags::empty()) {
            Err(Errno::EXIST) => {}
            linked => linked.and_then(|()| rustix::fs::fsync(&other))?,
        }
    }
    let mut place = Place { dir: first.dir.clone(), name: name.clone() };
    removal::restore_parked(&context.tree, &mut place);
    rustix::fs::fsync(&dir)?;
    Ok(if place.name == first.name { Trouble::changed() } else { removal::renamed(&place.name) })
}
