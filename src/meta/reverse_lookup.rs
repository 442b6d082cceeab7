//! Finds the files that use some packs, and the paths of some files.
//!
//! No table leads from a pack back to its files, and an inode knows at most one of its names. So
//! both searches scan all records, a step at a time, and keep only what they find. They pass over
//! records that cannot be read.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use itertools::Itertools;

use super::namespace::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::key::{KeyRange, Kind, Table};
use super::record::snapshot::Snapshot;
use super::record::stored::Record;
use super::record::version::{FOREVER, Lifetime, Version};
use super::scan::{RecordScan, is_loss, readable};
use super::tree::Tree;
use crate::config::meta::MAX_SNAPSHOT_PATHS;
use crate::error::Result;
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

/// Keeps a limited number of owners: those of the inodes with the lowest numbers. It has all owners
/// of an inode or none, and never drops those of the only one.
pub(super) struct LowestOwners {
    owners: BTreeSet<ExtentOwner>,
    limit: usize,
    end: InodeId,
}

impl LowestOwners {
    pub fn new(limit: usize) -> Self {
        Self { owners: BTreeSet::new(), limit, end: InodeId::END }
    }

    /// The first inode that has been left out.
    pub fn end(&self) -> InodeId {
        self.end
    }

    pub fn is_beyond(&self, owner: ExtentOwner) -> bool {
        owner.id >= self.end
    }

    pub fn contains(&self, owner: ExtentOwner) -> bool {
        self.owners.contains(&owner)
    }

    pub fn insert(&mut self, owner: ExtentOwner) {
        self.owners.insert(owner);
        if self.owners.len() > self.limit
            && let Some((lowest, highest)) = self.owners.first().zip(self.owners.last())
            && lowest.id < highest.id
        {
            self.end = highest.id;
            self.owners.split_off(&ExtentOwner { id: self.end, since: 0, until: 0 });
        }
    }

    pub fn into_owners(self) -> BTreeSet<ExtentOwner> {
        self.owners
    }
}

/// Takes one step of the search for the extents that lie in some packs. Returns them with their
/// owners, or `None` once the scan has ended.
pub(super) fn find_owners(
    scan: &mut RecordScan,
    tree: &Tree,
    packs: &BTreeSet<PackId>,
) -> Result<Option<Vec<(ExtentOwner, Extent)>>> {
    let mut found = Vec::new();
    let has_more = !packs.is_empty()
        && scan.step(tree, |record| {
            let Record::Extent { id, since, until, extent, .. } = record else { return Ok(()) };
            for part in readable(tree.relocations().resolve_parts(extent)) {
                let part = Some(part?).filter(|it| packs.contains(&it.at.pack));
                found.extend(part.map(|it| (ExtentOwner { id, since, until }, it)));
            }
            Ok(())
        })?;
    Ok(has_more.then_some(found))
}

/// One name of an inode.
struct ParentLink {
    lifetime: Lifetime,
    parent: InodeId,
    name: Box<[u8]>,
}

/// Finds the paths of some files.
pub(super) struct PathScan {
    /// This is `None` once the files' own names have been found.
    scan: Option<RecordScan>,
    owners: BTreeSet<ExtentOwner>,
    /// The names of those files and of the directories above them, by inode.
    links: BTreeMap<InodeId, Vec<ParentLink>>,
}

/// The records of one kind that an inode has or has had.
fn in_any_version(tree: &Tree, id: InodeId, kind: Kind) -> impl Iterator<Item = Result<Record>> {
    let ranges = [Table::Live, Table::Old].map(|table| KeyRange::of_kind(table, id, kind));
    readable(ranges.into_iter().flat_map(|range| tree.records().scan(range)))
}

