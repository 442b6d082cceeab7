//! Extended attributes.

use super::Volume;
use crate::error::{Error, Result};
use crate::tree::{Change, InodeId, NAME_MAX};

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

/// Refuses `system.` names among others: an access control list that was stored and not
/// enforced would mislead.
fn check_name(name: &[u8]) -> Result<()> {
    let spaces = [&b"user."[..], b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        None => Err(Error::Unsupported),
        Some([]) => Err(Error::Invalid),
        Some(_) if name.len() > NAME_MAX => Err(Error::NameTooLong),
        Some(_) => Ok(()),
    }
}

impl Volume {
    pub(crate) fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.core.tree.read().inode(id)?.xattr(name).map(Vec::from).ok_or(Error::NoAttribute)
    }

    pub(crate) fn xattrs(&self, id: InodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let tree = self.core.tree.read();
        Ok(tree.inode(id)?.xattrs().map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub(crate) fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        check_name(name)?;
        self.core.edit(Some(value.len()), |edit| {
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
        self.core.edit(None, |edit| {
            edit.tree.inode(id)?.xattr(name).ok_or(Error::NoAttribute)?;
            edit.apply(Change::SetXattr { id, name, value: None });
            edit.touch(id, false);
            Ok(())
        })
    }
}
