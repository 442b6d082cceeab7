//! Roots and journals outside a commit: settings, nodes that join, and checks.

use std::io::ErrorKind;
use std::sync::Arc;

use super::{Committer, Journal, writer};
use crate::cluster::needs_key;
use crate::error::{Error, Result};
use crate::format::journal::{JournalName, RecoveredJournal};
use crate::format::nodes::Nodes;
use crate::format::superblock::VolumeContents;
use crate::node::backend::NodeBackend;
use crate::node::names::journal_path;
use crate::pack::Finding;
use crate::runtime::MutexGuard;

/// While this lives, no frame and no root is written but through it.
pub(crate) struct CommitGuard<'a> {
    log: &'a Journal,
    committer: MutexGuard<'a, Committer>,
    _no_checkpoint: Option<MutexGuard<'a, ()>>,
}

impl CommitGuard<'_> {
    pub fn contents(&self) -> VolumeContents {
        self.log.checked_contents()
    }

    /// Brings nodes' roots and labels up to date, and says which took both.
    pub fn inform(&self, nodes: Nodes) -> Result<Nodes> {
        let members = &self.log.members;
        members.write_labels(members.write_superblock(nodes, self.contents())?)
    }

    /// Makes the next root outrank all that were written so far, if this process has the right.
    pub fn outrank(&self) {
        if self.log.members.is_established() {
            self.log.members.advance_rank();
        }
    }

    /// Makes the next commit a rotation.
    pub fn end_journal(&mut self) {
        self.committer.journal = None;
    }

    pub fn rotate(&mut self) -> Result<()> {
        self.end_journal();
        self.log.rotate_locked(&mut self.committer)
    }
}

impl Journal {
    pub fn pause(&self) -> CommitGuard<'_> {
        CommitGuard { log: self, committer: self.committer.lock(), _no_checkpoint: None }
    }

    /// Like `pause`, once no checkpoint is under way.
    pub fn pause_for_roster(&self) -> CommitGuard<'_> {
        let _no_checkpoint = Some(self.checkpointing.lock());
        CommitGuard { log: self, committer: self.committer.lock(), _no_checkpoint }
    }

    /// Changes the settings or notes in the root, durably.
    pub fn update_superblock(&self, change: impl FnOnce(&mut VolumeContents)) -> Result<()> {
        if self.members.encryption().is_locked() {
            // What is known of the nodes needs no key.
            let pause = self.pause();
            self.members.check_authoritative()?;
            return self.members.publish_superblock(pause.contents()).and(Err(Error::KeyNeeded));
        }
        let writable = self.check_writable();
        let pause = self.pause();
        // The change stays even if it cannot be written now: the next root will carry it.
        change(&mut self.contents.write());
        writable.and(self.members.check_authoritative())?;
        pause.outrank();
        self.members.publish_superblock(pause.contents())
    }

    /// Gives the journal all its mirrors again. Without the key there can be no new one, so the old
    /// one is copied.
    pub fn repair_mirrors(&self) -> Result<()> {
        if !self.members.encryption().is_locked() {
            return self.rotate_if_due(usize::MAX);
        }
        let Some((name, recovered)) = self.read_uncontested_journal()? else { return Ok(()) };
        let lacking =
            recovered.mirrors_shorter_than(recovered.frames.len()) & self.members.online();
        let frames = Arc::new(recovered.frames);
        let copy = move |vault: &dyn NodeBackend| vault.put_journal(name.rank, &frames);
        self.members.write_to(lacking.filter(|_| !recovered.is_damaged), |_| copy.clone()).map(drop)
    }

    /// For a process without the key. None if there is no journal.
    pub fn read_uncontested_journal(&self) -> Result<Option<(JournalName, RecoveredJournal)>> {
        let Some(name) = self.pause().contents().journal else { return Ok(None) };
        let recovered = writer::read(&self.members, name)?;
        match writer::is_contested(&self.members, name, &recovered.frames)? {
            true => Err(needs_key("the journal's mirrors differ")),
            false => Ok(Some((name, recovered))),
        }
    }

    /// Cuts off the zeros and any torn frame behind an earlier process's journal. Before the first rotation.
    pub fn trim_journal(&self, name: JournalName) {
        let Ok(recovered) = writer::read(&self.members, name) else { return };
        let (len, mirrors) =
            (recovered.frames.len() as u64, name.mirrors & self.members.readable());
        // What lies behind a hole may yet be wanted.
        if !recovered.is_damaged && !self.is_damaged {
            self.members
                .run_each(mirrors, |_| move |it: &dyn NodeBackend| it.trim_journal(name.rank, len));
        }
    }

    /// The mirrors that can be reached and lack the journal's last frame.
    pub fn mirrors_that_end_early(&self) -> Result<Nodes> {
        let Some(name) = self.contents.read().journal else { return Ok(Nodes::EMPTY) };
        let recovered = writer::read(&self.members, name)?;
        Ok(recovered.mirrors_shorter_than(recovered.frames.len()))
    }

    /// The journal's mirrors that can be reached and lack a frame.
    pub fn verify_mirrors(&self) -> Result<Vec<Finding>> {
        let mut committer = self.committer.lock();
        let Some(name) = self.contents.read().journal else { return Ok(Vec::new()) };
        let recovered = writer::read(&self.members, name)?;
        let flawed = if recovered.is_damaged {
            name.mirrors & self.members.readable()
        } else {
            recovered.incomplete_mirrors
        };
        // Only an open journal is known to have all its frames on every mirror.
        let short =
            committer.journal.as_ref().map(|journal| recovered.mirrors_shorter_than(journal.len));
        let flawed = flawed | short.unwrap_or_default();
        if !flawed.is_empty() && committer.journal.take().is_some() {
            flawed.iter().for_each(|id| {
                _ = self.members.node(id).read_failed(&ErrorKind::InvalidData.into())
            });
        }
        let finding = |node| Finding {
            node,
            file: journal_path(name.rank),
            fault: "it lacks a frame".into(),
        };
        Ok(flawed.iter().map(finding).collect())
    }
}
