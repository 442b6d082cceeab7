//! The calls that others still make on the tree, until they use transactions.

use std::sync::Arc;

use super::checkpoint::CheckpointEncoder;
use super::metadata::ReadTransaction;
use super::namespace::Namespace;
use super::record::extent_map::ExtentMap;
use super::record::inode::Inode;
use super::{InodeId, Metadata, MetadataLoss, Snapshot};
use crate::error::Result;
use crate::format::pack::PackId;

pub(crate) struct LegacyTree(pub Arc<Metadata>);

pub(crate) struct LegacyList<T>(Vec<T>);

pub(crate) struct LegacyRead<'a> {
    meta: ReadTransaction<'a>,
    pub losses: Vec<MetadataLoss>,
    pub usage: LegacyList<PackId>,
    pub timeline: LegacyList<Snapshot>,
}

pub(crate) struct LegacyWrite<'a>(&'a Metadata);

pub(crate) struct LegacyFrozen(CheckpointEncoder);

impl LegacyTree {
    #[deprecated = "use volume.metadata().read()"]
    pub fn read(&self) -> LegacyRead<'_> {
        let meta = self.0.read();
        let packs = if cfg!(test) { meta.used_packs().unwrap_or_default() } else { Vec::new() };
        let timeline = LegacyList(meta.snapshots().unwrap_or_default());
        LegacyRead { losses: meta.losses(), usage: LegacyList(packs), timeline, meta }
    }

    #[deprecated = "use volume.metadata().freeze() or .flip_bit(rng)"]
    pub fn write(&self) -> LegacyWrite<'_> {
        LegacyWrite(&self.0)
    }
}

impl LegacyList<PackId> {
    #[deprecated = "use used_packs()"]
    pub fn packs(&self) -> std::vec::IntoIter<PackId> {
        self.0.clone().into_iter()
    }
}

impl LegacyList<Snapshot> {
    #[deprecated = "use snapshots()"]
    pub fn snapshots(&self) -> &[Snapshot] {
        &self.0
    }
}

impl LegacyRead<'_> {
    #[deprecated = "use structural_faults()"]
    pub fn faults(&self) -> Vec<String> {
        super::consistency::structural_faults(self.meta.tree())
    }

    pub fn inode_count(&self) -> u64 {
        self.meta.inode_count()
    }

    #[deprecated = "use checkpoint_bytes()"]
    pub fn weight_bytes(&self) -> u64 {
        self.meta.checkpoint_bytes()
    }

    #[deprecated = "use inode(id)?.mapped_bytes, or xattrs(id)"]
    pub fn seen(&self, id: InodeId) -> Result<&Inode> {
        Namespace::of(self.meta.tree()).inode(id)
    }

    #[deprecated = "use live_inode(id)?.extent_count"]
    pub fn file(&self, id: InodeId) -> Result<&ExtentMap> {
        self.meta.tree().inodes().require(id)?.file()
    }
}

impl LegacyWrite<'_> {
    pub fn freeze(self) -> LegacyFrozen {
        LegacyFrozen(self.0.freeze().1.encoder)
    }

    #[cfg(test)]
    pub fn flip_bit(self, rng: &mut fastrand::Rng) -> Option<&'static str> {
        self.0.flip_bit(rng)
    }
}

impl LegacyFrozen {
    #[deprecated = "use CheckpointSource::next_records(out)"]
    pub fn write_some(&mut self, read: &LegacyRead, out: &mut Vec<u8>) -> bool {
        self.0.encode_step(read.meta.tree(), out)
    }

    #[deprecated = "use CheckpointSource::verify_stored(records)"]
    pub fn check_stored(&mut self, read: &LegacyRead, records: &[u8]) -> Result<()> {
        self.0.verify_stored(read.meta.tree(), records)
    }

    pub fn verdict(&self) -> Result<()> {
        self.0.verdict()
    }
}
