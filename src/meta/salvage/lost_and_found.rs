//! Gives each inode that has lost its name a new one in `lost+found`, in every version that has it.

use std::collections::{BTreeMap, BTreeSet};

use super::placeholders::placeholder_inode;
use super::report::{InodeDamage, SalvageReport};
use super::version_edits::{
    LinksByInode, NameLink, put_in_snapshot, replace_in_snapshot, versions_in,
};
use crate::error::{Error, Result};
use crate::meta::apply::apply;
use crate::meta::record::change::Change;
use crate::meta::record::inode::{FileKind, Inode, InodeBody, InodeContent};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::{NAME_MAX, check_name};
use crate::meta::record::stored::Record;
use crate::meta::record::version::Version;
use crate::meta::replay::{Replayer, is_accepted};
use crate::meta::scan::all_versions;
use crate::meta::tree::{Tree, require};

const DIRECTORY_NAME: &str = "lost+found";

/// What the replay has learnt about inodes that may be without a name at its end.
#[derive(Default)]
pub(super) struct LostAndFound {
    /// The inodes that users deleted while they were open. They have not lost their names to
    /// damage.
    deleted_by_users: BTreeSet<InodeId>,
    /// The names in records that the tree refused.
    former_names: BTreeMap<InodeId, Box<[u8]>>,
}

impl LostAndFound {
    pub fn note_deleted_by_user(&mut self, id: InodeId) {
        self.deleted_by_users.insert(id);
    }

    pub fn deleted_by_users(&self) -> usize {
        self.deleted_by_users.len()
    }

    /// Undoes `note_deleted_by_user`, for an inode that is gone or has been given a name again.
    pub fn forget_deletion(&mut self, id: InodeId) {
        self.deleted_by_users.remove(&id);
    }

    pub fn note_former_name(&mut self, id: InodeId, name: &[u8]) {
        self.former_names.insert(id, name.into());
    }

    /// Names all inodes that should have a name and have none. `links` has the names of the
    /// suspects.
    pub fn name_orphans(
        &self,
        replayer: &mut Replayer,
        report: &mut SalvageReport,
        links: &LinksByInode,
    ) -> Result<()> {
        // The current version comes first, since changing it may make old versions.
        for (at, orphans) in self.orphans(&replayer.tree(), report, links)?.into_iter().rev() {
            for id in orphans {
                report.add_inode(id, InodeDamage::Name);
                is_accepted(replayer.edit(|tree| self.name_orphan(tree, at, id)))?;
            }
        }
        Ok(())
    }

    /// For each version, the inodes that should have a name there and have none.
    fn orphans(
        &self,
        tree: &Tree,
        report: &SalvageReport,
        links: &LinksByInode,
    ) -> Result<BTreeMap<Version, BTreeSet<InodeId>>> {
        let mut orphans = BTreeMap::<_, BTreeSet<_>>::new();
        for record in all_versions(&tree.scanning()) {
            let Record::Inode { id, until, inode } = record? else { continue };
            let (own, lifetime) = (links.get(&id).map_or(&[][..], |it| it), inode.since..until);
            let covers =
                |it: &NameLink| it.lifetime.start <= inode.since && until <= it.lifetime.end;
            let has_trusted_name = |it: &Inode| it.links > 0 && !links.contains_key(&id);
            if id == InodeId::ROOT
                || has_trusted_name(&inode)
                || inode.is_pending_deletion
                || own.iter().any(covers)
            {
                continue;
            }
            let may_have_lost_its_name = !self.deleted_by_users.contains(&id)
                && report.damaged_since().is_some_and(|damaged| damaged < until);
            for at in versions_in(tree, &lifetime) {
                let first_entry = || tree.at(at).entries(id, 0).next().transpose();
                if !own.iter().any(|link| link.lifetime.contains(&at))
                    && tree.at(at).inode(id)?.is_some_and(|it| !has_trusted_name(&it))
                    && (inode.links > 0 || may_have_lost_its_name || first_entry()?.is_some())
                {
                    orphans.entry(at).or_default().insert(id);
                }
            }
        }
        Ok(orphans)
    }

    fn name_orphan(&self, tree: &mut Tree, at: Version, id: InodeId) -> Result<()> {
        let directory = find_or_create_directory(tree, at)?;
        let is_free = |name: &[u8]| Ok(tree.at(at).child(directory, name)?.is_none());
        let name = first_variant(&self.name_for(id), is_free)?;
        link_in_version(tree, at, (directory, &name), id)
    }

    /// Returns `#NUMBER`, or `#NUMBER-NAME` if a former name is known.
    fn name_for(&self, id: InodeId) -> Vec<u8> {
        let mut name = format!("#{}", id.0).into_bytes();
        if let Some(former) = self.former_names.get(&id) {
            name.push(b'-');
            name.extend(former.iter().map(|byte| if b"/\0".contains(byte) { b'_' } else { *byte }));
            // The rest is left for the number that `first_variant` may add.
            name.truncate(NAME_MAX - 8);
        }
        name
    }
}

/// The directory for a version's orphans, which is created if that version has none.
fn find_or_create_directory(tree: &mut Tree, at: Version) -> Result<InodeId> {
    let child = |name: &[u8]| tree.at(at).child(InodeId::ROOT, name);
    let is_usable = |name: &[u8]| child(name)?.map_or(Ok(true), |id| tree.at(at).is_directory(id));
    let name = first_variant(DIRECTORY_NAME.as_bytes(), is_usable)?;
    if let Some(id) = child(&name)? {
        return Ok(id);
    }
    let (id, inode) = (tree.inodes().next_id(), placeholder_inode(tree, FileKind::Directory, at)?);
    require(id < InodeId::END)?;
    if at == tree.snapshots().current() {
        apply(tree, Change::Create { id, stat: inode.stat, content: InodeContent::Nothing })?;
    } else {
        put_in_snapshot(tree, at, id, inode)?;
    }
    link_in_version(tree, at, (InodeId::ROOT, &name), id).map(|()| id)
}

/// The first usable one of `name`, `name.1`, `name.2` and so on.
fn first_variant(name: &[u8], is_usable: impl Fn(&[u8]) -> Result<bool>) -> Result<Vec<u8>> {
    let numbered = (1..).map(move |number: u32| [name, format!(".{number}").as_bytes()].concat());
    for name in [name.to_vec()].into_iter().chain(numbered) {
        require(check_name(&name).is_ok())?;
        if is_usable(&name)? {
            return Ok(name);
        }
    }
    Err(Error::Inconsistent)
}

/// Gives an inode a name in one version only.
fn link_in_version(
    tree: &mut Tree,
    at: Version,
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
) -> Result<()> {
    if at == tree.snapshots().current() {
        return apply(tree, Change::Link { parent, name, id });
    }
    let mut inode = tree.at(at).inode(id)?.ok_or(Error::Inconsistent)?;
    inode.links = 1;
    if let InodeBody::Directory(directory) = &mut inode.body {
        directory.parent = parent;
    }
    replace_in_snapshot(tree, at, id, inode)?;
    tree.add_old_name((parent, name), id, at..at + 1)
}
