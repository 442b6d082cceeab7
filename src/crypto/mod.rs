//! Encryption, and the keys that it takes. No I/O.
//!
//! Everything is AES-256-GCM, under a key that HKDF derives from the volume's key and a fresh random
//! salt. So no counter is kept that a crash, a rollback or a copy of the nodes could repeat.

mod blocks;
mod keys;
mod mending;
mod passphrase;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use blocks::{Checker, PackKey};
pub(crate) use keys::Keys;
pub(crate) use passphrase::Passphrase;

use crate::format::journal::JournalName;
use crate::format::secrets::{FRAME_TAG_BYTES, Voucher};

/// What the opener of a volume brings.
#[derive(Clone, Copy)]
pub(crate) enum Key<'a> {
    None,
    /// None, and it will do without the files if the volume is encrypted.
    Withheld,
    Given(&'a Passphrase),
}

/// How an open volume keeps its secrets.
pub(crate) enum Secrecy {
    Plain,
    /// Encrypted, and opened without the key: only its nodes and packs are known.
    Locked,
    Unlocked(Keys),
}

impl Secrecy {
    pub fn keys(&self) -> Option<&Keys> {
        match self {
            Self::Unlocked(keys) => Some(keys),
            Self::Plain | Self::Locked => None,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Self::Plain)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked)
    }

    /// An entry's bytes as they are stored.
    pub fn conceal<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        match self.keys().filter(|_| !bytes.is_empty()) {
            Some(keys) => keys.conceal_entry(bytes).into(),
            None => bytes.into(),
        }
    }

    /// None if they have been altered, or the key is lacking.
    pub fn reveal<'a>(&self, stored: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Plain => Some(stored.into()),
            Self::Locked => None,
            Self::Unlocked(keys) => keys.reveal_entry(stored).map(Cow::Owned),
        }
    }

    /// What the root, which is authenticated, keeps of a metadata pack's bytes.
    pub fn voucher_for(&self, metadata: &[u8]) -> Option<Voucher> {
        self.keys().map(|_| keys::hash(metadata))
    }

    /// A frame that vouches for its entries, and for its place in this journal.
    pub fn frame(&self, name: &JournalName, offset: usize, entries: &[u8]) -> Vec<u8> {
        match self.keys() {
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
        let is_authentic = |keys: &Keys| keys.is_frame_tag(name, offset, entries, tag);
        self.keys().is_none_or(is_authentic).then_some(entries.len())
    }
}
