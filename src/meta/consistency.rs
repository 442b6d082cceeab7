//! Checks that the records fit together. Each may be valid by itself, and they may still leave a
//! directory unreachable, or a name in a snapshot without its inode.
//!
//! A record that fits the first and the last version that have it also fits those in between, so
//! only those two are checked. No set of all inodes is kept: every inode can be reached if each
//! directory leads up to the root, and each inode has as many names as it counts.

use std::collections::BTreeSet;

use super::record::inode::Inode;
use super::record::inode_id::InodeId;
use super::record::key::{KeyRange, Table};
use super::record::snapshot::Snapshot;
use super::record::stored::Record;
use super::record::version::{FOREVER, Lifetime};
use super::recount::find_miscounts;
use super::scan::{all_versions, is_loss};
use super::sums::{Post, find_imbalances, weight};
use super::tree::{Tree, VersionView};
use crate::config::meta::{MAX_LISTED_FAULTS, REMEMBERED_DIRECTORIES};
use crate::error::{Error, Result};

const UNREACHABLE: &str = "cannot be reached from the root directory";

// The places of an inode's sums.
const LINKS: u64 = 0;
const NAME_INDEX: u64 = 1;

fn first_and_last_snapshot<'a>(
    tree: &'a Tree,
    lifetime: &Lifetime,
) -> impl Iterator<Item = &'a Snapshot> + use<'a> {
    let snapshots = tree.snapshots().within(lifetime);
    snapshots.first().into_iter().chain(snapshots.last().filter(|_| snapshots.len() > 1))
}

/// Finds out whether live directories lead up to the root.
#[derive(Default)]
struct RootFinder {
    /// Some of the directories that do.
    rooted: BTreeSet<InodeId>,
}

impl RootFinder {
    fn is_rooted(&mut self, tree: &Tree, mut id: InodeId) -> Result<bool> {
        let mut path = BTreeSet::new();
        while id != InodeId::ROOT && !self.rooted.contains(&id) {
            let inode = tree.inodes().get(id)?.filter(|inode| inode.links > 0);
            match inode.and_then(|inode| inode.directory().ok()) {
                Some(directory) if path.insert(id) => id = directory.parent,
                _ => return Ok(false),
            }
        }
        if self.rooted.len() > REMEMBERED_DIRECTORIES {
            self.rooted.clear();
        }
        self.rooted.extend(path);
        Ok(true)
    }
}

/// The inode of which a record shows a fault in one version, and that fault.
fn fault_in(view: VersionView, record: &Record) -> Result<Option<(InodeId, &'static str)>> {
    Ok(match *record {
        Record::Inode { id, ref inode, .. } if inode.links > 1 && inode.is_directory() => {
            Some((id, "is a directory with several names"))
        }
        Record::Extent { id, offset, extent, .. } => {
            let end = offset + u64::from(extent.len);
            let has_end =
                |it: Inode| it.file().is_ok() && it.stat.size >= end || it.is_being_truncated;
            (!view.inode(id)?.is_some_and(has_end)).then_some((id, "has data beyond its end"))
        }
        Record::Entry { ref record, .. } if view.inode(record.id)?.is_none() => {
            Some((record.id, "has a name but does not exist"))
        }
        Record::Entry { parent, .. } if !view.is_directory(parent)? => {
            Some((parent, "has entries but is no directory"))
        }
        _ => None,
    })
}

/// The inode that a live record shows to be cut off from the root directory.
fn unreachable_by(tree: &Tree, record: &Record, root: &mut RootFinder) -> Result<Option<InodeId>> {
    Ok(match *record {
        Record::Inode { id, ref inode, .. } if inode.links > 0 && inode.is_directory() => {
            (!root.is_rooted(tree, id)?).then_some(id)
        }
        Record::Entry { parent, ref record, .. } => {
            let directory = tree.inodes().get(record.id)?.and_then(|it| it.directory().ok());
            let is_misplaced = directory.is_some_and(|it| it.parent != parent);
            (is_misplaced || !root.is_rooted(tree, parent)?).then_some(record.id)
        }
        _ => None,
    })
}

