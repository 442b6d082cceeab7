//! Extended attributes, and the access control lists among them.

use super::Volume;
use super::admission::{Demand, Purpose};
use super::edit::Edit;
use crate::error::{Error, Result};
use crate::meta::acl;
use crate::meta::acl::Acl;
use crate::meta::{Change, InodeId, NAME_MAX, Stat, Tree, checkpoint_size};

/// Linux's limit for one value, and for the list of an inode's names.
const LINUX_LIMIT_BYTES: usize = 64 << 10;

/// All of an inode's names and values together.
const TOTAL_LIMIT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Set,
    Create,
    Replace,
}

fn is_acl(name: &[u8]) -> bool {
    [acl::ACCESS, acl::DEFAULT].contains(&name)
}

/// Refuses other `system.` names: a list that was stored and not enforced would mislead.
fn check_name(name: &[u8]) -> Result<()> {
    let spaces = [&b"user."[..], b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        None if is_acl(name) => Ok(()),
        None => Err(Error::Unsupported),
        Some([]) => Err(Error::Invalid),
        Some(_) if name.len() > NAME_MAX => Err(Error::NameTooLong),
        Some(_) => Ok(()),
    }
}

/// What it takes to give an attribute a value, or none.
fn demand_to_set(tree: &Tree, id: InodeId, name: &[u8], value: Option<&[u8]>) -> Demand {
    let Some(value) = value else { return Demand::to_alter(tree, id) };
    Demand::to(Purpose::Add, checkpoint_size::of_name(name, value) + tree.growth_from_changing(id))
}

impl Edit<'_> {
    /// Gives an inode's access list, if it has one, the permissions of a new mode.
    pub(super) fn fit_acl(&mut self, id: InodeId, mode: u32) {
        let list = self.tree.inode(id).ok().and_then(|inode| Acl::parse(inode.xattr(acl::ACCESS)?));
        if let Some(mut list) = list.filter(|list| list.permissions() != mode & 0o777) {
            list.set_permissions(mode);
            self.apply(Change::SetXattr { id, name: acl::ACCESS, value: list.beyond_the_mode() });
        }
    }
}

impl Volume {
    /// Sets the access list, and the mode with it, from which `cleared_bits` go.
    pub(crate) fn set_acl(&self, id: InodeId, value: &[u8], cleared_bits: u32) -> Result<()> {
        let list = Acl::parse(value).ok_or(Error::Invalid)?;
        let demand = |tree: &Tree| demand_to_set(tree, id, acl::ACCESS, list.beyond_the_mode());
        self.core.edit(demand, |edit| {
            edit.tree.check_changeable(id)?;
            let inode = edit.tree.inode(id)?;
            let (stat, value) = (inode.stat, list.beyond_the_mode());
            if inode.xattr(acl::ACCESS) != value {
                edit.apply(Change::SetXattr { id, name: acl::ACCESS, value });
            }
            let mode = stat.mode & !(0o777 | cleared_bits & 0o7777) | list.permissions();
            edit.apply(Change::SetStat { id, stat: Stat { mode, changed: edit.now(), ..stat } });
            Ok(())
        })
    }

    pub(crate) fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.core.tree.read().seen(id)?.xattr(name).map(Vec::from).ok_or(Error::NoAttribute)
    }

    pub(crate) fn xattrs(&self, id: InodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let tree = self.core.tree.read();
        Ok(tree.seen(id)?.xattrs().map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub(crate) fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        check_name(name)?;
        let demand = |tree: &Tree| demand_to_set(tree, id, name, Some(value));
        self.core.edit(demand, |edit| {
            edit.tree.check_changeable(id)?;
            let inode = edit.tree.inode(id)?;
            match (mode, inode.xattr(name)) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoAttribute),
                _ => {}
            }
            let all = inode.xattrs().filter(|(other, _)| *other != name).chain([(name, value)]);
            let (names, values) =
                all.fold((0, 0), |(n, v), (name, value)| (n + name.len() + 1, v + value.len()));
            if names.max(value.len()) > LINUX_LIMIT_BYTES || names + values > TOTAL_LIMIT_BYTES {
                return Err(Error::NoSpace);
            }
            edit.apply(Change::SetXattr { id, name, value: Some(value) });
            edit.touch(id, false);
            Ok(())
        })
    }

    pub(crate) fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let demand = |tree: &Tree| demand_to_set(tree, id, name, None);
        self.core.edit(demand, |edit| {
            edit.tree.check_changeable(id)?;
            match edit.tree.inode(id)?.xattr(name) {
                Some(_) => edit.apply(Change::SetXattr { id, name, value: None }),
                None if is_acl(name) => {}
                None => return Err(Error::NoAttribute),
            }
            edit.touch(id, false);
            Ok(())
        })
    }
}
