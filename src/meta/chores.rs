//! Tidying that changes nothing that can be seen, and so is not logged. It goes a step at a time,
//! and never beside a checkpoint or another chore.

use std::ops::Range;

use super::checks::{EXTENT_CHANGED, SNAPSHOT_CHANGED};
use super::extents::Dated;
use super::past::ExtentKey;
use super::scan::{Record, Scan, Stage};
use super::timeline::{FOREVER, Span};
use super::usage::Era;
use super::{Body, Extent, InodeId, Tree, checkpoint_size, footprint};

/// Extents are brought up to date once the notes of moves weigh this part of the tree,
const NOTES_PARTS: u64 = 64;

/// and are this many.
const FEWEST_NOTES: u64 = 16;

pub(crate) struct Chore(Kind, Scan);

#[derive(Clone, Copy)]
enum Kind {
    /// Drops the records that no version needs.
    Purge,
    /// Points extents at where their bytes have moved.
    Settle,
}

impl Tree {
    pub fn has_chore(&self) -> bool {
        self.timeline.has_litter() || self.is_unsettled()
    }

    pub(super) fn is_unsettled(&self) -> bool {
        self.forwards.count()
            >= FEWEST_NOTES.max(self.weight_bytes() / NOTES_PARTS / checkpoint_size::EXTENT)
    }

    pub fn begin_purge(&mut self) -> Option<Chore> {
        let scan = Scan::of(&[Stage::PastExtents, Stage::PastNames, Stage::PastInodes]);
        self.timeline.take_litter().then_some(Chore(Kind::Purge, scan))
    }

    pub fn begin_settling(&mut self) -> Option<Chore> {
        self.is_unsettled().then(|| self.settling())
    }

    fn settling(&mut self) -> Chore {
        self.forwards.begin_round();
        Chore(Kind::Settle, Scan::of(&[Stage::Extents, Stage::PastExtents]))
    }

    /// False once it is done.
    pub fn go_on(&mut self, Chore(kind, scan): &mut Chore) -> bool {
        match kind {
            Kind::Purge => self.purge_some(scan),
            Kind::Settle => self.settle_some(scan),
        }
    }

    pub(super) fn finish(&mut self, mut chore: Chore) {
        while self.go_on(&mut chore) {}
    }

    pub(super) fn settle_all(&mut self) {
        while self.forwards.count() > 0 {
            let chore = self.settling();
            self.finish(chore);
        }
    }

    fn purge_some(&mut self, scan: &mut Scan) -> bool {
        let (mut inodes, mut extents, mut names) = (Vec::new(), Vec::new(), Vec::new());
        // The snapshots' versions decide what is dropped.
        let mut fault = (!self.timeline.is_sound()).then_some(SNAPSHOT_CHANGED);
        let goes_on = scan.step(self, |span, record| match record {
            _ if fault.is_some() || self.timeline.needs(span.clone()) => {}
            _ if record.fault(&span).is_some() => fault = record.fault(&span),
            Record::Inode { id, .. } => inodes.push((id, span.end)),
            Record::Extent { id, offset, extent, .. } => {
                extents.push(((id, span.end, offset), extent))
            }
            Record::Name { parent, position, .. } => names.push((parent, position, span.end)),
        });
        fault.into_iter().for_each(|cause| self.usage.distrust_unless(false, cause));
        inodes.into_iter().for_each(|key| self.past.remove_inode(key));
        names.into_iter().for_each(|place| self.past.remove_name(place));
        extents.into_iter().for_each(|(key, extent)| self.drop_past_extent(key, extent));
        goes_on
    }

    pub(super) fn drop_past_extent(&mut self, key: ExtentKey, extent: Extent) {
        self.past.remove_extent(key);
        self.forwards.resolve((0, extent)).for_each(|(_, it)| self.usage.add(Era::Past, it, -1));
    }

    fn settle_some(&mut self, scan: &mut Scan) -> bool {
        let (mut moved, mut is_sound) = (Vec::new(), true);
        let goes_on = scan.step(self, |span, record| match record {
            Record::Extent { is_sound: false, .. } => is_sound = false,
            Record::Extent { id, offset, extent, .. } if self.forwards.has_moved(extent) => {
                moved.push((id, span, (offset, extent)))
            }
            _ => {}
        });
        self.usage.distrust_unless(is_sound, EXTENT_CHANGED);
        moved.into_iter().for_each(|(id, span, part)| self.settle(id, span, part));
        if !goes_on {
            self.forwards.end_round();
        }
        goes_on
    }

    fn settle(&mut self, id: InodeId, span: Span, part @ (offset, extent): (u64, Extent)) {
        let parts = self.forwards.resolve(part).map(|(at, it)| (at, Dated::new(it, span.start)));
        if span.end != FOREVER {
            self.past.remove_extent((id, span.end, offset));
            parts.for_each(|(at, it)| self.past.add_extent((id, span.end, at), it, &self.timeline));
        } else if let Some(Body::File(extents)) = self.inodes.get_mut(id).map(|it| &mut it.body) {
            self.weight_bytes -= extents.count() * checkpoint_size::EXTENT;
            self.footprint_bytes -= footprint::of_extents(extents);
            let is_sound = extents.punch(offset..offset + u64::from(extent.len), |_, _| {});
            self.usage.distrust_unless(is_sound, EXTENT_CHANGED);
            parts.for_each(|(at, it)| _ = extents.fill(at, it, &self.timeline));
            self.weight_bytes += extents.count() * checkpoint_size::EXTENT;
            self.footprint_bytes += footprint::of_extents(extents);
        }
    }

    /// Settles part of a live file at once, which joins the extents that have come to lie in order.
    pub(super) fn settle_within(&mut self, id: InodeId, range: Range<u64>) {
        let extents = self.file(id).into_iter().flat_map(|extents| extents.from(range.start));
        for (offset, it) in Vec::from_iter(extents.take_while(|(offset, _)| *offset < range.end)) {
            self.settle(id, it.since()..FOREVER, (offset, it.extent()));
        }
    }
}
