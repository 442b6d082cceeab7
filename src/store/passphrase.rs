//! Wraps the volume's key under another passphrase.

use std::io::ErrorKind;

use super::Store;
use crate::crypto::{Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::encryption::WrappedKey;
use crate::format::label::VolumeId;
use crate::format::nodes::Nodes;
use crate::memory::MIB;
use crate::node::backend::NodeBackend;

/// What Argon2 takes for one passphrase.
const STRETCHING_BYTES: usize = 64 * MIB;

pub(super) fn wrap(
    passphrase: &Passphrase,
    volume: VolumeId,
    keys: &VolumeKey,
) -> Result<WrappedKey> {
    passphrase.wrap(volume, keys).ok_or(Error::Short(ErrorKind::OutOfMemory.into()))
}

impl Store {
    /// Says which nodes may still hold the key under the old one.
    pub fn set_passphrase(&self, old: &Passphrase, new: &Passphrase) -> Result<Nodes> {
        let (volume, wrapped) = (self.members.volume(), self.journal.pause().contents().key);
        let stretching = self.memory().lease_for_heap(STRETCHING_BYTES)?;
        let keys =
            old.unwrap(volume, &wrapped.ok_or(Error::NotEncrypted)?).ok_or(Error::WrongKey)?;
        let wrapped = wrap(new, volume, &keys)?;
        drop(stretching);
        self.journal.check_writable()?;
        let written = self.journal.update_superblock(|root| root.key = Some(wrapped));
        written.map_err(|cause| Error::PassphraseInDoubt { cause: cause.to_string() })?;
        let _no_other_root = self.journal.pause();
        let ask = |_| |vault: &dyn NodeBackend| vault.has_older_superblocks();
        let answers = self.members.run_each(self.members.online(), ask).into_iter();
        let clean = answers.filter(|(_, answer)| matches!(answer, Ok(false))).map(|(id, _)| id);
        Ok(self.members.all() - clean.collect())
    }
}
