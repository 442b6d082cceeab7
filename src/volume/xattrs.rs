//! Extended attributes, and the access control lists among them.

use super::Volume;
use super::admission::{Demand, Purpose};
use crate::config::meta::MAX_XATTR_TOTAL_BYTES;
use crate::error::{Error, Result};
use crate::meta::acl::{self, Acl};
use crate::meta::{
    Change, InodeId, MetadataReader, NAME_MAX, Stat, WriteTransaction, checkpoint_size,
};

/// Linux's limit for one value, and for the list of an inode's attribute names.
pub(crate) const LINUX_XATTR_LIMIT_BYTES: usize = 64 << 10;

/// Whether `setxattr` may create an attribute, replace one, or do either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Set,
    Create,
    Replace,
}

fn is_acl(name: &[u8]) -> bool {
    [acl::ACCESS, acl::DEFAULT].contains(&name)
}

/// Of the `system.` names, only those of the POSIX lists are allowed. Another kind of access list
/// would be stored and not enforced, which would mislead.
pub(super) fn check_name(name: &[u8]) -> Result<()> {
    let namespaces = [&b"user."[..], b"trusted.", b"security."];
    match namespaces.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        None if is_acl(name) => Ok(()),
        None => Err(Error::Unsupported),
        Some([]) => Err(Error::Invalid),
        Some(_) if name.len() > NAME_MAX => Err(Error::NameTooLong),
        Some(_) => Ok(()),
    }
}

/// The demand of setting an attribute, or of removing it if there is no value.
fn xattr_demand(
    meta: &MetadataReader,
    id: InodeId,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<Demand> {
    let inode_bytes = meta.growth().changing(id)?;
    Ok(match value {
        Some(value) => {
            Demand::new(Purpose::Add, checkpoint_size::of_xattr(name, value) + inode_bytes)
        }
        None => Demand::new(Purpose::Alter, inode_bytes),
    })
}

/// Gives an inode's access list, if it has one, the permissions of a new mode.
pub(super) fn update_acl_for_mode(
    txn: &mut WriteTransaction,
    id: InodeId,
    mode: u32,
) -> Result<()> {
    let list = txn.xattr(id, acl::ACCESS)?.and_then(|value| Acl::parse(&value));
    let Some(mut list) = list.filter(|list| list.permissions() != mode & 0o777) else {
        return Ok(());
    };
    list.set_permissions(mode);
    txn.apply(Change::SetXattr { id, name: acl::ACCESS, value: list.stored_value() })
}

impl Volume {
    /// Sets an inode's access list, and the mode that goes with it. `cleared_bits` are cleared in
    /// that mode.
    pub(crate) fn set_acl(&self, id: InodeId, value: &[u8], cleared_bits: u32) -> Result<()> {
        let list = Acl::parse(value).ok_or(Error::Invalid)?;
        let (name, value) = (acl::ACCESS, list.stored_value());
        let demand = |meta: &MetadataReader| xattr_demand(meta, id, name, value);
        self.admission.transact(demand, |txn| {
            let stat = txn.changeable_inode(id)?.stat;
            if txn.xattr(id, name)?.as_deref() != value {
                txn.apply(Change::SetXattr { id, name, value })?;
            }
            let mode = stat.mode & !(0o777 | cleared_bits & 0o7777) | list.permissions();
            txn.apply(Change::SetStat { id, stat: Stat { mode, changed: txn.now(), ..stat } })
        })
    }

    /// The value of an extended attribute.
    pub(crate) fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.metadata().read().xattr(id, name)?.ok_or(Error::NoAttribute)
    }

    /// The names and values of all extended attributes of an inode.
    pub(crate) fn xattrs(&self, id: InodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.metadata().read().xattrs(id)
    }

    pub(crate) fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        check_name(name)?;
        let demand = |meta: &MetadataReader| xattr_demand(meta, id, name, Some(value));
        self.admission.transact(demand, |txn| {
            txn.changeable_inode(id)?;
            let (list_len, values_len) = txn.xattr_totals(id)?;
            let (list_len, values_len) = match (mode, txn.xattr_len(id, name)?) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoAttribute),
                (_, Some(old_len)) => (list_len, values_len.saturating_sub(old_len) + value.len()),
                (_, None) => (list_len + name.len() + 1, values_len + value.len()),
            };
            if list_len.max(value.len()) > LINUX_XATTR_LIMIT_BYTES
                || list_len + values_len > MAX_XATTR_TOTAL_BYTES
            {
                return Err(Error::NoSpace);
            }
            txn.apply(Change::SetXattr { id, name, value: Some(value) })?;
            txn.mark_changed(id)
        })
    }

    /// Removing an access control list that does not exist is no error.
    pub(crate) fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let demand = |meta: &MetadataReader| xattr_demand(meta, id, name, None);
        self.admission.transact(demand, |txn| {
            txn.changeable_inode(id)?;
            match txn.xattr_len(id, name)? {
                Some(_) => txn.apply(Change::SetXattr { id, name, value: None })?,
                None if is_acl(name) => {}
                None => return Err(Error::NoAttribute),
            }
            txn.mark_changed(id)
        })
    }
}
