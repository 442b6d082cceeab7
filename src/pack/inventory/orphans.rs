//! The files that a node has and the table does not assign to it. A node transfer copies those that
//! may still be needed, since no repair could rebuild them.

use std::io;

use crate::config::pack::MAX_ORPHAN_FILE_BYTES;
use crate::error::is_shortage;
use crate::format::pack::PackName;
use crate::node::backend::NodeBackend;
use crate::node::io::errors::is_unanswered;
use crate::node::io::workers::JobContext;
use crate::node::names::pack_path;
use crate::node::storage::AccessPattern;
use crate::pack::transfer::is_file_gone;

/// A pack file that the table does not assign to its node.
#[derive(Clone, Copy)]
pub(crate) struct OrphanFile {
    pub(in crate::pack) name: PackName,
    pub len: u64,
}

/// The orphan files of one node.
#[derive(Default)]
pub(crate) struct OrphanList {
    pub files: Vec<OrphanFile>,
    /// The reasons why the list may be incomplete, as messages for the user.
    pub gaps: Vec<String>,
}

impl OrphanList {
    /// Finds the lengths of the files `names`, on a node's worker. Empty files are left out. It
    /// fails only if the node does not answer or this machine is short of something.
    pub(super) fn measure(
        backend: &dyn NodeBackend,
        context: &JobContext,
        names: &[PackName],
    ) -> io::Result<Self> {
        let mut list = Self::default();
        for &name in names {
            match backend.open_pack(name, AccessPattern::Scattered).and_then(|file| file.len()) {
                Ok(len @ 1..=MAX_ORPHAN_FILE_BYTES) => list.files.push(OrphanFile { name, len }),
                Ok(0) => {}
                Ok(_) => list.gaps.push(format!("{} is too long for a pack", pack_path(name))),
                Err(error) if is_unanswered(&error) || is_shortage(&error) => return Err(error),
                Err(error) => list.gaps.extend(describe_unreadable(name, &error)),
            }
            context.report_progress()?;
        }
        Ok(list)
    }
}

/// Returns the message for an orphan file that cannot be read, or `None` if there is no such file.
pub(in crate::pack) fn describe_unreadable(name: PackName, error: &io::Error) -> Option<String> {
    (!is_file_gone(error)).then(|| format!("{} cannot be read: {error}", pack_path(name)))
}
