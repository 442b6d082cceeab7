//! Encryption, and the keys that it takes. No I/O.
//!
//! Everything is AES-256-GCM, under a key that HKDF derives from the volume's key and a fresh random
//! salt. So no counter is kept that a crash, a rollback or a copy of the nodes could repeat.

mod bit_flip;
mod blocks;
mod keys;
mod passphrase;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use blocks::{PackKey, TagVerifier};
pub(crate) use keys::VolumeKey;
pub(crate) use passphrase::Passphrase;

use crate::format::encryption::{FRAME_TAG_BYTES, SaltOrHash};
use crate::format::journal::JournalName;

/// What the opener of a volume brings.
#[derive(Clone, Copy)]
pub(crate) enum KeyInput<'a> {
    None,
    /// None, and it will do without the files if the volume is encrypted.
    Withheld,
    Given(&'a Passphrase),
}

/// How an open volume keeps its secrets.
pub(crate) enum Encryption {
    Off,
    /// Encrypted, and opened without the key: only its nodes and packs are known.
    Locked,
    Unlocked(VolumeKey),
}

impl Encryption {
    pub fn key(&self) -> Option<&VolumeKey> {
        match self {
            Self::Unlocked(keys) => Some(keys),
            Self::Off | Self::Locked => None,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Self::Off)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked)
    }

    /// An entry's bytes as they are stored.
    pub fn encrypt_entry<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        match self.key().filter(|_| !bytes.is_empty()) {
            Some(keys) => keys.encrypt_entry(bytes).into(),
            None => bytes.into(),
        }
    }

    /// None if they have been altered, or the key is lacking.
    pub fn decrypt_entry<'a>(&self, stored: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Off => Some(stored.into()),
            Self::Locked => None,
            Self::Unlocked(keys) => keys.decrypt_entry(stored).map(Cow::Owned),
        }
    }

    /// What the root, which is authenticated, keeps of a metadata pack's bytes.
    pub fn metadata_hash(&self, metadata: &[u8]) -> Option<SaltOrHash> {
        self.key().map(|_| keys::hash(metadata))
    }

    /// A frame that vouches for its entries, and for its place in this journal.
    pub fn frame(&self, name: &JournalName, offset: usize, entries: &[u8]) -> Vec<u8> {
        match self.key() {
            Some(keys) => {
                name.frame(offset, &[entries, &keys.frame_tag(name, offset, entries)].concat())
            }
            None => name.frame(offset, entries),
        }
    }

    /// How much of a frame's payload is entries. None if it has been altered.
    pub fn entries_len(&self, name: &JournalName, offset: usize, payload: &[u8]) -> Option<usize> {
        if !self.is_encrypted() {
            return Some(payload.len());
        }
        let (entries, tag) = payload.split_last_chunk::<FRAME_TAG_BYTES>()?;
        let is_authentic = |keys: &VolumeKey| keys.is_frame_tag(name, offset, entries, tag);
        self.key().is_none_or(is_authentic).then_some(entries.len())
    }
}
