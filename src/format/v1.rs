//! The records of format 1, each with an `upgrade` that gives its present form.
//!
//! In format 1, node i held position i of every segment, in a file of its own. So each of its
//! segments is now a pack of one.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::codec::Digest;
use super::history::Rank;
use super::journal::JournalName;
use super::label::{self, Role, VolumeId};
use super::nodes::{NodeId, Nodes};
use super::pack::{PackId, PackInfo, PackName, PackRecord, SegmentInfo};
use super::shard::{self, ShardId};
use super::stripe::Stripe;
use super::superblock;
use super::superblock::{ClusterState, ErrorCounts, NodeRecord, VolumeContents};
use crate::code::{CodeKind, Geometry, NodeIndex, NodeSet};

pub(super) const VERSION: u32 = 1;

#[derive(Deserialize)]
pub(super) struct Label {
    node: NodeId,
    volume: VolumeId,
    geometry: Geometry,
    revision: u32,
    /// Each node's path, mount point and incarnation.
    locations: Vec<(OsString, OsString, u32)>,
}

impl Label {
    pub fn upgrade(self) -> Option<label::Label> {
        let Self { node, volume, geometry, revision, locations } = self;
        let role = Role::Member;
        let location = |(path, mount_point, incarnation)| label::NodeLocation {
            path,
            mount_point,
            incarnation,
            role,
            is_off_limits: false,
            bucket_bytes: None,
        };
        let (parity, locations) =
            (geometry.parity() as u8, Vec::from_iter(locations.into_iter().map(location)));
        let is_complete = locations.len() == geometry.nodes();
        let (features, width) = (Vec::new(), label::default_width());
        let layout = label::Layout { features, volume, parity, revision, locations, width };
        is_complete.then_some(label::Label { layout, node })
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Segment {
    segment: PackId,
    epoch: u64,
    code: CodeKind,
    geometry: Geometry,
    block: u8,
    sub_chunk_bytes: u16,
    len: u32,
    digest: Digest,
}

impl Segment {
    fn info(self) -> SegmentInfo {
        let Self { segment, epoch, code, geometry, block, sub_chunk_bytes, len, digest } = self;
        let (name, file_offset) = (PackName { pack: segment, epoch, attempt_id: None }, 0);
        SegmentInfo {
            span: Default::default(),
            name,
            file_offset,
            is_last: true,
            code,
            geometry,
            block,
            sub_chunk_bytes,
            len,
            digest,
        }
    }

    pub fn upgrade(self) -> PackRecord {
        let stripe = Stripe::over(Nodes::first(self.geometry.nodes()));
        PackRecord { info: PackInfo::of(&[self.info()]), stripe }
    }

    fn of(info: SegmentInfo) -> Self {
        let SegmentInfo { name, code, geometry, block, sub_chunk_bytes, len, digest, .. } = info;
        Self {
            segment: name.pack,
            epoch: name.epoch,
            code,
            geometry,
            block,
            sub_chunk_bytes,
            len,
            digest,
        }
    }
}

#[derive(Deserialize)]
pub(super) struct Superblock {
    claimed: u64,
    rank: Rank,
    code: CodeKind,
    metadata: Vec<Segment>,
    /// The journal's rank, nonce and mirrors.
    journal: Option<(Rank, [u8; 8], NodeSet)>,
    skipped_epochs: Vec<(u64, u64)>,
    spared_epochs: Vec<u64>,
    errors: Vec<ErrorCounts>,
    notes: Vec<u8>,
}

impl Superblock {
    pub fn upgrade(self) -> superblock::Superblock {
        let Self {
            claimed,
            rank,
            code,
            metadata,
            journal,
            skipped_epochs,
            spared_epochs,
            errors,
            notes,
        } = self;
        let node_records = errors
            .into_iter()
            .map(|errors| NodeRecord { errors, ..NodeRecord::default() })
            .collect();
        let journal = journal.map(|(rank, nonce, mirrors)| JournalName {
            rank,
            nonce,
            mirrors: mirrors.iter().map(|position| NodeId(position.0)).collect(),
        });
        let metadata = metadata.into_iter().map(Segment::upgrade).collect();
        superblock::Superblock {
            cluster: ClusterState {
                claimed,
                rank,
                skipped_epochs,
                node_records,
                ..ClusterState::default()
            },
            contents: VolumeContents {
                code,
                metadata,
                journal,
                spared_epochs,
                notes,
                ..VolumeContents::default()
            },
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    volume: VolumeId,
    node: NodeId,
    segment: Segment,
    shard_digests: Vec<Digest>,
    #[serde(with = "serde_bytes")]
    checksums: Vec<u8>,
}

impl Header {
    pub fn upgrade(self) -> shard::ShardHeader {
        let Self { volume, node, segment, shard_digests, checksums } = self;
        let id = ShardId { volume, node, position: NodeIndex(node.0), segment: segment.info() };
        shard::ShardHeader { id, shard_digests, checksums, parity_tags: Vec::new() }
    }

    /// Gives the header in format 1, if the shard is of that format and on its original node. A
    /// shard that is rebuilt there so gets the very bytes that it had.
    pub fn of(header: &shard::ShardHeader) -> Option<Self> {
        let shard::ShardHeader {
            id: ShardId { volume, node, position, segment },
            shard_digests,
            checksums,
            ..
        } = header.clone();
        (segment.name.attempt_id.is_none() && node.0 == position.0).then(|| Self {
            volume,
            node,
            segment: Segment::of(segment),
            shard_digests,
            checksums,
        })
    }
}
