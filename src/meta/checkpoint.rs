//! Writes a tree and its snapshots as records, while it goes on changing, and reads them back.
//!
//! In those records, a version is the number of snapshots that came before it.

use std::sync::Arc;

use super::change::{Ended, InodeRecord, is_nameable};
use super::extents::Dated;
use super::inode::{DirectoryBody, Xattrs};
use super::names::Entry;
use super::scan::{Record, Scan};
use super::timeline::{Span, Version};
use super::usage::Era;
use super::verify::Verifier;
use super::{Body, Change, Extent, Extents, Inode, InodeContent, InodeId, Tree};
use super::{Timestamp, check_name, require};
use crate::error::Result;
use crate::format::codec;

const RESERVATIONS_PER_STEP: usize = 1024;

/// The state that is being written. It lasts until the timeline is thawed.
pub(crate) struct Frozen {
    /// Those of the snapshots, and last its own.
    versions: Vec<Version>,
    head: Vec<u8>,
    scan: Scan,
    next_reservation: Option<(InodeId, u64)>,
    verifier: Verifier,
}

impl Frozen {
    /// When a record came, and when it went unless it is live. None if no version has it.
    fn life(versions: &[Version], span: Span) -> Option<(Version, Option<Version>)> {
        let place = |version| versions.partition_point(|it| *it < version) as Version;
        let (since, until) = (place(span.start), place(span.end));
        (since < until).then_some((since, Some(until).filter(|it| (*it as usize) < versions.len())))
    }

    /// Adds the next records to `out`. False once there are no more.
    pub fn write_some(&mut self, tree: &Tree, out: &mut Vec<u8>) -> bool {
        out.append(&mut self.head);
        let goes_on = self.scan.step(tree, |span, record| {
            if !self.verifier.count(&span, record) {
                return;
            }
            let mut put = |change: Change| self.verifier.encode(&change, out);
            let Some((since, until)) = Self::life(&self.versions, span) else { return };
            match record {
                Record::Inode { id, inode } => put_inode(id, inode, (since, until), &mut put),
                Record::Name { parent, name, id, .. } => {
                    put(Change::Name { since, until, parent, name, id })
                }
                Record::Extent { id, offset, extent, .. } => {
                    let parts = tree.forwards.resolve((offset, extent));
                    parts.for_each(|(offset, extent)| {
                        put(Change::Extent { since, until, id, offset, extent })
                    });
                }
            }
        });
        goes_on || self.write_reservations(tree, out)
    }

    /// Checks the next of the records that were written, as they have been read back.
    pub fn check_stored(&mut self, tree: &Tree, changes: &[u8]) -> Result<()> {
        self.verifier.check_stored(tree, changes)
    }

    /// Whether the checkpoint may replace the history, once all of it has been checked.
    pub fn verdict(&self) -> Result<()> {
        self.verifier.verdict()
    }

    /// They are taken as they are now. The changes that follow the checkpoint come to the same.
    fn write_reservations(&mut self, tree: &Tree, out: &mut Vec<u8>) -> bool {
        let Some((id, offset)) = self.next_reservation else { return false };
        let (view, mut all) =
            (tree.at(self.versions[self.versions.len() - 1]), tree.reservations.from(id, offset));
        for (id, range) in all.by_ref().take(RESERVATIONS_PER_STEP) {
            if view.inode(id).is_some() {
                let (offset, len) = (range.start, range.end - range.start);
                self.verifier.encode(&Change::Reserve { id, offset, len }, out);
            }
        }
        self.next_reservation = all.next().map(|(id, range)| (id, range.start));
        true
    }
}

fn put_inode(
    id: InodeId,
    inode: &Inode,
    (since, until): (Version, Option<Version>),
    put: &mut impl FnMut(Change),
) {
    let (parent, amount) = match &inode.body {
        Body::File(extents) => (InodeId(0), extents.mapped_bytes()),
        Body::Directory(directory) => (directory.parent, directory.subdirectories.into()),
        Body::Symlink(_) | Body::Special(_) => (InodeId(0), 0),
    };
    let mut xattrs = Vec::new();
    for (name, value) in inode.xattrs() {
        codec::encode_into(&[name, value].map(serde_bytes::Bytes::new), &mut xattrs);
    }
    let Inode { stat, born, generation, flags, links, .. } = *inode;
    let (content, ended) =
        (InodeContent::of(inode), until.map(|until| Ended { until, links, parent, amount }));
    put(Change::Inode(InodeRecord {
        since,
        ended,
        id,
        stat,
        content,
        born,
        generation,
        flags,
        xattrs: &xattrs,
    }));
}

