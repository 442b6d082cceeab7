//! Checks and repairs the mirrors of the journal that the superblock names.
//!
//! A mirror is normally not repaired in place: a rotation replaces the whole journal. An encrypted
//! volume that was opened without its key cannot rotate, so there the frames are copied instead.
//! This has no lock of its own.

use std::io::ErrorKind;
use std::sync::Arc;

use super::group_commit::GroupCommit;
use super::reader::{mirrors_disagree, read_journal};
use super::superblock::SuperblockContents;
use crate::cluster::{Cluster, needs_key};
use crate::error::Result;
use crate::format::journal::{JournalName, RecoveredJournal};
use crate::format::nodes::Nodes;
use crate::node::backend::NodeBackend;
use crate::node::names::journal_path;
use crate::pack::Finding;

/// Looks after the journal's files, outside a commit.
pub(crate) struct JournalMirrors {
    cluster: Arc<Cluster>,
    superblock: Arc<SuperblockContents>,
    commits: Arc<GroupCommit>,
    was_damaged_at_opening: bool,
}

impl JournalMirrors {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        superblock: &Arc<SuperblockContents>,
        commits: &Arc<GroupCommit>,
        was_damaged_at_opening: bool,
    ) -> Self {
        let (cluster, superblock, commits) = (cluster.clone(), superblock.clone(), commits.clone());
        Self { cluster, superblock, commits, was_damaged_at_opening }
    }

    pub(super) fn was_damaged_at_opening(&self) -> bool {
        self.was_damaged_at_opening
    }

    /// Reads all mirrors, and reports the readable ones that lack a frame. An open journal with
    /// such a mirror is ended, so the next commit replaces it.
    pub fn verify_mirrors(&self) -> Result<Vec<Finding>> {
        let (mut writer, members) = (self.commits.lock(), self.cluster.members());
        let Some(name) = self.superblock.journal() else { return Ok(Vec::new()) };
        let recovered = read_journal(&self.cluster, name)?;
        let mut incomplete = match recovered.is_damaged {
            true => name.mirrors & members.readable(),
            false => recovered.incomplete_mirrors,
        };
        // Only an open journal is known to have all its frames on every mirror.
        if let Some(journal) = writer.journal() {
            incomplete |= recovered.mirrors_shorter_than(journal.len());
            if !incomplete.is_empty() {
                writer.end_journal();
            }
            for id in incomplete.iter() {
                members.node(id).read_failed(&ErrorKind::InvalidData.into());
            }
        }
        let finding = |node| Finding {
            node,
            file: journal_path(name.rank),
            fault: "it lacks a frame".into(),
        };
        Ok(incomplete.iter().map(finding).collect())
    }

    /// Gives the journal all its mirrors again.
    pub fn repair_mirrors(&self) -> Result<()> {
        if !self.cluster.encryption().is_locked() {
            return self.commits.rotate_if_due(usize::MAX);
        }
        let Some((name, recovered)) = self.read_without_key()? else { return Ok(()) };
        if recovered.is_damaged {
            return Ok(());
        }
        let short = recovered.mirrors_shorter_than(recovered.frames.len());
        let frames = Arc::new(recovered.frames);
        let copy = move |backend: &dyn NodeBackend| backend.put_journal(name.rank, &frames);
        let targets = short & self.cluster.members().online();
        self.cluster.io().write_to(targets, |_| copy.clone()).map(drop)
    }

    /// Fails if the mirrors differ, so that only the key could tell which of them is authentic.
    pub fn check_mirrors_agree(&self) -> Result<()> {
        self.read_without_key().map(drop)
    }

    /// Reads the journal, if there is one. Fails if its mirrors differ.
    fn read_without_key(&self) -> Result<Option<(JournalName, RecoveredJournal)>> {
        let Some(name) = self.commits.lock().contents().journal else { return Ok(None) };
        let recovered = read_journal(&self.cluster, name)?;
        match mirrors_disagree(&self.cluster, name, &recovered.frames)? {
            true => Err(needs_key("the journal's mirrors differ")),
            false => Ok(Some((name, recovered))),
        }
    }

    /// Cuts the zeros and any torn frame off the end of an earlier process's journal, to free their
    /// space. Call it only before the first rotation.
    pub fn trim(&self, name: JournalName) {
        let Ok(recovered) = read_journal(&self.cluster, name) else { return };
        // What lies behind a damaged frame may yet be wanted.
        if !recovered.is_damaged && !self.was_damaged_at_opening {
            let len = recovered.frames.len() as u64;
            let trim = move |backend: &dyn NodeBackend| backend.trim_journal(name.rank, len);
            self.cluster.io().run_each(name.mirrors & self.cluster.members().readable(), |_| trim);
        }
    }

    /// The readable mirrors that lack the journal's last frame.
    pub fn ending_early(&self) -> Result<Nodes> {
        let Some(name) = self.superblock.journal() else { return Ok(Nodes::EMPTY) };
        let recovered = read_journal(&self.cluster, name)?;
        Ok(recovered.mirrors_shorter_than(recovered.frames.len()))
    }
}
