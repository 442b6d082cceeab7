//! A user's passphrase, and wrapping the volume key under it. A passphrase is *stretched* into a
//! key with Argon2id.

use std::fmt;
use std::io::{self, ErrorKind};

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use zeroize::Zeroizing;

use super::keys::{VolumeKey, decrypt_once, encrypt_once};
use crate::config::crypto::{
    ARGON2_LANES, ARGON2_MEMORY_KIB, ARGON2_PASSES, MAX_PASSPHRASE_BYTES, WIPED_STACK_BYTES,
};
use crate::format::codec;
use crate::format::encryption::{Argon2Cost, MAX_ARGON2_MEMORY_KIB, WrappedKey};
use crate::format::key_slots::KeyOrigin;
use crate::format::label::VolumeId;
use crate::runtime::secret_bytes;

const ARGON2_COST: Argon2Cost =
    Argon2Cost { memory_kib: ARGON2_MEMORY_KIB, passes: ARGON2_PASSES, lanes: ARGON2_LANES };

// A superblock whose key asks for more memory counts as damaged.
const _: () = assert!(ARGON2_MEMORY_KIB <= MAX_ARGON2_MEMORY_KIB);

/// A user's passphrase. It is wiped when it is dropped, and never shown.
#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Passphrase(Zeroizing<Vec<u8>>);

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Passphrase")
    }
}

/// The derived code would grow a `Vec`, which leaves a copy of the passphrase behind each time.
impl<'de> Deserialize<'de> for Passphrase {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(BytesVisitor)
    }
}

struct BytesVisitor;

impl<'de> Visitor<'de> for BytesVisitor {
    type Value = Passphrase;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "up to {} bytes", Passphrase::LONGEST_BYTES)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<Passphrase, A::Error> {
        let mut text = Zeroizing::new(Vec::with_capacity(Passphrase::LONGEST_BYTES));
        while let Some(byte) = bytes.next_element()? {
            if text.len() == Passphrase::LONGEST_BYTES {
                return Err(serde::de::Error::invalid_length(text.len() + 1, &self));
            }
            text.push(byte);
        }
        Ok(Passphrase(text))
    }
}

impl Passphrase {
    pub const LONGEST_BYTES: usize = MAX_PASSPHRASE_BYTES;

    /// Takes a passphrase from `text`, without what an editor may add: a byte order mark, and line
    /// breaks at the end. Returns `None` if nothing is left.
    pub fn new(text: &[u8]) -> Option<Self> {
        let mut text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        while let [rest @ .., b'\n' | b'\r'] = text {
            text = rest;
        }
        (!text.is_empty()).then(|| Self(Zeroizing::new(text.into())))
    }

    /// Derives a key from the passphrase, and then wipes the stack. The hash function leaves a copy
    /// of the passphrase there, which would outlast the thread.
    fn stretch(&self, params: Params, salt: &[u8; 16]) -> io::Result<LessSafeKey> {
        let key = self.hash(params, salt);
        zeroize::zeroize_stack::<WIPED_STACK_BYTES>();
        // All lengths are valid, so only the allocation can have failed.
        key.ok_or(ErrorKind::OutOfMemory.into())
    }

    #[inline(never)]
    fn hash(&self, params: Params, salt: &[u8]) -> Option<LessSafeKey> {
        let mut key = Zeroizing::new([0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(&self.0, salt, &mut *key).ok()?;
        UnboundKey::new(&AES_256_GCM, &*key).ok().map(LessSafeKey::new)
    }

    /// Encrypts the volume key under this passphrase. Fails if there is no memory for stretching
    /// it.
    pub fn wrap(&self, volume: VolumeId, volume_key: &VolumeKey) -> io::Result<WrappedKey> {
        let salt = secret_bytes();
        let cipher = self.stretch(params(ARGON2_COST).expect("our own cost is valid"), &salt)?;
        let ciphertext = encrypt_once(&cipher, &codec::encode(&volume), &*volume_key.0);
        Ok(WrappedKey { cost: ARGON2_COST, salt, ciphertext })
    }

    /// Decrypts the volume key. Returns `None` if it was wrapped under another passphrase, or for
    /// another volume. A lack of memory is an error, since it says nothing about the passphrase.
    pub fn unwrap(&self, volume: VolumeId, wrapped: &WrappedKey) -> io::Result<Option<VolumeKey>> {
        let Some(params) = params(wrapped.cost) else { return Ok(None) };
        let cipher = self.stretch(params, &wrapped.salt)?;
        let key = decrypt_once(&cipher, &codec::encode(&volume), &wrapped.ciphertext);
        let key = key.map(Zeroizing::new);
        Ok(key.and_then(|key| Some(VolumeKey(Zeroizing::new(key[..].try_into().ok()?)))))
    }
}

/// Returns `None` for a cost that Argon2 does not allow.
fn params(cost: Argon2Cost) -> Option<Params> {
    Params::new(cost.memory_kib, cost.passes, cost.lanes, None).ok()
}

/// A passphrase that is about to get a key slot, with what that slot is to say of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NewKey {
    pub passphrase: Passphrase,
    pub origin: KeyOrigin,
}

#[cfg(test)]
impl NewKey {
    /// A passphrase that was typed at a fixed time.
    pub fn typed(passphrase: &Passphrase) -> Self {
        let kind = crate::format::key_slots::KeyKind::Passphrase;
        Self { passphrase: passphrase.clone(), origin: KeyOrigin { kind, created_at: 1 } }
    }
}
