//! The journal that is being written: creates its mirrors, and appends frames to all of them.
//!
//! A frame counts only once every mirror has synced it. After any failure the journal is finished,
//! because a file whose sync has failed proves nothing by succeeding later. The writer lies under
//! the commit lock.

use std::io::ErrorKind;
use std::sync::Weak;

use crate::cluster::Cluster;
use crate::config::journal::{MAX_FRAMES_IN_BUCKETS, MAX_ZERO_FILL_BYTES};
use crate::error::Result;
use crate::format::journal::JournalName;
use crate::format::label::random_bytes;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::{Buffer, Bytes, PAGE_BYTES};
use crate::node::member::OpenMirror;

/// One node's copy of the journal.
struct Mirror {
    node: NodeId,
    /// The node's session when the file was created.
    session: u64,
    /// The node owns the file, and closes it when it leaves.
    file: Weak<OpenMirror>,
}

/// An open journal.
pub(super) struct JournalWriter {
    name: JournalName,
    mirrors: Vec<Mirror>,
    /// The length of the frames so far.
    len: usize,
    /// `len` with every bit inverted. If a flipped bit made `len` too low, a frame would overwrite
    /// others.
    inverted_len: usize,
    /// The length of the entries, without the frames around them.
    entries_len: usize,
    /// How far the files have been written, with frames or with zeros.
    allocated_len: usize,
    frames_left: usize,
}

impl JournalWriter {
    /// Creates an empty journal with a mirror on each of `nodes`. Returns `None` if one of them
    /// failed. That node is then set aside, so the caller can try again with others.
    pub fn create(cluster: &Cluster, rank: Rank, nodes: Nodes) -> Result<Option<Self>> {
        let members = cluster.members();
        let name = JournalName { rank, nonce: random_bytes(), mirrors: nodes };
        let sessions: Vec<_> = nodes.iter().map(|id| members.node(id).session()).collect();
        let first = Bytes::from(Buffer::copy_of(&cluster.encryption().frame(&name, 0, &[])));
        let files = cluster.io().write_each(nodes, |id| {
            let (first, workers) = (first.clone(), members.node(id).workers.clone());
            move |backend: &dyn NodeBackend| {
                Ok(workers.defer_close(backend.create_journal(rank, &first)?))
            }
        })?;
        if files.len() < nodes.len() || nodes.is_empty() {
            return Ok(None);
        }
        let has_buckets = !(nodes & members.buckets()).is_empty();
        let mirror = |((node, file), session)| Mirror {
            node,
            session,
            file: members.node(node).keep_mirror(file),
        };
        Ok(Some(Self {
            name,
            mirrors: files.into_iter().zip(sessions).map(mirror).collect(),
            len: first.len(),
            inverted_len: !first.len(),
            entries_len: 0,
            allocated_len: first.len(),
            frames_left: if has_buckets { MAX_FRAMES_IN_BUCKETS } else { usize::MAX },
        }))
    }

    pub fn name(&self) -> JournalName {
        self.name
    }

    /// The length of the frames so far.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The length of each mirror's file, with the zeros that follow the frames.
    pub fn allocated_len(&self) -> usize {
        self.allocated_len
    }

    /// The length of the entries so far, without the frames around them.
    pub fn entries_len(&self) -> usize {
        self.entries_len
    }

    /// Whether every mirror is still in place, and a new journal would get no more of them.
    pub fn has_all_mirrors(&self, cluster: &Cluster) -> bool {
        let (members, roster) = (cluster.members(), cluster.members().roster());
        self.mirrors.iter().all(|mirror| members.node(mirror.node).session() == mirror.session)
            && self.mirrors.len()
                >= (members.online() & roster.members).len().min(roster.parity() + 1)
    }

    /// Whether a mirror lies in a bucket that has met its quota.
    pub fn is_at_quota(&self, cluster: &Cluster) -> bool {
        let buckets = self.name.mirrors & cluster.members().buckets();
        buckets.iter().any(|id| cluster.members().node(id).ask_ballast(|it| it.is_at_quota()))
    }

    /// Durably appends a frame with `entries`, and gives the journal back. Returns `None` if the
    /// journal would outgrow `limit_bytes`, or a mirror has failed.
    pub fn append(mut self, cluster: &Cluster, entries: &[u8], limit_bytes: usize) -> Option<Self> {
        if entries.len() > limit_bytes || !self.has_all_mirrors(cluster) {
            return None;
        }
        assert_eq!(self.len, !self.inverted_len, "a frame is to be written in the wrong place");
        let (offset, frame) = (self.len, cluster.encryption().frame(&self.name, self.len, entries));
        self.frames_left = self.frames_left.checked_sub(1)?;
        self.len += frame.len();
        self.inverted_len -= frame.len();
        self.entries_len += entries.len();
        if self.len > limit_bytes {
            return None;
        }
        let mut end = self.len;
        if end > self.allocated_len {
            // Overwriting zeros changes no file size, which makes the next syncs much cheaper.
            end += offset.min(MAX_ZERO_FILL_BYTES);
            end = end.min(limit_bytes / PAGE_BYTES * PAGE_BYTES);
            self.allocated_len = end;
        }
        let frame = Bytes::from(Buffer::padded(&frame, end - offset));
        let mut mirrors = self.mirrors.iter();
        let written = cluster.io().write_to(self.name.mirrors, |_| {
            let file = mirrors.next().expect("each node has a mirror").file.clone();
            let frame = frame.clone();
            move |_: &dyn NodeBackend| {
                file.upgrade().ok_or(ErrorKind::NotConnected)?.append(&frame, offset as u64)
            }
        });
        (written.ok()? == self.name.mirrors).then_some(self)
    }
}
