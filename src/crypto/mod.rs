//! Encryption, and the keys that it takes. Nothing here does I/O or takes a lock.
//!
//! The *volume key* is random, and is stored in the superblock, wrapped under each of the user's
//! passphrases. It authenticates the superblock, the superblock authenticates the metadata and the
//! journal, and those hold the salt of each data pack's key.
//!
//! | File | Has |
//! |---|---|
//! | `passphrase` | Wrapping and unwrapping the volume key |
//! | `keys` | The volume key, and the keys that are derived from it |
//! | `blocks` | Encrypting a data pack in blocks, and the tags of parity shards |
//! | `runs` | Encrypting the blocks of the metadata's runs |
//! | `bit_flip` | Decrypting an entry in which one bit has flipped |
//!
//! [`Encryption`], in this file, lets the journal treat encrypted and unencrypted volumes alike.
//!
//! # Invariants
//!
//! Everything is encrypted with AES-256-GCM, under a key that HKDF derives from the volume key and
//! a fresh random salt. No counter is kept, so no crash, rollback or copy of the nodes can repeat a
//! key and a nonce.

mod bit_flip;
mod blocks;
mod keys;
mod passphrase;
mod runs;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use blocks::{PackKey, TagVerifier};
pub(crate) use keys::VolumeKey;
pub(crate) use passphrase::{NewKey, Passphrase};
pub(crate) use runs::{PieceKey, RunKey};

use crate::format::encryption::{FRAME_TAG_BYTES, SaltOrHash};
use crate::format::journal::JournalName;

/// What the caller that opens a volume has for a key.
#[derive(Clone, Copy)]
pub(crate) enum KeyInput<'a> {
    /// No passphrase was given. An encrypted volume does not open.
    None,
    /// No passphrase was given, and the caller can do without the user's files if the volume is
    /// encrypted.
    Withheld,
    Given(&'a Passphrase),
}

/// Whether an open volume is encrypted, and whether its key is at hand.
pub(crate) enum Encryption {
    Off,
    /// The volume is encrypted, and was opened without the key. Only its nodes and packs are known.
    Locked,
    Unlocked(VolumeKey),
}

impl Encryption {
    pub fn key(&self) -> Option<&VolumeKey> {
        match self {
            Self::Unlocked(key) => Some(key),
            Self::Off | Self::Locked => None,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Self::Off)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked)
    }

    /// Gives the stored form of an entry's payload, which is encrypted if the key is at hand.
    pub fn encrypt_entry<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        match self.key().filter(|_| !bytes.is_empty()) {
            Some(key) => key.encrypt_entry(bytes).into(),
            None => bytes.into(),
        }
    }

    /// Gives an entry's payload from its stored form. Returns `None` if that has been altered, or
    /// if the key is missing.
    pub fn decrypt_entry<'a>(&self, stored: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Off => Some(stored.into()),
            Self::Locked => None,
            Self::Unlocked(key) => key.decrypt_entry(stored).map(Cow::Owned),
        }
    }

    /// The hash of a metadata pack's bytes, which the superblock keeps to authenticate them.
    /// Without the key there is none.
    pub fn metadata_hash(&self, metadata: &[u8]) -> Option<SaltOrHash> {
        self.key().map(|_| keys::hash(metadata))
    }

    /// Builds a journal frame. With the key, a tag authenticates its entries and its place in this
    /// journal.
    pub fn frame(&self, name: &JournalName, offset: usize, entries: &[u8]) -> Vec<u8> {
        match self.key() {
            Some(key) => {
                name.frame(offset, &[entries, &key.frame_tag(name, offset, entries)].concat())
            }
            None => name.frame(offset, entries),
        }
    }

    /// How much of a frame's payload is entries. Returns `None` if the key shows that the frame has
    /// been altered.
    pub fn entries_len(&self, name: &JournalName, offset: usize, payload: &[u8]) -> Option<usize> {
        if !self.is_encrypted() {
            return Some(payload.len());
        }
        let (entries, tag) = payload.split_last_chunk::<FRAME_TAG_BYTES>()?;
        let is_authentic = |key: &VolumeKey| key.is_frame_tag(name, offset, entries, tag);
        self.key().is_none_or(is_authentic).then_some(entries.len())
    }
}
