//! Encodes the frozen versions of the tree as a checkpoint's records.
//!
//! In those records, a version is the number of snapshots that came before it.

use super::verifier::CheckpointVerifier;
use crate::config::meta::CHECKPOINT_STEP_RESERVATIONS;
use crate::error::Result;
use crate::meta::record::change::{Change, InodeRecord, OldInodeFields, encode_xattrs};
use crate::meta::record::inode::{Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::{Lifetime, Version};
use crate::meta::scan::{RecordRef, RecordScan};
use crate::meta::tree::Tree;

/// A checkpoint that is being encoded. It can be used until the snapshot table is thawed.
pub(crate) struct CheckpointEncoder {
    /// The versions of the snapshots, and last the checkpoint's own.
    versions: Vec<Version>,
    /// The records that come first, until they have been handed out.
    header: Vec<u8>,
    scan: RecordScan,
    /// The file and the offset of the next reservation to encode.
    next_reservation: Option<(InodeId, u64)>,
    verifier: CheckpointVerifier,
}

impl CheckpointEncoder {
    /// Freezes the current version and those of all snapshots.
    pub(in crate::meta) fn freeze(tree: &mut Tree) -> Self {
        let scan = RecordScan::of_frozen(tree.snapshots().current());
        let versions = tree.snapshots_mut().freeze();
        let (mut verifier, mut header) =
            (CheckpointVerifier::new(tree, versions.clone()), Vec::new());
        verifier.encode(&Change::NextId { id: tree.inodes().next_id() }, &mut header);
        verifier.encode(&Change::SetSchedule(tree.snapshots().schedule()), &mut header);
        for it in tree.snapshots().all() {
            let (slot, name, time, series) = (it.slot, &*it.name, it.time, it.series);
            verifier.encode(&Change::Snapshot { slot, name, time, series }, &mut header);
        }
        Self { versions, header, scan, next_reservation: Some((InodeId(0), 0)), verifier }
    }

    /// Appends the next records to `out`. Returns false once there are no more.
    pub(in crate::meta) fn encode_step(&mut self, tree: &Tree, out: &mut Vec<u8>) -> bool {
        out.append(&mut self.header);
        let has_more = self.scan.step(tree, |lifetime, record| {
            if !self.verifier.count(&lifetime, record) {
                return;
            }
            let mut put = |change: Change| self.verifier.encode(&change, out);
            let Some((since, until)) = stored_lifetime(&self.versions, lifetime) else { return };
            match record {
                RecordRef::Inode { id, inode } => put_inode(id, inode, (since, until), put),
                RecordRef::Name { parent, name, id, .. } => {
                    put(Change::Name { since, until, parent, name, id })
                }
                RecordRef::Extent { id, offset, extent, .. } => {
                    for (offset, extent) in tree.relocations().resolve((offset, extent)) {
                        put(Change::Extent { since, until, id, offset, extent });
                    }
                }
            }
        });
        has_more || self.encode_reservations(tree, out)
    }

    /// Reservations have no versions, so they are encoded as they are now. Replaying the changes
    /// that follow the checkpoint still leads to the right ones.
    fn encode_reservations(&mut self, tree: &Tree, out: &mut Vec<u8>) -> bool {
        let Some((id, offset)) = self.next_reservation else { return false };
        let frozen = tree.at(self.versions[self.versions.len() - 1]);
        let mut reservations = tree.reservations().iter_from(id, offset);
        for (id, range) in reservations.by_ref().take(CHECKPOINT_STEP_RESERVATIONS) {
            if frozen.inode(id).is_some() {
                let (offset, len) = (range.start, range.end - range.start);
                self.verifier.encode(&Change::Reserve { id, offset, len }, out);
            }
        }
        self.next_reservation = reservations.next().map(|(id, range)| (id, range.start));
        true
    }

    /// Checks the next records as they have been read back from the nodes.
    pub(in crate::meta) fn verify_stored(&mut self, tree: &Tree, changes: &[u8]) -> Result<()> {
        self.verifier.verify_stored(tree, changes)
    }

    /// Fails unless the checkpoint may replace the change log. All of it must have been verified.
    pub fn verdict(&self) -> Result<()> {
        self.verifier.verdict()
    }
}

/// A record's `since` and `until` as they are stored. A live record has no `until`. Returns `None`
/// if none of the checkpoint's versions has the record.
fn stored_lifetime(versions: &[Version], lifetime: Lifetime) -> Option<(Version, Option<Version>)> {
    let index = |version| versions.partition_point(|it| *it < version) as Version;
    let (since, until) = (index(lifetime.start), index(lifetime.end));
    (since < until).then_some((since, Some(until).filter(|it| (*it as usize) < versions.len())))
}

fn put_inode(
    id: InodeId,
    inode: &Inode,
    (since, until): (Version, Option<Version>),
    put: impl FnOnce(Change),
) {
    let (parent, amount) = match &inode.body {
        InodeBody::File(extents) => (InodeId(0), extents.mapped_bytes()),
        InodeBody::Directory(directory) => (directory.parent, directory.subdirectories.into()),
        InodeBody::Symlink(_) | InodeBody::Special(_) => (InodeId(0), 0),
    };
    let Inode { stat, born, generation, flags, links, .. } = *inode;
    put(Change::Inode(InodeRecord {
        since,
        ended: until.map(|until| OldInodeFields { until, links, parent, amount }),
        id,
        stat,
        content: inode.content(),
        born,
        generation,
        flags,
        xattrs: &encode_xattrs(inode),
    }));
}