pub(super) fn parse_xattrs(mut bytes: &[u8]) -> Option<Xattrs> {
    let mut xattrs = Xattrs::new();
    while !bytes.is_empty() {
        let (name, value): (&[u8], &[u8]) = codec::decode(&mut bytes).ok()?;
        xattrs.insert(name.into(), value.into());
    }
    Some(xattrs)
}

impl Tree {
    pub fn freeze(&mut self) -> Frozen {
        let (scan, versions) = (Scan::of_frozen(self.timeline.now()), self.timeline.freeze());
        let (mut verifier, mut head) = (Verifier::new(self, versions.clone()), Vec::new());
        verifier.encode(&Change::NextId { id: self.next_id }, &mut head);
        verifier.encode(&Change::Keep(self.timeline.keep), &mut head);
        for it in self.timeline.snapshots() {
            let (slot, name, time, series) = (it.slot, &*it.name, it.time, it.series);
            verifier.encode(&Change::Snapshot { slot, name, time, series }, &mut head);
        }
        Frozen { versions, head, scan, next_reservation: Some((InodeId(0), 0)), verifier }
    }

    fn check_life(&mut self, since: Version, until: Option<Version>) -> Option<()> {
        let last = until.unwrap_or(since);
        require(last <= self.timeline.now() && until.is_none_or(|until| since < until))?;
        self.timeline.note_change(last);
        Some(())
    }

    /// In format 2 a live inode may come twice. Its names and extents are counted as they follow.
    pub(super) fn load_inode(&mut self, record: InodeRecord) -> Option<()> {
        let InodeRecord { since, ended, id, stat, content, born, generation, flags, xattrs } =
            record;
        self.check_life(since, ended.map(|it| it.until))?;
        require((InodeId::ROOT..self.next_id).contains(&id))?;
        let xattrs = Some(parse_xattrs(xattrs)?).filter(|it| !it.is_empty()).map(Arc::new);
        let mut inode = Inode::of(stat, content, since)?;
        (inode.born, inode.generation, inode.flags, inode.xattrs) =
            (born, generation, flags, xattrs);
        if let Some(Ended { until, links, parent, amount }) = ended {
            require(parent < InodeId::END)?;
            inode.links = links;
            match &mut inode.body {
                Body::File(extents) => *extents = Extents::Outline(amount.min(stat.size)),
                Body::Directory(it) => {
                    *it = DirectoryBody { parent, subdirectories: amount as u32 }
                }
                Body::Symlink(_) | Body::Special(_) => {}
            }
            self.past.add_inode((id, until), inode.numbered(id));
            return Some(());
        }
        if let Some(old) = self.inodes.get(id) {
            let is_bare = id == InodeId::ROOT && old.stat.changed == Timestamp::default();
            require(old.stat == stat || is_bare && old.kind() == inode.kind())?;
            let old = self.remove_inode(id)?;
            (inode.links, inode.body) = (old.links, old.body);
        }
        self.insert_inode(id, inode);
        Some(())
    }

    pub(super) fn load_extent(
        &mut self,
        (since, until): (Version, Option<Version>),
        id: InodeId,
        (offset, extent): (u64, Extent),
    ) -> Option<()> {
        self.check_life(since, until)?;
        let range = self.admit(offset, extent)?;
        let Some(until) = until else {
            require(range.end <= self.inodes.get(id)?.stat.size)?;
            return self.remap(id, range, Some(Dated::new(extent, since)), false);
        };
        self.past.add_extent((id, until, offset), Dated::new(extent, since), &self.timeline);
        self.usage.add(Era::Past, extent, 1);
        Some(())
    }

    pub(super) fn load_name(
        &mut self,
        (since, until): (Version, Option<Version>),
        parent: InodeId,
        (name, id): (&[u8], InodeId),
    ) -> Option<()> {
        self.check_life(since, until)?;
        let Some(until) = until else {
            require(self.present().child(parent, name).is_none_or(|other| other == id))?;
            return self.link((parent, name), id, since, false);
        };
        require(check_name(name).is_ok() && is_nameable(id))?;
        let entry = Entry::new((parent, name), id, since..until);
        self.last_position += 1;
        self.past.add_name((parent, self.last_position, until), entry);
        Some(())
    }
}
