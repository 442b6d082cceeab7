//! The root record, on every node, which says how far the volume has come and names its metadata.

use serde::{Deserialize, Serialize};

use super::encryption::{SaltOrHash, WrappedKey};
use super::history::History;
use super::journal::JournalName;
use super::label::Roster;
use super::nodes::Nodes;
use super::pack::PackRecord;
use crate::code::CodeKind;

/// An epoch, and a generation within it. Within one history, a later root has a higher rank.
pub(crate) type Rank = (u64, u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorCounts {
    /// Reads that failed, and files that were gone.
    pub read: u64,
    pub write: u64,
    /// Files with wrong bytes.
    pub checksum: u64,
}

/// How much of a node's disk the volume could use. Zeros if that has never been measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeSize {
    pub bytes: u64,
    pub files: u64,
}

/// What is remembered of a node while it is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub errors: ErrorCounts,
    pub size: NodeSize,
    /// Whether it lacked any pack. It is then not counted on until its files have been listed.
    pub is_behind: bool,
}

/// The members' part of a root.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterState {
    /// The highest epoch that any process has asked for.
    pub claimed: u64,
    /// The epoch of the process that wrote this record, and its count of records.
    pub rank: Rank,
    /// Epochs, from the first number up to the second, that a forced repair skipped. A node that
    /// has one of them holds a history which this volume does not.
    pub skipped_epochs: Vec<(u64, u64)>,
    /// The roster before the label's, until the change is known to have been acknowledged.
    pub former_roster: Option<Roster>,
    /// By node.
    pub node_records: Vec<NodeRecord>,
    /// It is stored after the root, from format 3 on.
    #[serde(skip)]
    pub history: History,
}

impl ClusterState {
    /// With the history, this is what only a process with the key may change.
    pub fn authenticated_fields(&self) -> (u64, Rank, &[(u64, u64)], Option<Roster>) {
        (self.claimed, self.rank, &self.skipped_epochs, self.former_roster)
    }
}

/// The log's part of a root.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct VolumeContents {
    pub code: CodeKind,
    /// Their bytes, joined, are the entries that come before the journal's.
    pub metadata: Vec<PackRecord>,
    /// None after a clean close.
    pub journal: Option<JournalName>,
    /// Epochs whose journal was cut short on request. Their files are never deleted as garbage.
    pub spared_epochs: Vec<u64>,
    pub notes: Vec<u8>,
    /// Whether the notes tell of damage, for those who lack the key to them. It is stored after the
    /// history, from format 3 on.
    #[serde(skip)]
    pub has_damage: bool,
    /// Of an encrypted volume.
    #[serde(skip)]
    pub key: Option<WrappedKey>,
}

/// What follows the root of an encrypted volume: its key, and its metadata packs' vouchers.
type EncryptionFields = (WrappedKey, Vec<SaltOrHash>);

impl VolumeContents {
    /// Has the journal read only from those of its mirrors that are among `nodes`, if any is.
    pub fn keep_mirrors_among(&mut self, nodes: Nodes) {
        if let Some(journal) = self.journal.as_mut().filter(|it| !(it.mirrors & nodes).is_empty()) {
            journal.mirrors = journal.mirrors & nodes;
        }
    }

    pub fn encryption_fields(&self) -> Option<EncryptionFields> {
        Some((
            self.key.clone()?,
            self.metadata.iter().filter_map(|it| it.info.salt_or_hash).collect(),
        ))
    }

    /// None if they do not fit.
    pub(super) fn set_encryption_fields(
        &mut self,
        (key, vouchers): EncryptionFields,
    ) -> Option<()> {
        (key.is_valid() && vouchers.len() == self.metadata.len()).then_some(())?;
        self.metadata
            .iter_mut()
            .zip(vouchers)
            .for_each(|(it, voucher)| it.info.salt_or_hash = Some(voucher));
        self.key = Some(key);
        Some(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub cluster: ClusterState,
    pub contents: VolumeContents,
}

impl Superblock {
    pub fn rank(&self) -> Rank {
        self.cluster.rank
    }

    pub fn is_valid(&self) -> bool {
        let (ClusterState { claimed, rank, former_roster: former, .. }, metadata) =
            (&self.cluster, &self.contents.metadata);
        metadata.iter().all(|record| record.is_valid() && record.id().is_metadata())
            && metadata.is_sorted_by(|a, b| a.id() < b.id())
            && rank.0 <= *claimed
            && rank.1.max(*claimed) < u64::MAX / 2
            && former.is_none_or(Roster::is_valid)
            && self.cluster.has_valid_history()
    }
}