/// The check that follows the replay of a log of format 1 or 2. The replay has counted the links.
pub(super) fn is_consistent(tree: &Tree) -> Result<bool> {
    let mut root = RootFinder::default();
    for record in all_versions(tree) {
        let record = record?;
        let Some((_, lifetime)) = record.versions() else { continue };
        if let Record::Inode { id, until: FOREVER, inode } = &record
            && let Ok(directory) = inode.directory()
            && (inode.links > 0 || directory.entries > 0)
            && (inode.links != 1 || !root.is_rooted(tree, *id)?)
        {
            return Ok(false);
        }
        for snapshot in first_and_last_snapshot(tree, &lifetime) {
            if fault_in(tree.at(snapshot.version), &record)?.is_some() {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// The faults that have been found, up to a number that anybody would read.
#[derive(Default)]
struct Faults(BTreeSet<String>);

impl Faults {
    fn add(&mut self, fault: String) {
        match self.0.len() < MAX_LISTED_FAULTS {
            true => self.0.insert(fault),
            false => self.0.insert("the metadata has more faults than are listed".into()),
        };
    }

    fn add_of(&mut self, (id, fault): (InodeId, &str), snapshot: Option<&Snapshot>) {
        let place = snapshot.map(|it| format!(" of snapshot {}", it.name)).unwrap_or_default();
        self.add(format!("inode {}{place} {fault}", id.0));
    }

    /// Takes a loss of records for a fault. Any other error remains.
    fn note_loss(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::Inconsistent) => self.add("a record of the metadata is invalid".into()),
            Err(error) if is_loss(&error) => self.add("part of the metadata cannot be read".into()),
            other => return other,
        }
        Ok(())
    }
}

/// Describes, for `fsck`, everything that no sequence of file operations could have brought about.
pub(super) fn structural_faults(tree: &Tree, memory_bytes: usize) -> Result<Vec<String>> {
    let (mut faults, mut root) = (Faults::default(), RootFinder::default());
    for record in all_versions(tree) {
        let checked = record.and_then(|record| check_record(tree, &record, &mut root, &mut faults));
        faults.note_loss(checked)?;
    }
    for table in [Table::Changed, Table::Orphans, Table::Fragmented, Table::Intents] {
        let mut records = tree.records().scan(KeyRange::table(table));
        records.try_for_each(|record| faults.note_loss(record.map(drop)))?;
    }
    let checked = check_names(tree, memory_bytes, &mut faults);
    faults.note_loss(checked)?;
    let checked = find_miscounts(tree, memory_bytes, &|| Ok(()), |miscount| {
        let pack = miscount.pack.0;
        faults.add(format!("the reference counts of pack {pack:x} are wrong"));
        Ok(())
    });
    faults.note_loss(checked)?;
    Ok(faults.0.into_iter().collect())
}

fn check_record(
    tree: &Tree,
    record: &Record,
    root: &mut RootFinder,
    faults: &mut Faults,
) -> Result<()> {
    let Some((_, lifetime)) = record.versions() else { return Ok(()) };
    for snapshot in first_and_last_snapshot(tree, &lifetime) {
        let fault = fault_in(tree.at(snapshot.version), record)?;
        fault.into_iter().for_each(|it| faults.add_of(it, Some(snapshot)));
    }
    // In the middle of a restore, directories are being moved.
    if lifetime.end == FOREVER && tree.restoring_from().is_none() {
        let fault = match fault_in(tree.current(), record)? {
            None => unreachable_by(tree, record, root)?.map(|id| (id, UNREACHABLE)),
            fault => fault,
        };
        fault.into_iter().for_each(|it| faults.add_of(it, None));
    }
    Ok(())
}

/// Checks the link counts, and that each name has both its records.
fn check_names(tree: &Tree, memory_bytes: usize, faults: &mut Faults) -> Result<()> {
    let post_all = |post: Post| {
        for record in all_versions(tree) {
            let record = record?;
            let sign = if let Record::Name { .. } = record { 1u64.wrapping_neg() } else { 1 };
            match record {
                Record::Inode { id, until: FOREVER, inode } if id != InodeId::ROOT => {
                    post(id.0, LINKS, inode.links.into())
                }
                Record::Entry { parent, until, position, record }
                | Record::Name { parent, until, position, record } => {
                    let mut fields = vec![until.into(), position, record.id.0, record.since.into()];
                    fields.push(record.kind.mode().into());
                    fields.extend(record.name.iter().copied().map(u64::from));
                    post(parent.0, NAME_INDEX, weight(&fields).wrapping_mul(sign));
                    if until == FOREVER && sign == 1 {
                        post(record.id.0, LINKS, 1u64.wrapping_neg());
                    }
                }
                _ => {}
            }
        }
        Ok(())
    };
    find_imbalances(memory_bytes, post_all, |id, sums| {
        let id = InodeId(id);
        let inode = tree.inodes().get(id)?;
        for &(place, sum) in sums {
            let fault = match inode.as_ref().map(|inode| u64::from(inode.links)) {
                _ if place == NAME_INDEX => "has names that a lookup and a listing disagree on",
                Some(links) if links == sum => UNREACHABLE,
                Some(_) => "has a wrong count of links",
                None => continue,
            };
            faults.add_of((id, fault), None);
        }
        Ok(())
    })
}
