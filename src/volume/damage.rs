//! Works out which files a loss of shards has really hit.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::Core;
use crate::code::NodeIndex;
use crate::node::shard::Meter;
use crate::store::Segment;
use crate::tree::Extent;

impl Core {
    /// Every name of every file that cannot be read to its end, given the shards known to be bad.
    pub fn damaged_files(&self) -> Vec<PathBuf> {
        let used: Vec<_> = self.tree.read().usage.live_bytes().map(|(id, _)| id).collect();
        let mut hit = BTreeSet::new();
        for id in used {
            let segment = self.store.segment(id);
            if segment.as_ref().is_some_and(|segment| self.store.margin(segment) >= 0) {
                continue;
            }
            let pieces = self.tree.read().pieces_in(id);
            for piece in pieces {
                let is_readable = || match &segment {
                    Some(segment) => self.can_read(segment, piece.extent),
                    None => self.store.read(piece.extent.at, 1).is_ok(),
                };
                if !hit.contains(&piece.inode) && !is_readable() {
                    hit.insert(piece.inode);
                }
            }
        }
        let mut paths = Vec::new();
        if !hit.is_empty() {
            self.tree.read().walk(|path, id| paths.extend(hit.contains(&id).then(|| path.into())));
        }
        paths.sort();
        paths
    }

    /// Tries only the parts that lie outside the sound shards.
    fn can_read(&self, segment: &Segment, extent: Extent) -> bool {
        let (per_shard, width) = (segment.code.sub_chunks(), segment.width());
        let first = extent.at.offset as usize / width;
        let end = (extent.at.offset as usize + extent.len as usize).div_ceil(width);
        (first / per_shard..end.div_ceil(per_shard)).all(|shard| {
            let (node, base) = (NodeIndex(shard as u8), shard * per_shard);
            let run = first.saturating_sub(base)..per_shard.min(end - base);
            shard < segment.info.geometry.data()
                && (self.store.helpers(segment).contains(node)
                    || self.store.read_run(segment, node, run, &Meter::default()).is_ok())
        })
    }
}
