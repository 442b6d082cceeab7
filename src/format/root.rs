//! The root record, on every node, which says how far the volume has come and names its metadata.

use serde::{Deserialize, Serialize};

use super::history::History;
use super::journal::JournalName;
use super::label::Roster;
use super::nodes::Nodes;
use super::pack::PackRecord;
use super::secrets::{Voucher, WrappedKey};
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
pub(crate) struct Size {
    pub bytes: u64,
    pub files: u64,
}

/// What is remembered of a node while it is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub errors: ErrorCounts,
    pub size: Size,
    /// Whether it lacked any pack. It is then not counted on until its files have been listed.
    pub is_behind: bool,
}

/// The members' part of a root.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// The highest epoch that any process has asked for.
    pub claimed: u64,
    /// The epoch of the process that wrote this record, and its count of records.
    pub rank: Rank,
    /// Epochs, from the first number up to the second, that a forced repair skipped. A node that
    /// has one of them holds a history which this volume does not.
    pub skipped_epochs: Vec<(u64, u64)>,
    /// The roster before the label's, until the change is known to have been acknowledged.
    pub former: Option<Roster>,
    /// By node.
    pub memories: Vec<Memory>,
    /// It is stored after the root, from format 3 on.
    #[serde(skip)]
    pub history: History,
}

impl Standing {
    /// With the history, this is what only a process with the key may change.
    pub fn course(&self) -> (u64, Rank, &[(u64, u64)], Option<Roster>) {
        (self.claimed, self.rank, &self.skipped_epochs, self.former)
    }
}

/// The log's part of a root.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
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
type Secrets = (WrappedKey, Vec<Voucher>);

impl Contents {
    /// Has the journal read only from those of its mirrors that are among `nodes`, if any is.
    pub fn keep_mirrors_among(&mut self, nodes: Nodes) {
        if let Some(journal) = self.journal.as_mut().filter(|it| !(it.mirrors & nodes).is_empty()) {
            journal.mirrors = journal.mirrors & nodes;
        }
    }

    pub fn secrets(&self) -> Option<Secrets> {
        Some((self.key.clone()?, self.metadata.iter().filter_map(|it| it.info.voucher).collect()))
    }

    /// None if they do not fit.
    pub(super) fn set_secrets(&mut self, (key, vouchers): Secrets) -> Option<()> {
        (key.is_possible() && vouchers.len() == self.metadata.len()).then_some(())?;
        self.metadata
            .iter_mut()
            .zip(vouchers)
            .for_each(|(it, voucher)| it.info.voucher = Some(voucher));
        self.key = Some(key);
        Some(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Root {
    pub standing: Standing,
    pub contents: Contents,
}

impl Root {
    pub fn rank(&self) -> Rank {
        self.standing.rank
    }

    pub fn is_possible(&self) -> bool {
        let (Standing { claimed, rank, former, .. }, metadata) =
            (&self.standing, &self.contents.metadata);
        metadata.iter().all(|record| record.is_possible() && record.id().is_metadata())
            && metadata.is_sorted_by(|a, b| a.id() < b.id())
            && rank.0 <= *claimed
            && rank.1.max(*claimed) < u64::MAX / 2
            && former.is_none_or(Roster::is_possible)
            && self.standing.has_possible_history()
    }
}
