//! Collects what the salvage has lost or changed, for `fsck` to show.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::error::Result;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::Version;
use crate::meta::reverse_lookup::{ExtentOwner, PathScan};
use crate::meta::tree::Tree;
use crate::text;

/// What a damaged record has cost.
#[derive(Clone, Debug)]
pub(crate) struct MetadataLoss {
    /// Where the file is now, or was, if the record is known to belong to a file.
    pub path: Option<PathBuf>,
    pub problem: String,
}

/// What one inode has lost. The variants are ordered from the least to the most serious.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum InodeDamage {
    Corrected,
    Change,
    Attributes,
    Content,
    Name,
    Everything,
}

impl InodeDamage {
    fn describe(self) -> &'static str {
        match self {
            Self::Corrected => "one of its records had a flipped bit, which has been corrected",
            Self::Change => "one of its records is invalid, so a change to it may be lost",
            Self::Attributes => "its record is invalid, so its owner, mode and times may be lost",
            Self::Content => "the record of some of its bytes is invalid, so those may be lost",
            Self::Name => "the record of its name is lost, so it has been put here",
            Self::Everything => "its record is lost, and nothing else is left of it",
        }
    }
}

/// The findings of a salvage so far.
#[derive(Default)]
pub(super) struct SalvageReport {
    /// The most serious damage to each inode.
    inodes: BTreeMap<InodeId, InodeDamage>,
    /// The problems that belong to no known inode.
    problems: Vec<String>,
    /// How many records the tree has refused, or has had to drop.
    refused_records: usize,
    /// The version in which the first damage was found. What came before it is trusted.
    damaged_since: Option<Version>,
}

impl SalvageReport {
    pub fn damaged_since(&self) -> Option<Version> {
        self.damaged_since
    }

    /// Records the version of the first damage. Later calls have no effect.
    pub fn note_damage_in(&mut self, version: Version) {
        self.damaged_since.get_or_insert(version);
    }

    pub fn add_problem(&mut self, problem: String) {
        self.problems.push(problem);
    }

    pub fn add_refused(&mut self, records: usize) {
        self.refused_records += records;
    }

    pub fn add_inode(&mut self, id: InodeId, damage: InodeDamage) {
        let known = self.inodes.entry(id).or_insert(damage);
        *known = damage.max(*known);
    }

    pub fn forget_inode(&mut self, id: InodeId) {
        self.inodes.remove(&id);
    }

    /// Lists all findings, with the paths that the inodes have in `tree`.
    pub fn into_losses(self, tree: &Tree) -> Result<Vec<MetadataLoss>> {
        let mut losses = locate(tree, self.inodes)?;
        let refused = (self.refused_records > 0).then(|| {
            format!(
                "{} could not be applied as stored",
                text::count(self.refused_records, "record")
            )
        });
        let problems = refused.into_iter().chain(self.problems);
        losses.extend(problems.map(|problem| MetadataLoss { path: None, problem }));
        Ok(losses)
    }
}

/// Finds the paths of damaged inodes. An inode without a path is left out: it has been deleted
/// since, or never existed.
pub(super) fn locate(
    tree: &Tree,
    inodes: BTreeMap<InodeId, InodeDamage>,
) -> Result<Vec<MetadataLoss>> {
    let mut paths =
        PathScan::new(inodes.keys().copied().map(ExtentOwner::in_all_versions).collect());
    while paths.step(tree)? {}
    let loss = |(id, damage): (InodeId, InodeDamage)| {
        let root = (id == InodeId::ROOT).then(|| "/".into());
        let path = root.or_else(|| paths.newest_path(id, tree.snapshots().all()))?;
        Some(MetadataLoss { path: Some(path), problem: damage.describe().into() })
    };
    Ok(inodes.into_iter().filter_map(loss).collect())
}
