//! *Placeholders* are inodes that the salvage makes up, because other records refer to an inode
//! whose own record is lost.
//!
//! A placeholder is *undecided* until some record shows that it is a file or a directory.

use std::collections::BTreeSet;

use super::report::{InodeDamage, SalvageReport};
use crate::error::{Error, Result};
use crate::meta::record::inode::{FileKind, Inode, InodeContent, Stat};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::Version;
use crate::meta::replay::Replayer;
use crate::meta::tree::{Tree, UpdateScope};

/// Makes an empty file or directory that only the owner of the root directory can use.
pub(super) fn placeholder_inode(tree: &Tree, kind: FileKind, since: Version) -> Result<Inode> {
    let root = tree.inodes().get(InodeId::ROOT)?.ok_or(Error::Inconsistent)?.stat;
    let mode =
        if kind == FileKind::Directory { libc::S_IFDIR | 0o700 } else { libc::S_IFREG | 0o600 };
    let stat = Stat::new(mode, root.uid, root.gid, root.changed);
    Inode::new(stat, InodeContent::Nothing, since).ok_or(Error::Inconsistent)
}

/// The live inodes that are placeholders.
#[derive(Default)]
pub(super) struct Placeholders {
    all: BTreeSet<InodeId>,
    undecided: BTreeSet<InodeId>,
}

impl Placeholders {
    pub fn contains(&self, id: InodeId) -> bool {
        self.all.contains(&id)
    }

    /// Makes a placeholder if the live inode `id` is missing. If it is undecided and `kind` is a
    /// file or a directory, it gets that kind.
    pub fn supply(
        &mut self,
        replayer: &mut Replayer,
        report: &mut SalvageReport,
        id: InodeId,
        kind: Option<FileKind>,
        since: Version,
    ) -> Result<()> {
        let tree = replayer.tree();
        // Numbers are allocated in order, so a higher one is itself the damage.
        if id.is_nameable() && id <= tree.inodes().next_id() && tree.inodes().get(id)?.is_none() {
            let inode = placeholder_inode(&tree, FileKind::File, since)?;
            replayer.edit(|tree| tree.insert_inode(id, inode))?;
            report.add_inode(id, InodeDamage::Attributes);
            self.all.insert(id);
            self.undecided.insert(id);
        }
        if let Some(kind @ (FileKind::File | FileKind::Directory)) = kind
            && self.undecided.remove(&id)
        {
            let Inode { stat, body, .. } = placeholder_inode(&tree, kind, since)?;
            let decide = |it: &mut Inode| (it.stat, it.body) = (stat, body);
            replayer.edit(|tree| tree.update_inode(id, UpdateScope::CurrentVersion, decide))?;
        }
        Ok(())
    }

    /// Records that an inode has taken a change which only its present kind could take.
    pub fn mark_decided(&mut self, id: InodeId) {
        self.undecided.remove(&id);
    }

    pub fn forget(&mut self, id: InodeId) {
        self.all.remove(&id);
        self.undecided.remove(&id);
    }

    pub fn take_undecided(&mut self) -> BTreeSet<InodeId> {
        std::mem::take(&mut self.undecided)
    }
}
