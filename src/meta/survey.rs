//! Questions that take a look at all files and snapshots. Each is answered a step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::counts::Counts;
use super::scan::{Record, Scan, Stage};
use super::timeline::{FOREVER, Snapshot, Span, Version};
use super::view::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};
use super::{Extent, InodeId, Tree};
use crate::format::pack::PackId;

/// Beyond this many paths, each version of a file is named in one snapshot only.
const MOST_PATHS: usize = 100_000;

/// What deleting each snapshot would free: the bytes of which it has every use.
pub(crate) struct Freeable {
    scan: Scan,
    /// By slot.
    uses: BTreeMap<u16, Counts>,
    unweighed: Option<Vec<(u16, PackId)>>,
    pub bytes_by_slot: BTreeMap<u16, u64>,
}

impl Default for Freeable {
    fn default() -> Self {
        let (uses, unweighed, bytes_by_slot) = Default::default();
        Self { scan: Scan::of(&[Stage::PastExtents]), uses, unweighed, bytes_by_slot }
    }
}

impl Freeable {
    /// False once it is done.
    pub fn step(&mut self, tree: &Tree) -> bool {
        let goes_on = self.scan.step(tree, |span, record| {
            if let (Record::Extent { extent, .. }, [only]) = (record, tree.timeline.seeing(&span)) {
                let uses = self.uses.entry(only.slot).or_default();
                tree.forwards
                    .resolve((0, extent))
                    .for_each(|(_, part)| _ = uses.add(part, 1, drop));
            }
        });
        goes_on || self.weigh_one(tree).is_some()
    }

    fn weigh_one(&mut self, tree: &Tree) -> Option<()> {
        let all = || {
            self.uses
                .iter()
                .flat_map(|(slot, uses)| uses.packs().map(|pack| (*slot, pack)))
                .collect()
        };
        let (slot, pack) = self.unweighed.get_or_insert_with(all).pop()?;
        let parts = self.uses.get(&slot)?.within(Extent::whole_pack(pack));
        let bytes: u64 = parts.map(|(part, count)| tree.usage.bytes_held_by(part, count)).sum();
        *self.bytes_by_slot.entry(slot).or_default() += bytes;
        Some(())
    }
}

/// A file in the versions that have one of its extents.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Owner(InodeId, Version, Version);

impl Owner {
    /// The file's numbers, in the live tree and in the snapshots that have it.
    pub fn inodes(self, tree: &Tree) -> impl Iterator<Item = InodeId> {
        let Self(id, since, until) = self;
        let seeing =
            tree.timeline.snapshots().iter().filter(move |it| (since..until).contains(&it.version));
        seeing.map(move |it| id.in_slot(it.slot)).chain((until == FOREVER).then_some(id))
    }
}

/// Finds who uses some packs.
pub(crate) struct Owners(Scan);

impl Default for Owners {
    fn default() -> Self {
        Self(Scan::of(&[Stage::Extents, Stage::PastExtents]))
    }
}

impl Owners {
    /// None once there are no more.
    pub fn step(&mut self, tree: &Tree, packs: &BTreeSet<PackId>) -> Option<Vec<(Owner, Extent)>> {
        let mut found = Vec::new();
        let goes_on = self.0.step(tree, |span, record| {
            let Record::Extent { id, extent, .. } = record else { return };
            let parts =
                tree.forwards.resolve((0, extent)).filter(|(_, it)| packs.contains(&it.at.pack));
            found.extend(parts.map(|(_, part)| (Owner(id, span.start, span.end), part)));
        });
        goes_on.then_some(found)
    }
}

/// A name, the directory that has it, and when.
type Link = (Span, InodeId, Box<[u8]>);

/// Finds the paths of some files.
pub(crate) struct Paths {
    scan: Scan,
    owners: BTreeSet<Owner>,
    /// Those of the files, and of all directories.
    links: BTreeMap<InodeId, Vec<Link>>,
}

impl Paths {
    pub fn of(owners: BTreeSet<Owner>) -> Self {
        let stages: &[_] = if owners.is_empty() { &[] } else { &[Stage::Names, Stage::PastNames] };
        Self { scan: Scan::of(stages), owners, links: BTreeMap::new() }
    }

    /// Finds those that these inodes have in any version.
    pub(super) fn of_inodes(ids: impl Iterator<Item = InodeId>) -> Self {
        Self::of(ids.map(|id| Owner(id, 0, FOREVER)).collect())
    }

    /// An inode's path in the live tree, or else in the newest snapshot that has it.
    pub(super) fn newest(&self, id: InodeId, snapshots: &[Snapshot]) -> Option<PathBuf> {
        let mut versions = [None].into_iter().chain(snapshots.iter().rev().map(Some));
        versions.find_map(|snapshot| self.paths_in(id, snapshot).next())
    }

    /// False once it is done.
    pub fn step(&mut self, tree: &Tree) -> bool {
        self.scan.step(tree, |span, record| {
            let Record::Name { parent, name, id, .. } = record else { return };
            let is_owner = self.owners.range(Owner(id, 0, 0)..).next().is_some_and(|it| it.0 == id);
            let last = tree.timeline.seeing(&span).last().filter(|_| span.end != FOREVER);
            let view = last.map_or(tree.present(), |snapshot| tree.at(snapshot.version));
            if is_owner || view.inode(id).is_some_and(|inode| inode.directory().is_ok()) {
                self.links.entry(id).or_default().push((span, parent, name.into()));
            }
        })
    }

    fn links(&self, id: InodeId, at: Version) -> impl Iterator<Item = &Link> {
        self.links.get(&id).into_iter().flatten().filter(move |(span, ..)| span.contains(&at))
    }

    fn paths_in(&self, id: InodeId, snapshot: Option<&Snapshot>) -> impl Iterator<Item = PathBuf> {
        let at = snapshot.map_or(FOREVER - 1, |it| it.version);
        self.links(id, at).map(move |link| {
            let upwards = std::iter::successors(Some(link), |link| self.links(link.1, at).next());
            let names =
                Vec::from_iter(upwards.take(self.links.len()).map(|it| OsStr::from_bytes(&it.2)));
            let top = snapshot
                .into_iter()
                .flat_map(|it| [CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME, &it.name]);
            ["/"].into_iter().chain(top).map(OsStr::new).chain(names.into_iter().rev()).collect()
        })
    }

    /// Those in the live tree, and then those in the snapshots.
    pub fn finish(self, snapshots: &[Snapshot]) -> Vec<PathBuf> {
        let (mut live, mut past) = (BTreeSet::new(), BTreeSet::new());
        for &Owner(id, since, until) in &self.owners {
            live.extend(self.paths_in(id, None).filter(|_| until == FOREVER));
            for snapshot in snapshots.iter().rev().filter(|it| (since..until).contains(&it.version))
            {
                past.extend(self.paths_in(id, Some(snapshot)));
                if past.len() > MOST_PATHS {
                    break;
                }
            }
        }
        live.into_iter().chain(past).collect()
    }
}
