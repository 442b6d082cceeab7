//! Wraps the volume's key under another passphrase. The key itself stays the same, so only the
//! superblock changes.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::config::store::PASSPHRASE_LEASE_BYTES;
use crate::crypto::{Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::encryption::WrappedKey;
use crate::format::key_slots::KeySlots;
use crate::format::label::VolumeId;
use crate::format::nodes::Nodes;
use crate::journal::{GroupCommit, Journal};
use crate::node::backend::NodeBackend;
use crate::pack::PackStore;

/// Wraps `key` under `passphrase`. Fails only if there is no memory for that.
pub(super) fn wrap_key(
    passphrase: &Passphrase,
    volume: VolumeId,
    key: &VolumeKey,
) -> Result<WrappedKey> {
    passphrase.wrap(volume, key).ok_or(Error::Short(ErrorKind::OutOfMemory.into()))
}

/// Changes the passphrase of an open volume.
pub(crate) struct PassphraseChanger {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    commits: Arc<GroupCommit>,
}

impl PassphraseChanger {
    pub(super) fn new(cluster: &Arc<Cluster>, packs: &Arc<PackStore>, journal: &Journal) -> Self {
        Self { cluster: cluster.clone(), packs: packs.clone(), commits: journal.commits().clone() }
    }

    /// Replaces the `old` passphrase. Returns the nodes that may still hold the key under it.
    pub fn set_passphrase(&self, old: &Passphrase, new: &Passphrase) -> Result<Nodes> {
        let (members, commits) = (self.cluster.members(), &self.commits);
        let (volume, wrapped) = (members.volume(), commits.lock().contents().keys);
        let wrapped = wrapped.and_then(|keys| keys.iter().next().map(|slot| slot.key.clone()));
        let lease = self.packs.memory().working().lease_for_heap(PASSPHRASE_LEASE_BYTES)?;
        let key =
            old.unwrap(volume, &wrapped.ok_or(Error::NotEncrypted)?).ok_or(Error::WrongKey)?;
        let wrapped = wrap_key(new, volume, &key)?;
        drop(lease);
        commits.ensure_writable()?;
        let keys = KeySlots::new(wrapped, None);
        let written = commits.update_superblock(|contents| contents.keys = Some(keys));
        written.map_err(|cause| Error::PassphraseInDoubt { cause: cause.to_string() })?;
        // No other superblock may be written while the nodes are asked for older ones.
        let _commit_lock = commits.lock();
        let ask = |_| |backend: &dyn NodeBackend| backend.has_older_superblocks();
        let answers = self.cluster.io().run_each(members.online(), ask).into_iter();
        let clean = answers.filter(|(_, answer)| matches!(answer, Ok(false))).map(|(id, _)| id);
        Ok(members.all() - clean.collect())
    }
}
