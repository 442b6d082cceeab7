//! Questions about the tree's shape.

use std::collections::BTreeSet;

use super::scan::{Record, Scan, Stage};
use super::{InodeId, Tree};

impl Tree {
    /// Whether directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(&self, id: InodeId, ancestor: InodeId) -> bool {
        let parent = |id: &InodeId| Some(self.directory(*id).ok()?.parent).filter(|up| up != id);
        std::iter::successors(Some(id), parent)
            .take(self.inode_count() as usize)
            .any(|id| id == ancestor)
    }

    /// The inodes that can be reached from any directory, and that one.
    pub fn beneath(&self, top: InodeId) -> BTreeSet<InodeId> {
        let (mut seen, mut waiting) = (BTreeSet::from([top]), vec![top]);
        while let Some(id) = waiting.pop() {
            let children = self.entries(id, 0).into_iter().flatten().map(|(.., child)| child);
            waiting.extend(children.filter(|child| seen.insert(*child)));
        }
        seen
    }

    /// Describes everything that no sequence of file operations could have brought about.
    pub fn faults(&self) -> Vec<String> {
        let (reachable, now) = (self.beneath(InodeId::ROOT), self.timeline.now());
        let mut faults = BTreeSet::new();
        let mut scan = Scan::of(Stage::ALL);
        while scan.step(self, |span, record| {
            // A record that fits the first and the last version that have it fits those between.
            let snapshots = self.timeline.seeing(&span);
            let ends = snapshots.first().into_iter().chain(snapshots.last()).map(Some);
            for snapshot in ends.chain(span.contains(&now).then_some(None)) {
                let view = self.at(snapshot.map_or(now, |it| it.version));
                let (id, fault) = match record {
                    Record::Inode { id, inode } if inode.links > 1 && inode.directory().is_ok() => {
                        (id, "is a directory with several names")
                    }
                    Record::Inode { id, inode }
                        if snapshot.is_none() && inode.links > 0 && !reachable.contains(&id) =>
                    {
                        (id, "cannot be reached from the top directory")
                    }
                    Record::Extent { id, offset, extent, .. }
                        if view
                            .inode(id)
                            .is_none_or(|it| it.stat.size < offset + u64::from(extent.len)) =>
                    {
                        (id, "has data beyond its end")
                    }
                    Record::Name { id, .. } if view.inode(id).is_none() => {
                        (id, "has a name and is not there")
                    }
                    _ => continue,
                };
                let place =
                    snapshot.map(|it| format!(" of snapshot {}", it.name)).unwrap_or_default();
                faults.insert(format!("inode {}{place} {fault}", id.0));
            }
        }) {}
        faults.into_iter().collect()
    }
}