fn add_link(
    links: &mut BTreeMap<InodeId, Vec<ParentLink>>,
    record: Record,
    is_wanted: impl Fn(InodeId) -> bool,
) {
    if let Record::Entry { parent, until, record, .. } = record
        && is_wanted(record.id)
    {
        let (lifetime, name) = (record.since..until, record.name[..].into());
        links.entry(record.id).or_default().push(ParentLink { lifetime, parent, name });
    }
}

/// A file's names, if it has at most one in each version, and its inodes know where that is.
fn hinted_links(tree: &Tree, id: InodeId) -> Result<Option<Vec<ParentLink>>> {
    let mut links = Vec::new();
    for table in [Table::Live, Table::Old] {
        for record in tree.records().scan(KeyRange::of_kind(table, id, Kind::Inode)) {
            let Record::Inode { until, inode, .. } = record? else { continue };
            let lifetime = inode.since..until;
            let snapshot = tree.snapshots().within(&lifetime).first().map(|it| it.version);
            let at = snapshot.or((until == FOREVER).then(|| tree.snapshots().current()));
            let Some(at) = at.filter(|_| inode.links > 0) else { continue };
            let Some((parent, position)) = inode.last_name else { return Ok(None) };
            match tree.at(at).entries(parent, position.saturating_sub(1)).next().transpose()? {
                Some((_, name)) if name.id == id && inode.links == 1 => {
                    links.push(ParentLink { lifetime, parent, name: name.name[..].into() })
                }
                _ => return Ok(None),
            }
        }
    }
    Ok(Some(links).filter(|it| !it.is_empty()))
}

impl PathScan {
    pub fn new(owners: BTreeSet<ExtentOwner>) -> Self {
        let scan = (!owners.is_empty()).then(RecordScan::of_readable_versions);
        Self { scan, owners, links: BTreeMap::new() }
    }

    /// Ends the scan at once if all the files' inodes lead to their names.
    pub fn follow_hints(&mut self, tree: &Tree) -> Result<()> {
        let mut links = BTreeMap::new();
        for id in self.owners.iter().map(|owner| owner.id).dedup() {
            match hinted_links(tree, id) {
                Ok(Some(own)) => _ = links.insert(id, own),
                Err(error) if !is_loss(&error) => return Err(error),
                _ => return Ok(()),
            }
        }
        (self.scan, self.links) = (None, links);
        self.find_directories(tree)
    }

    /// Takes one step. Returns false once the scan has ended.
    pub fn step(&mut self, tree: &Tree) -> Result<bool> {
        let Some(scan) = &mut self.scan else { return Ok(false) };
        let is_owner = |id| {
            let mut from_id = self.owners.range(ExtentOwner { id, since: 0, until: 0 }..);
            from_id.next().is_some_and(|owner| owner.id == id)
        };
        let visit = |record| {
            add_link(&mut self.links, record, is_owner);
            Ok(())
        };
        if !scan.step(tree, visit)? {
            self.scan = None;
            self.find_directories(tree)?;
        }
        Ok(true)
    }

    /// Adds the names of the directories above the files. A directory knows its parent, so only
    /// those parents are listed, each once.
    fn find_directories(&mut self, tree: &Tree) -> Result<()> {
        let mut directories =
            BTreeSet::from_iter(self.links.values().flatten().map(|it| it.parent));
        let (mut waiting, mut parents) = (Vec::from_iter(directories.clone()), BTreeSet::new());
        while let Some(id) = waiting.pop() {
            for record in in_any_version(tree, id, Kind::Inode).filter(|_| id != InodeId::ROOT) {
                if let Record::Inode { inode, .. } = record?
                    && let Ok(directory) = inode.directory()
                {
                    parents.insert(directory.parent);
                    waiting.extend(Some(directory.parent).filter(|it| directories.insert(*it)));
                }
            }
        }
        directories.retain(|id| !self.links.contains_key(id));
        for record in parents.into_iter().flat_map(|id| in_any_version(tree, id, Kind::Entry)) {
            add_link(&mut self.links, record?, |id| directories.contains(&id));
        }
        Ok(())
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
