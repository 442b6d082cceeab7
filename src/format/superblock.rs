//! The superblock, from which a mount starts. Every node has a copy, in the file `meta/root`.
//!
//! It has two parts: [`ClusterState`] says how new it is, and [`VolumeContents`] names the metadata
//! and the journal.

use serde::{Deserialize, Serialize};

use super::encryption::SaltOrHash;
pub(crate) use super::history::{ClusterState, Rank};
use super::journal::JournalName;
use super::key_slots::KeySlots;
use super::label::Roster;
pub(crate) use super::node_record::{ErrorCounts, NodeRecord, NodeSize};
use super::nodes::Nodes;
use super::pack::PackRecord;
use super::settings::Settings;
use crate::code::CodeKind;

/// The part of a superblock that names the volume's metadata and journal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct VolumeContents {
    /// The code for new data packs.
    pub code: CodeKind,
    /// The metadata packs. Their bytes, joined, are the entries that come before the journal's.
    pub metadata: Vec<PackRecord>,
    /// The journal. There is none after a clean close.
    pub journal: Option<JournalName>,
    /// The epochs whose journal was cut short by `--accept-loss`. Their files are never deleted as
    /// garbage.
    pub spared_epochs: Vec<u64>,
    /// JSON with the state of repair and scrub, and the known damage. On an encrypted volume it is
    /// stored encrypted.
    pub notes: Vec<u8>,
    /// Whether the notes tell of damage, for a reader without the key. It is stored after the
    /// history, from format 3 on.
    #[serde(skip)]
    pub has_damage: bool,
    /// What the user has set. It is stored after `has_damage`, from format 3 on.
    #[serde(skip)]
    pub settings: Settings,
    /// An encrypted volume's key, wrapped under each passphrase. It is stored last.
    #[serde(skip)]
    pub keys: Option<KeySlots>,
}

/// What follows the superblock of an encrypted volume: its key slots, and its metadata packs'
/// hashes.
type EncryptionFields = (KeySlots, Vec<SaltOrHash>);

impl VolumeContents {
    /// Drops the journal's mirrors that are not among `nodes`, unless that would leave none.
    pub fn keep_mirrors_among(&mut self, nodes: Nodes) {
        if let Some(journal) = self.journal.as_mut().filter(|it| !(it.mirrors & nodes).is_empty()) {
            journal.mirrors = journal.mirrors & nodes;
        }
    }

    /// The fields that are stored after the superblock, if the volume is encrypted.
    pub fn encryption_fields(&self) -> Option<EncryptionFields> {
        Some((
            self.keys.clone()?,
            self.metadata.iter().filter_map(|it| it.info.salt_or_hash).collect(),
        ))
    }

    /// Takes in those fields. Returns `None` if they are invalid or do not match the metadata
    /// packs.
    pub(super) fn set_encryption_fields(&mut self, (keys, hashes): EncryptionFields) -> Option<()> {
        (keys.is_valid() && hashes.len() == self.metadata.len()).then_some(())?;
        self.metadata
            .iter_mut()
            .zip(hashes)
            .for_each(|(it, hash)| it.info.salt_or_hash = Some(hash));
        self.keys = Some(keys);
        Some(())
    }
}

/// The record that says how far the volume has come, and where its metadata is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub cluster: ClusterState,
    pub contents: VolumeContents,
}

impl Superblock {
    pub fn rank(&self) -> Rank {
        self.cluster.rank
    }

    /// Whether a writer could have made this superblock. An invalid one counts as damaged.
    pub fn is_valid(&self) -> bool {
        let (ClusterState { claimed, rank, former_roster, .. }, metadata) =
            (&self.cluster, &self.contents.metadata);
        metadata.iter().all(|record| record.is_valid() && record.id().is_log())
            && metadata.is_sorted_by(|a, b| a.id() < b.id())
            && rank.epoch <= *claimed
            && rank.generation.max(*claimed) < u64::MAX / 2
            && former_roster.is_none_or(Roster::is_valid)
            && self.cluster.has_valid_history()
            && self.cluster.drives.is_valid()
    }
}
