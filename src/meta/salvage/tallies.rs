//! Works out again all that follows from a damaged tree's inodes, attributes, extents and names, and
//! corrects what differs. Afterwards the live records keep the [tree's invariants](crate::meta::tree).

use super::patcher::Patcher;
use super::report::InodeDamage;
use crate::error::Result;
use crate::meta::record::inode::{FileBody, FileKind, Inode, InodeBody, XattrTotals};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::intent::{Intent, Trim};
use crate::meta::record::key::{KeyRange, Kind, Table};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};
use crate::meta::recount::find_miscounts;
use crate::meta::scan::all_versions;
use crate::meta::sums::{Post, find_imbalances, weight};
use crate::meta::tables::names;
use crate::meta::tree::{Tree, UpdateScope};

pub(super) fn recount_all(patcher: &mut Patcher) -> Result<()> {
    pair_names(patcher)?;
    recount_inodes(patcher)?;
    recount_links(patcher)?;
    recount_old_records(patcher)?;
    let (tree, sum_bytes) = (patcher.tree(), patcher.sum_bytes);
    find_miscounts(&tree, sum_bytes, &|| Ok(()), |it| patcher.edit(|tree| it.mend(tree).map(drop)))
}

/// Both records of the name that this is one of: first its entry.
fn records_of_name(record: Record) -> Option<[Record; 2]> {
    match record {
        Record::Entry { parent, until, position, record }
        | Record::Name { parent, until, position, record } => {
            Some(names::records_of(parent, until, (position, record)))
        }
        _ => None,
    }
}

/// Gives each name that has lost one of its two records a new one. Of two that contradict each
/// other, the one for lookups stays.
fn pair_names(patcher: &mut Patcher) -> Result<()> {
    let (tree, sum_bytes) = (patcher.tree().scanning(), patcher.sum_bytes);
    let post_all = |post: Post| {
        for record in all_versions(&tree) {
            let record = record?;
            let sign = if let Record::Name { .. } = record { 1u64.wrapping_neg() } else { 1 };
            if let Some([entry @ Record::Entry { parent, until, position, .. }, _]) =
                records_of_name(record)
            {
                let value = entry.value().into_iter().map(u64::from);
                let fields = Vec::from_iter(value.chain([until.into(), position]));
                post(parent.0, 0, weight(&fields).wrapping_mul(sign));
            }
        }
        Ok(())
    };
    find_imbalances(sum_bytes, post_all, |parent, _| {
        for (kind, other) in [(Kind::Entry, 1), (Kind::Name, 0)] {
            let ranges =
                [Table::Live, Table::Old].map(|it| KeyRange::of_kind(it, InodeId(parent), kind));
            let before = patcher.tree().scanning();
            for record in ranges.into_iter().flat_map(|it| before.records().scan(it)) {
                let Some(both) = records_of_name(record?) else { continue };
                match patcher.tree().records().get(both[other].key())? {
                    None => patcher.exchange(None, Some(&both[other]))?,
                    Some(found) if found != both[other] => patcher.remove(&both[1 - other])?,
                    Some(_) => {}
                }
            }
        }
        Ok(())
    })
}

/// The sums over the live records of one inode, which come in the order of their kinds.
struct Tally {
    id: InodeId,
    inode: Option<Inode>,
    /// The inode's kind, or else what its other records need it to be.
    kind: Option<FileKind>,
    xattrs: XattrTotals,
    file: FileBody,
    entries: u64,
    /// Where the last extent and the last reservation end.
    ends: [u64; 2],
    /// The last version in which one of the records was made.
    since: Version,
}

impl Tally {
    fn new(id: InodeId) -> Self {
        let (inode, kind, xattrs, file, entries, ends, since) = Default::default();
        Self { id, inode, kind, xattrs, file, entries, ends, since }
    }

    fn can_be(&mut self, kind: FileKind) -> bool {
        *self.kind.get_or_insert(kind) == kind
    }

