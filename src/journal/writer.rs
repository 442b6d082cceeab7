//! The journal that is being written, and reading one back from its mirrors.

use std::io::{self, ErrorKind};
use std::sync::Weak;

use crate::cluster::Cluster;
use crate::cluster::settings::Access;
use crate::error::{Error, Result, sift};
use crate::format::journal::{JournalName, MAX_JOURNAL_BYTES, RecoveredJournal};
use crate::format::label::random_bytes;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::node::backend::{NodeBackend, SalvagedBytes};
use crate::node::io::buffer::{Buffer, Bytes, PAGE_BYTES};
use crate::node::member::{OpenMirror, is_unanswered};

/// In a bucket each frame is an object, which a recovery has to fetch and a rotation to delete.
const MOST_FRAMES_IN_BUCKETS: usize = 256;

/// A mirror that has not answered may have what the others lack. Then that is a writer's error, and
/// no damage that a user could accept.
pub(super) fn read(members: &Cluster, name: JournalName) -> Result<RecoveredJournal> {
    let (mut failures, mut withheld) = (Vec::new(), Vec::new());
    let vet = |offset, payload: &[u8]| members.encryption().entries_len(&name, offset, payload);
    let mut recovered = name.recover(&vet, |id| {
        let copied = fetch(members, name, id).map_err(|error| failures.push(error)).ok()??;
        withheld
            .extend(copied.withheld.map(|(offset, error)| (offset, failure(members, id, error))));
        Some(copied.bytes)
    });
    withheld.retain(|(offset, _)| recovered.is_damaged || *offset >= recovered.frames.len());
    recovered.is_damaged |= !withheld.is_empty();
    let access = members.settings().access;
    let silent = failures.into_iter().map(|error| (error, access.writes()));
    for (error, is_fatal) in
        silent.chain(withheld.into_iter().map(|it| (it.1, access == Access::Write)))
    {
        match error {
            Error::Short(_) => return Err(error),
            _ if !recovered.is_damaged => {}
            _ if is_fatal => return Err(error),
            _ => log::warn!("warning: {error}"),
        }
    }
    Ok(recovered)
}

/// Whether any mirror has a frame that `frames` have not. Without the key, either could be forged.
pub(super) fn is_contested(members: &Cluster, name: JournalName, frames: &[u8]) -> Result<bool> {
    for id in name.mirrors.iter() {
        let whole = |_, payload: &[u8]| Some(payload.len());
        if fetch(members, name, id)?.is_some_and(|it| name.contradicts(&it.bytes, frames, &whole)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// None if the node cannot be reached.
fn fetch(members: &Cluster, name: JournalName, id: NodeId) -> Result<Option<SalvagedBytes>> {
    if !members.is_readable(id) {
        return Ok(None);
    }
    let read = members.node(id).run(move |vault| vault.read_journal(name.rank, MAX_JOURNAL_BYTES));
    match sift(read.wait()).map_err(Error::Short)? {
        Err(error) if is_unanswered(&error) => Err(failure(members, id, error)),
        read => Ok(Some(read.unwrap_or_default())),
    }
}

fn failure(members: &Cluster, id: NodeId, error: io::Error) -> Error {
    Error::io("read the journal in", members.layout().locations[id.get()].path())(error)
}

pub(super) struct JournalWriter {
    pub name: JournalName,
    pub len: usize,
    /// The same with every bit inverted. If `len` were too low, a frame would overwrite others.
    inverted_len: usize,
    /// Without the frames around them.
    pub entries_len: usize,
    /// How far the files have been written, with frames or with zeros.
    allocated: usize,
    frames_left: usize,
    /// Each with its node's session when it was made.
    mirrors: Vec<(NodeId, u64, Weak<OpenMirror>)>,
}

impl JournalWriter {
    /// None if a mirror failed. That node is then set aside, so the caller can try again.
    pub fn create(members: &Cluster, rank: Rank, mirrors: Nodes) -> Result<Option<Self>> {
        let name = JournalName { rank, nonce: random_bytes(), mirrors };
        let sessions: Vec<_> = mirrors.iter().map(|id| members.node(id).session()).collect();
        let first = Bytes::from(Buffer::copy_of(&members.encryption().frame(&name, 0, &[])));
        let files = members.write_each(mirrors, |id| {
            let (first, workers) = (first.clone(), members.node(id).workers.clone());
            move |vault: &dyn NodeBackend| {
                Ok(workers.defer_close(vault.create_journal(rank, &first)?))
            }
        })?;
        if files.len() < mirrors.len() || mirrors.is_empty() {
            return Ok(None);
        }
        let frames_left = if (mirrors & members.buckets()).is_empty() {
            usize::MAX
        } else {
            MOST_FRAMES_IN_BUCKETS
        };
        let mirror = |((id, file), session)| (id, session, members.node(id).keep_mirror(file));
        let mirrors = files.into_iter().zip(sessions).map(mirror).collect();
        Ok(Some(Self {
            name,
            len: first.len(),
            inverted_len: !first.len(),
            entries_len: 0,
            allocated: first.len(),
            frames_left,
            mirrors,
        }))
    }

    /// Whether every mirror is still in place, and no more are to be had.
    pub fn is_whole(&self, members: &Cluster) -> bool {
        let roster = members.roster();
        self.mirrors.iter().all(|(id, session, _)| members.node(*id).session() == *session)
            && self.mirrors.len()
                >= (members.online() & roster.members).len().min(roster.parity() + 1)
    }

    /// Durably adds a frame. None if it does not fit or a mirror failed: the journal is then
    /// finished, because a file whose sync has failed proves nothing by succeeding later.
    pub fn append(mut self, members: &Cluster, entries: &[u8], limit_bytes: usize) -> Option<Self> {
        if entries.len() > limit_bytes || !self.is_whole(members) {
            return None;
        }
        assert_eq!(self.len, !self.inverted_len, "a frame is to be written in the wrong place");
        let (offset, frame) = (self.len, members.encryption().frame(&self.name, self.len, entries));
        self.frames_left = self.frames_left.checked_sub(1)?;
        self.len += frame.len();
        self.inverted_len -= frame.len();
        self.entries_len += entries.len();
        if self.len > limit_bytes {
            return None;
        }
        let mut end = self.len;
        if end > self.allocated {
            // Overwriting zeros changes no file size, which makes the next syncs much cheaper.
            end = (end + offset.min(1 << 20)).min(limit_bytes / PAGE_BYTES * PAGE_BYTES);
            self.allocated = end;
        }
        let frame = Bytes::from(Buffer::padded(&frame, end - offset));
        let mut mirrors = self.mirrors.iter();
        let written = members.write_to(self.name.mirrors, |_| {
            let (file, frame) = (mirrors.next().expect("one each").2.clone(), frame.clone());
            move |_: &dyn NodeBackend| {
                file.upgrade().ok_or(ErrorKind::NotConnected)?.append(&frame, offset as u64)
            }
        });
        (written.ok()? == self.name.mirrors).then_some(self)
    }
}
