//! Finds the files that use some packs, and the paths of some files.
//!
//! No table leads from a pack back to its files, or from an inode to its names. So both searches
//! scan all records, a step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::namespace::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::snapshot::Snapshot;
use super::record::version::{FOREVER, Lifetime, Version};
use super::scan::{RecordRef, RecordScan, RecordSet};
use super::tree::Tree;
use crate::config::meta::MAX_SNAPSHOT_PATHS;
use crate::format::pack::PackId;

/// A file, in the versions that have a certain one of its extents.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ExtentOwner {
    id: InodeId,
    since: Version,
    until: Version,
}

impl ExtentOwner {
    /// A file in all versions.
    pub fn in_all_versions(id: InodeId) -> Self {
        Self { id, since: 0, until: FOREVER }
    }

    fn snapshots(self, all: &[Snapshot]) -> impl DoubleEndedIterator<Item = &Snapshot> {
        all.iter().filter(move |it| (self.since..self.until).contains(&it.version))
    }

    /// The file's inode numbers in those of the snapshots that have the extent, and its live number
    /// if the extent is live.
    pub fn inode_ids(self, snapshots: &[Snapshot]) -> impl Iterator<Item = InodeId> {
        let in_snapshots = self.snapshots(snapshots).map(move |it| self.id.in_slot(it.slot));
        in_snapshots.chain((self.until == FOREVER).then_some(self.id))
    }
}

/// Finds the extents that lie in some packs, with their owners.
pub(super) struct OwnerScan<'a> {
    scan: RecordScan,
    packs: &'a BTreeSet<PackId>,
}

impl<'a> OwnerScan<'a> {
    pub fn new(packs: &'a BTreeSet<PackId>) -> Self {
        Self { scan: RecordScan::new(&[RecordSet::Extents, RecordSet::OldExtents]), packs }
    }

    /// Returns what the next step finds, or `None` once the scan has ended.
    pub fn step(&mut self, tree: &Tree) -> Option<Vec<(ExtentOwner, Extent)>> {
        let mut found = Vec::new();
        let has_more = self.scan.step(tree, |lifetime, record| {
            let RecordRef::Extent { id, extent, .. } = record else { return };
            let owner = ExtentOwner { id, since: lifetime.start, until: lifetime.end };
            let parts = tree.relocations().resolve_parts(extent);
            found.extend(parts.filter(|it| self.packs.contains(&it.at.pack)).map(|it| (owner, it)));
        });
        has_more.then_some(found)
    }
}

/// Finds the live names of one inode.
pub(super) struct NameScan {
    scan: RecordScan,
    id: InodeId,
    /// Each name with its directory.
    pub found: Vec<(InodeId, Vec<u8>)>,
}

impl NameScan {
    pub fn new(id: InodeId) -> Self {
        Self { scan: RecordScan::new(&[RecordSet::Names]), id, found: Vec::new() }
    }

    /// Takes one step. Returns false once the scan has ended.
    pub fn step(&mut self, tree: &Tree) -> bool {
        self.scan.step(tree, |_, record| match record {
            RecordRef::Name { parent, name, id, .. } if id == self.id => {
                self.found.push((parent, name.into()))
            }
            _ => {}
        })
    }
}

/// One name of an inode.
struct ParentLink {
    lifetime: Lifetime,
    parent: InodeId,
    name: Box<[u8]>,
}

/// Finds the paths of some files.
pub(super) struct PathScan {
    scan: RecordScan,
    owners: BTreeSet<ExtentOwner>,
    /// The names of those files and of all directories, by inode.
    links: BTreeMap<InodeId, Vec<ParentLink>>,
}

impl PathScan {
    pub fn new(owners: BTreeSet<ExtentOwner>) -> Self {
        let sets: &[_] =
            if owners.is_empty() { &[] } else { &[RecordSet::Names, RecordSet::OldNames] };
        Self { scan: RecordScan::new(sets), owners, links: BTreeMap::new() }
    }

    /// Takes one step. Returns false once the scan has ended.
    pub fn step(&mut self, tree: &Tree) -> bool {
        self.scan.step(tree, |lifetime, record| {
            let RecordRef::Name { parent, name, id, .. } = record else { return };
            let mut from_id = self.owners.range(ExtentOwner { id, since: 0, until: 0 }..);
            let is_owner = from_id.next().is_some_and(|owner| owner.id == id);
            let last =
                tree.snapshots().within(&lifetime).last().filter(|_| lifetime.end != FOREVER);
            let view = last.map_or(tree.current(), |snapshot| tree.at(snapshot.version));
            if is_owner || view.is_directory(id) {
                let link = ParentLink { lifetime, parent, name: name.into() };
                self.links.entry(id).or_default().push(link);
            }
        })
    }

    fn links_at(&self, id: InodeId, at: Version) -> impl Iterator<Item = &ParentLink> {
        self.links.get(&id).into_iter().flatten().filter(move |link| link.lifetime.contains(&at))
    }

    /// An inode's paths in a snapshot, or else in the live file system.
    fn paths_in(&self, id: InodeId, snapshot: Option<&Snapshot>) -> impl Iterator<Item = PathBuf> {
        let at = snapshot.map_or(FOREVER - 1, |it| it.version);
        self.links_at(id, at).map(move |link| {
            let upwards =
                std::iter::successors(Some(link), |it| self.links_at(it.parent, at).next());
            // The limit ends the walk even if damaged metadata has a cycle.
            let names = upwards.take(self.links.len()).map(|link| OsStr::from_bytes(&link.name));
            let names = Vec::from_iter(names).into_iter().rev();
            let prefix =
                snapshot.map(|it| [CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME, &it.name]);
            ["/"]
                .into_iter()
                .chain(prefix.into_iter().flatten())
                .map(OsStr::new)
                .chain(names)
                .collect()
        })
    }

    /// An inode's path in the live file system, or else in the newest snapshot that has it.
    pub fn newest_path(&self, id: InodeId, snapshots: &[Snapshot]) -> Option<PathBuf> {
        let mut versions = [None].into_iter().chain(snapshots.iter().rev().map(Some));
        versions.find_map(|snapshot| self.paths_in(id, snapshot).next())
    }

    /// The paths of all owners: first those in the live file system, and then those in the
    /// snapshots.
    pub fn into_paths(self, snapshots: &[Snapshot]) -> Vec<PathBuf> {
        let (mut live, mut old) = (BTreeSet::new(), BTreeSet::new());
        for owner in &self.owners {
            live.extend(self.paths_in(owner.id, None).filter(|_| owner.until == FOREVER));
            for snapshot in owner.snapshots(snapshots).rev() {
                old.extend(self.paths_in(owner.id, Some(snapshot)));
                if old.len() > MAX_SNAPSHOT_PATHS {
                    break;
                }
            }
        }
        live.into_iter().chain(old).collect()
    }
}