    /// Counts a record, and returns what may stay of it.
    fn count(&mut self, record: &Record, next_id: InodeId) -> Option<Record> {
        self.since = self.since.max(record.versions().map_or(0, |(_, it)| it.start));
        match *record {
            _ if self.id >= next_id => return None,
            Record::Inode { ref inode, .. } => {
                (self.kind, self.inode) = (Some(inode.kind()), Some(inode.clone()))
            }
            Record::Xattr { ref name, ref value, .. } => self.xattrs.count(name, value, 1),
            Record::Extent { id, since, until, offset, extent } => {
                self.can_be(FileKind::File).then_some(())?;
                let whole = self.inode.as_ref().filter(|it| !it.is_being_truncated);
                let free = self.ends[0]..whole.map_or(u64::MAX, |it| it.stat.size);
                let (offset, extent) = extent.clip(offset, &free)?;
                self.ends[0] = offset + u64::from(extent.len);
                self.file.mapped_bytes += u64::from(extent.len);
                self.file.extent_count += 1;
                return Some(Record::Extent { id, since, until, offset, extent });
            }
            Record::Reservation { ref range, .. } => {
                (self.kind == Some(FileKind::File) && range.start >= self.ends[1]).then_some(())?;
                self.ends[1] = range.end;
                self.file.reserved_bytes += range.end - range.start;
            }
            Record::Entry { record: ref name, .. } | Record::Name { record: ref name, .. } => {
                (name.id < next_id && self.can_be(FileKind::Directory)).then_some(())?;
                self.entries += u64::from(matches!(record, Record::Entry { .. }));
            }
            _ => {}
        }
        Some(record.clone())
    }

    /// The inode with the sums that have been counted.
    fn corrected(&self, mut inode: Inode) -> Inode {
        inode.xattrs = self.xattrs;
        match &mut inode.body {
            InodeBody::File(file) => *file = self.file,
            InodeBody::Directory(directory) => directory.entries = self.entries,
            InodeBody::Symlink(_) | InodeBody::Special(_) => {}
        }
        inode.is_pending_deletion &= inode.file().is_ok();
        inode.is_being_truncated &= inode.file().is_ok();
        inode
    }

    fn finish(self, patcher: &mut Patcher) -> Result<()> {
        let id = self.id;
        let Some(stored) = self.inode.clone() else { return self.finish_without_inode(patcher) };
        let mut inode = self.corrected(stored.clone());
        if inode.xattrs != stored.xattrs {
            close_to_others(patcher, id, &mut inode);
        }
        if inode.links == 0 {
            patcher.salvage.note_deleted_by_user(id);
            patcher.put(&Record::Orphan { id })?;
        }
        if inode.is_pending_deletion || inode.is_being_truncated {
            patcher.put(&Trim { offset: 0 }.to_record(id))?;
        }
        if inode != stored {
            patcher.count_finding();
            patcher.put(&Record::Inode { id, until: FOREVER, inode })?;
        }
        Ok(())
    }

    fn finish_without_inode(self, patcher: &mut Patcher) -> Result<()> {
        let (id, tree) = (self.id, patcher.tree());
        if self.kind.is_none() {
            let mut xattrs = tree.records().scan(KeyRange::of_inode(Table::Live, id));
            return xattrs.try_for_each(|record| patcher.remove(&record?));
        }
        // The lost inode was no older than this, so the placeholder hides none of its old versions.
        let mut since = self.since;
        for record in tree.records().scan(KeyRange::of_inode(Table::Old, id)) {
            since = since.max(record?.versions().map_or(0, |(_, it)| it.end));
        }
        patcher.count_finding();
        patcher.salvage.supply(patcher.replayer, id, self.kind, tree.snapshots().current())?;
        patcher.edit(|tree| {
            tree.update_inode(id, UpdateScope::AllVersions, |inode| {
                *inode = self.corrected(inode.clone());
                (inode.stat.size, inode.since) = (self.ends[0], since);
            })
        })
    }
}

