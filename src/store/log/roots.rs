//! Roots and journals outside a commit: settings, nodes that join, and checks.

use std::io::ErrorKind;
use std::sync::Arc;

use super::{Committer, Log, journal};
use crate::error::{Error, Result};
use crate::format::journal::{JournalName, Recovered};
use crate::format::nodes::Nodes;
use crate::format::root::Contents;
use crate::node::files::journal_path;
use crate::node::vault::Vault;
use crate::runtime::MutexGuard;
use crate::store::members::needs_key;
use crate::store::segments::Finding;

/// While this lives, no frame and no root is written but through it.
pub(crate) struct Pause<'a> {
    log: &'a Log,
    committer: MutexGuard<'a, Committer>,
    _no_checkpoint: Option<MutexGuard<'a, ()>>,
}

impl Pause<'_> {
    pub fn contents(&self) -> Contents {
        self.log.checked_contents()
    }

    /// Brings nodes' roots and labels up to date, and says which took both.
    pub fn inform(&self, nodes: Nodes) -> Result<Nodes> {
        let members = &self.log.members;
        members.write_labels(members.write_root(nodes, self.contents())?)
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

impl Log {
    pub fn pause(&self) -> Pause<'_> {
        Pause { log: self, committer: self.committer.lock(), _no_checkpoint: None }
    }

    /// Like `pause`, once no checkpoint is under way.
    pub fn pause_for_roster(&self) -> Pause<'_> {
        let _no_checkpoint = Some(self.checkpointing.lock());
        Pause { log: self, committer: self.committer.lock(), _no_checkpoint }
    }

    /// Changes the settings or notes in the root, durably.
    pub fn update_root(&self, change: impl FnOnce(&mut Contents)) -> Result<()> {
        if self.members.secrecy().is_locked() {
            // What is known of the nodes needs no key.
            let pause = self.pause();
            self.members.check_trusted()?;
            return self.members.publish_root(pause.contents()).and(Err(Error::KeyNeeded));
        }
        let writable = self.check_writable();
        let pause = self.pause();
        // The change stays even if it cannot be written now: the next root will carry it.
        change(&mut self.contents.write());
        writable.and(self.members.check_trusted())?;
        pause.outrank();
        self.members.publish_root(pause.contents())
    }

    /// Gives the journal all its mirrors again. Without the key there can be no new one, so the old
    /// one is copied.
    pub fn mend_journal(&self) -> Result<()> {
        if !self.members.secrecy().is_locked() {
            return self.rotate_if_due(usize::MAX);
        }
        let Some((name, recovered)) = self.read_uncontested_journal()? else { return Ok(()) };
        let lacking = recovered.shorter_than(recovered.frames.len()) & self.members.online();
        let frames = Arc::new(recovered.frames);
        let copy = move |vault: &dyn Vault| vault.put_journal(name.rank, &frames);
        self.members.write_to(lacking.filter(|_| !recovered.damaged), |_| copy.clone()).map(drop)
    }

    /// For a process without the key. None if there is no journal.
    pub fn read_uncontested_journal(&self) -> Result<Option<(JournalName, Recovered)>> {
        let Some(name) = self.pause().contents().journal else { return Ok(None) };
        let recovered = journal::read(&self.members, name)?;
        match journal::is_contested(&self.members, name, &recovered.frames)? {
            true => Err(needs_key("the journal's mirrors differ")),
            false => Ok(Some((name, recovered))),
        }
    }

    /// Cuts off the zeros and any torn frame behind an earlier process's journal. Before the first rotation.
    pub fn trim_journal(&self, name: JournalName) {
        let Ok(recovered) = journal::read(&self.members, name) else { return };
        let (len, mirrors) =
            (recovered.frames.len() as u64, name.mirrors & self.members.readable());
        // What lies behind a hole may yet be wanted.
        if !recovered.damaged && !self.is_journal_damaged {
            self.members
                .run_each(mirrors, |_| move |it: &dyn Vault| it.trim_journal(name.rank, len));
        }
    }

    /// The mirrors that can be reached and lack the journal's last frame.
    pub fn mirrors_that_end_early(&self) -> Result<Nodes> {
        let Some(name) = self.contents.read().journal else { return Ok(Nodes::EMPTY) };
        let recovered = journal::read(&self.members, name)?;
        Ok(recovered.shorter_than(recovered.frames.len()))
    }

    /// The journal's mirrors that can be reached and lack a frame.
    pub fn verify_journal(&self) -> Result<Vec<Finding>> {
        let mut committer = self.committer.lock();
        let Some(name) = self.contents.read().journal else { return Ok(Vec::new()) };
        let recovered = journal::read(&self.members, name)?;
        let flawed = if recovered.damaged {
            name.mirrors & self.members.readable()
        } else {
            recovered.flawed
        };
        // Only an open journal is known to have all its frames on every mirror.
        let short = committer.journal.as_ref().map(|journal| recovered.shorter_than(journal.len));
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
