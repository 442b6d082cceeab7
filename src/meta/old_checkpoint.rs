//! Encodes a tree as a checkpoint of format 2, so that tests and the fuzzer can replay it.

use super::record::change::{Change, InodeRecord, OldInodeFields};
use super::record::inode::InodeBody;
use super::record::inode_id::InodeId;
use super::record::key::Kind;
use super::record::stored::Record;
use super::record::version::Version;
use super::scan::all_versions;
use super::tree::Tree;
use crate::error::Result;
use crate::format::codec;

/// No restore or trim may be under way. In the checkpoint, a version is the number of the snapshots
/// before it.
pub(super) fn encode(tree: &Tree) -> Result<Vec<u8>> {
    let (mut bytes, snapshots) = (Vec::new(), tree.snapshots());
    let mut put = |change: Change| codec::encode_into(&change, &mut bytes);
    put(Change::NextId { id: tree.inodes().next_id() });
    put(Change::SetSchedule(snapshots.schedule()));
    for it in snapshots.all() {
        put(Change::Snapshot { slot: it.slot, name: &it.name, time: it.time, series: it.series });
    }
    let versions = snapshots.all().iter().map(|it| it.version).chain([snapshots.current()]);
    let versions = Vec::from_iter(versions);
    // Each kind of record needs those before it.
    for kind in [Kind::Inode, Kind::Extent, Kind::Entry] {
        for record in all_versions(tree) {
            encode_record(tree, &versions, (kind, record?), &mut put)?;
        }
    }
    Ok(bytes)
}

fn encode_record(
    tree: &Tree,
    versions: &[Version],
    (kind, record): (Kind, Record),
    put: &mut impl FnMut(Change),
) -> Result<()> {
    if let (Kind::Entry, Record::Reservation { id, range }) = (kind, &record) {
        put(Change::Reserve { id: *id, offset: range.start, len: range.end - range.start });
    }
    let Some((_, lifetime)) = record.versions() else { return Ok(()) };
    let [first, end] =
        [lifetime.start, lifetime.end].map(|at| versions.partition_point(|it| *it < at));
    let (since, until) = (first as Version, (end < versions.len()).then_some(end as Version));
    match (kind, record) {
        _ if first >= end => {}
        (Kind::Inode, Record::Inode { id, inode, .. }) => {
            let (parent, amount) = match &inode.body {
                InodeBody::File(file) => (InodeId(0), file.mapped_bytes),
                InodeBody::Directory(it) => (it.parent, it.subdirectories.into()),
                InodeBody::Symlink(_) | InodeBody::Special(_) => (InodeId(0), 0),
            };
            put(Change::Inode(InodeRecord {
                since,
                ended: until.map(|until| OldInodeFields {
                    until,
                    links: inode.links,
                    parent,
                    amount,
                }),
                id,
                stat: inode.stat,
                content: inode.content(),
                born: inode.born,
                generation: inode.generation,
                flags: inode.flags,
                xattrs: &encode_xattrs(tree.at(versions[first]).xattrs(id)?),
            }))
        }
        (Kind::Extent, Record::Extent { id, offset, extent, .. }) => {
            for part in tree.relocations().resolve((offset, extent)) {
                let (offset, extent) = part?;
                put(Change::Extent { since, until, id, offset, extent });
            }
        }
        (Kind::Entry, Record::Entry { parent, record, .. }) => {
            put(Change::Name { since, until, parent, name: &record.name, id: record.id })
        }
        _ => {}
    }
    Ok(())
}

fn encode_xattrs(xattrs: impl IntoIterator<Item = (Box<[u8]>, Box<[u8]>)>) -> Vec<u8> {
    let fields = xattrs.into_iter().flat_map(|(name, value)| [name, value]);
    fields.flat_map(|it| crate::format::codec::encode(&serde_bytes::Bytes::new(&it))).collect()
}