/// For an inode that has lost extended attributes. An access control list may be among them, and
/// have kept others out.
fn close_to_others(patcher: &mut Patcher, id: InodeId, inode: &mut Inode) {
    inode.stat.mode &= !0o077;
    patcher.salvage.note_inode(id, InodeDamage::Attributes);
}

fn live_records(tree: &Tree) -> impl Iterator<Item = Result<Record>> + use<> {
    tree.scanning().records().scan(KeyRange::table(Table::Live))
}

/// Makes each live inode agree with its own records, and makes it up if it is lost.
fn recount_inodes(patcher: &mut Patcher) -> Result<()> {
    let (tree, mut tally) = (patcher.tree(), Tally::new(InodeId::ROOT));
    for record in live_records(&tree) {
        let record = record?;
        let owner = match record {
            Record::Reservation { id, .. } => id,
            _ => record.versions().map_or(tally.id, |(id, _)| id),
        };
        if owner != tally.id {
            std::mem::replace(&mut tally, Tally::new(owner)).finish(patcher)?;
        }
        patcher.exchange(Some(&record), tally.count(&record, tree.inodes().next_id()).as_ref())?;
    }
    tally.finish(patcher)
}

/// Gives each live inode the number of its names. A name whose inode is lost gets a placeholder.
fn recount_links(patcher: &mut Patcher) -> Result<()> {
    let (tree, sum_bytes) = (patcher.tree(), patcher.sum_bytes);
    let post_all = |post: Post| {
        for record in live_records(&tree) {
            match record? {
                Record::Inode { id, inode, .. } if id != InodeId::ROOT => {
                    post(id.0, 0, u64::from(inode.links).wrapping_neg());
                    // It can have no name, so it is looked at whatever its count is.
                    post(id.0, 1, (inode.is_pending_deletion && inode.links > 0).into());
                }
                Record::Entry { record, .. } => post(record.id.0, 0, 1),
                _ => {}
            }
        }
        Ok(())
    };
    find_imbalances(sum_bytes, post_all, |id, sums| {
        let gain = sums.iter().find(|(place, _)| *place == 0).map_or(0, |(_, sum)| *sum as u32);
        patcher.count_finding();
        patcher.salvage.supply(patcher.replayer, InodeId(id), None, tree.snapshots().current())?;
        patcher.edit(|tree| {
            tree.update_inode(InodeId(id), UpdateScope::AllVersions, |inode| {
                inode.links = inode.links.wrapping_add(gain);
                inode.is_pending_deletion &= inode.links == 0;
            })
        })
    })
}

/// Lists each inode with old records as changed, and checks its old extended attributes.
fn recount_old_records(patcher: &mut Patcher) -> Result<()> {
    let (tree, mut listed) = (patcher.tree(), None);
    for record in tree.scanning().records().scan(KeyRange::table(Table::Old)) {
        let record = record?;
        let Some((id, lifetime)) = record.versions() else { continue };
        if listed.replace((id, lifetime.end)) != Some((id, lifetime.end)) {
            patcher.put(&Record::Changed { until: lifetime.end, id })?;
        }
        if let Record::Inode { until, mut inode, .. } = record
            && inode.has_xattrs()
            && let Some(snapshot) = tree.snapshots().within(&lifetime).first()
        {
            let (xattrs, mut totals) =
                (tree.at(snapshot.version).xattrs(id)?, XattrTotals::default());
            xattrs.iter().for_each(|(name, value)| totals.count(name, value, 1));
            if std::mem::replace(&mut inode.xattrs, totals) != totals {
                patcher.count_finding();
                close_to_others(patcher, id, &mut inode);
                patcher.put(&Record::Inode { id, until, inode })?;
            }
        }
    }
    Ok(())
}
