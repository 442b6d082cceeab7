//! The directories in which a node's packs lie: `shards/`, and the *groups* below it. This makes
//! them, lists them, and notices when another program changes them.
//!
//! A group is made when its first file arrives, and is never removed. Its name is durable before any
//! file is renamed into it, since a power cut would otherwise take synced files with it.
//!
//! `stamps` is held during each change of our own. `durable` is a leaf.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::format::pack::PackName;
use crate::node::io::errors::is_absent;
use crate::node::names::{GROUPS_DIR, PACK_DIR, is_group_dir, pack_dir, pack_path};
use crate::node::storage::{FileStamp, StorageDir, list_if_present, scan_if_present};
use crate::runtime::Mutex;

/// Calls `visit` with the path of each entry of `shards/` and of its groups, until it returns false.
/// `enter` is called before a directory is read.
pub(in crate::node) fn scan_pack_dirs(
    dir: &dyn StorageDir,
    enter: impl Fn(&str),
    mut visit: impl FnMut(&str) -> io::Result<bool>,
) -> io::Result<()> {
    let (mut subdirs, mut goes_on) = (vec![PACK_DIR.to_owned()], true);
    while goes_on && let Some(subdir) = subdirs.pop() {
        enter(&subdir);
        scan_if_present(dir, &subdir, &mut |name| {
            let path = format!("{subdir}/{}", name.to_string_lossy());
            if path == GROUPS_DIR || is_group_dir(&path) {
                subdirs.push(path);
            } else {
                goes_on = visit(&path)?;
            }
            Ok(goes_on)
        })?;
    }
    Ok(())
}

#[derive(Default)]
struct Stamps {
    /// The stamp that each directory had after our own last listing or change.
    by_dir: BTreeMap<String, Option<FileStamp>>,
    /// Whether they have been listed, and no other program is known to have changed one since.
    are_ours: bool,
}

/// `shards/` and its groups.
pub(super) struct PackGroups {
    dir: Arc<dyn StorageDir>,
    stamps: Mutex<Stamps>,
    /// The groups whose names this process has made durable.
    durable: Mutex<BTreeSet<String>>,
}

impl PackGroups {
    pub fn new(dir: Arc<dyn StorageDir>) -> Self {
        Self { dir, stamps: Mutex::default(), durable: Mutex::default() }
    }

    /// Changes `subdir` and updates its stamp, so that our own change is not taken for another
    /// program's.
    pub fn change(
        &self,
        subdir: &str,
        change: impl FnOnce(&dyn StorageDir) -> io::Result<()>,
    ) -> io::Result<()> {
        let Stamps { by_dir, are_ours } = &mut *self.stamps.lock();
        let Some(stamp) = by_dir.get_mut(subdir) else { return change(&*self.dir) };
        *are_ours &= *stamp == self.dir.stamp(subdir);
        let result = change(&*self.dir);
        *stamp = self.dir.stamp(subdir);
        result
    }

    /// Whether another program has changed a directory since it was listed, or `None` if there is no
    /// way to tell. It does not wait for a change of our own.
    pub fn needs_rescan(&self) -> Option<bool> {
        let Some(stamps) = self.stamps.try_lock() else { return Some(false) };
        let top = Some(self.dir.stamp(PACK_DIR)?);
        let now = |subdir: &str| if subdir == PACK_DIR { top } else { self.dir.stamp(subdir) };
        let has_changed =
            !stamps.are_ours || stamps.by_dir.iter().any(|(subdir, stamp)| now(subdir) != *stamp);
        (has_changed || stamps.by_dir.values().all(Option::is_some)).then_some(has_changed)
    }

    /// Calls `visit` with the path of each file, and takes the directories' stamps.
    pub fn list(&self, mut visit: impl FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        let enter = |subdir: &str| {
            if subdir != PACK_DIR {
                // The previous writer may have used another mount.
                self.dir.drop_cached_listing(subdir);
            }
            let mut stamps = self.stamps.lock();
            if subdir == PACK_DIR {
                *stamps = Stamps { by_dir: BTreeMap::new(), are_ours: true };
            }
            stamps.by_dir.insert(subdir.into(), self.dir.stamp(subdir));
        };
        scan_pack_dirs(&*self.dir, enter, |path| visit(path).map(|()| true))
    }

    /// Renames the file at `from` to the path of the pack `name`. The new name is not synced.
    pub fn move_in(&self, from: &str, name: PackName) -> io::Result<()> {
        let subdir = pack_dir(name);
        let rename = || self.change(&subdir, |dir| dir.rename(from, &pack_path(name)));
        if subdir == PACK_DIR {
            return rename();
        }
        if self.durable.lock().contains(&subdir) {
            match rename() {
                // Another program has removed the group.
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.durable.lock().remove(&subdir);
                }
                renamed => return renamed,
            }
        }
        // A directory that exists is synced too, since whoever made it may not have got that far.
        for (parent, new) in [(PACK_DIR, GROUPS_DIR), (GROUPS_DIR, &*subdir)] {
            self.change(parent, |dir| dir.make_dir(new))?;
            self.stamps.lock().by_dir.entry(new.into()).or_insert_with(|| self.dir.stamp(new));
            self.dir.sync(new).and_then(|()| self.dir.sync(parent))?;
        }
        self.durable.lock().insert(subdir.clone());
        rename()
    }

    /// Syncs the groups that this process has put files in.
    pub fn sync_own(&self) -> io::Result<()> {
        let groups = self.durable.lock().clone();
        groups.iter().try_for_each(|subdir| self.dir.sync(subdir))
    }

    /// Syncs all groups that exist.
    pub fn sync_all(&self) -> io::Result<()> {
        let names = list_if_present(&*self.dir, GROUPS_DIR)?;
        let paths = names.iter().map(|name| format!("{GROUPS_DIR}/{}", name.to_string_lossy()));
        let groups = paths.filter(|path| is_group_dir(path));
        groups.chain(names.first().map(|_| GROUPS_DIR.into())).try_for_each(|subdir| {
            // Something foreign in a group's place is moved aside when the group is needed.
            self.dir
                .sync(&subdir)
                .or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
        })
    }
}
