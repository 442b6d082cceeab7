//! Reads a journal back from its mirrors. Each frame is taken from any mirror that has it intact.
//! [`crate::format::journal`] has the rules, and this file does the I/O. It takes no lock.

use std::io;

use crate::cluster::{Access, Cluster};
use crate::error::{Error, Result, separate_shortage};
use crate::format::journal::{JournalName, MAX_JOURNAL_BYTES, RecoveredJournal};
use crate::format::nodes::NodeId;
use crate::node::backend::SalvagedBytes;
use crate::node::io::errors::is_unanswered;

/// Reads the journal's frames.
///
/// If the journal looks damaged, a mirror that has not answered may have what the others lack. For
/// a writer that is an error, and no damage that a user could accept. A mirror that answered but
/// withheld a part is treated alike, except that the user may accept that loss.
pub(super) fn read_journal(cluster: &Cluster, name: JournalName) -> Result<RecoveredJournal> {
    let (mut unanswered, mut withheld) = (Vec::new(), Vec::new());
    let verify = |offset, payload: &[u8]| cluster.encryption().entries_len(&name, offset, payload);
    let mut recovered = name.recover(&verify, |id| {
        let mirror =
            read_mirror(cluster, name, id).map_err(|error| unanswered.push(error)).ok()??;
        if let Some((offset, error)) = mirror.withheld {
            withheld.push((offset, read_error(cluster, id, error)));
        }
        Some(mirror.bytes)
    });
    // A withheld part does not matter if other mirrors had its frames.
    withheld.retain(|(offset, _)| recovered.is_damaged || *offset >= recovered.frames.len());
    recovered.is_damaged |= !withheld.is_empty();
    let access = cluster.settings().access;
    let unanswered = unanswered.into_iter().map(|error| (error, access.writes()));
    let withheld = withheld.into_iter().map(|(_, error)| (error, access == Access::Write));
    for (error, is_fatal) in unanswered.chain(withheld) {
        match error {
            Error::Short(_) => return Err(error),
            _ if !recovered.is_damaged => {}
            _ if is_fatal => return Err(error),
            _ => log::warn!("warning: {error}"),
        }
    }
    Ok(recovered)
}

/// Whether any mirror has a frame that `frames` lack. Without the key, either could be forged.
pub(super) fn mirrors_disagree(
    cluster: &Cluster,
    name: JournalName,
    frames: &[u8],
) -> Result<bool> {
    let accept_all = |_, payload: &[u8]| Some(payload.len());
    for id in name.mirrors.iter() {
        let mirror = read_mirror(cluster, name, id)?;
        if mirror.is_some_and(|mirror| name.contradicts(&mirror.bytes, frames, &accept_all)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads one node's mirror. Returns `None` if the node is not readable, and fails if it does not
/// answer. A file that is missing or cannot be read counts as empty.
fn read_mirror(cluster: &Cluster, name: JournalName, id: NodeId) -> Result<Option<SalvagedBytes>> {
    let members = cluster.members();
    if !members.is_readable(id) {
        return Ok(None);
    }
    let read = members.node(id).run(move |it| it.read_journal(name.rank, MAX_JOURNAL_BYTES));
    match separate_shortage(read.wait()).map_err(Error::Short)? {
        Err(error) if is_unanswered(&error) => Err(read_error(cluster, id, error)),
        read => Ok(Some(read.unwrap_or_default())),
    }
}

fn read_error(cluster: &Cluster, id: NodeId, error: io::Error) -> Error {
    Error::io("read the journal in", cluster.members().layout().locations[id.get()].path())(error)
}
