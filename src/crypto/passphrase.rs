//! A user's passphrase, and the volume's key wrapped under it.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use zeroize::Zeroizing;

use super::keys::{VolumeKey, decrypt_once, encrypt_once};
use crate::format::codec;
use crate::format::encryption::{Argon2Cost, WrappedKey};
use crate::format::label::VolumeId;
use crate::runtime::secret_bytes;

/// RFC 9106's choice where memory is short. The simulator opens a volume many times a second.
const COST: Argon2Cost = match cfg!(test) {
    false => Argon2Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 },
    true => Argon2Cost { memory_kib: 8, passes: 1, lanes: 1 },
};

/// More than Argon2's calls take of the stack, also without optimisation.
const WIPED_STACK_BYTES: usize = 128 << 10;

/// Wiped when it is dropped, and never shown.
#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Passphrase(Zeroizing<Vec<u8>>);

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Passphrase")
    }
}

/// A `Vec` that read itself would leave a copy behind each time that it grew.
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
    pub const LONGEST_BYTES: usize = 64 << 10;

    /// Without what an editor may add: a byte order mark, and line ends at the end. None if nothing
    /// is left.
    pub fn new(text: &[u8]) -> Option<Self> {
        let mut text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        while let [rest @ .., b'\n' | b'\r'] = text {
            text = rest;
        }
        (!text.is_empty()).then(|| Self(Zeroizing::new(text.into())))
    }

    /// The hash function leaves a copy of the passphrase on the stack, which outlasts the thread.
    fn stretch(&self, cost: Argon2Cost, salt: &[u8]) -> Option<LessSafeKey> {
        let key = self.hash(cost, salt);
        zeroize::zeroize_stack::<WIPED_STACK_BYTES>();
        key
    }

    #[inline(never)]
    fn hash(&self, cost: Argon2Cost, salt: &[u8]) -> Option<LessSafeKey> {
        let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, None).ok()?;
        let mut key = Zeroizing::new([0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(&self.0, salt, &mut *key).ok()?;
        UnboundKey::new(&AES_256_GCM, &*key).ok().map(LessSafeKey::new)
    }

    /// None if memory is lacking.
    pub fn wrap(&self, volume: VolumeId, keys: &VolumeKey) -> Option<WrappedKey> {
        let salt = secret_bytes();
        let sealed = encrypt_once(&self.stretch(COST, &salt)?, &codec::encode(&volume), &*keys.0);
        Some(WrappedKey { cost: COST, salt, ciphertext: sealed })
    }

    /// None if this is not the passphrase.
    pub fn unwrap(&self, volume: VolumeId, wrapped: &WrappedKey) -> Option<VolumeKey> {
        let cipher = self.stretch(wrapped.cost, &wrapped.salt)?;
        let key =
            Zeroizing::new(decrypt_once(&cipher, &codec::encode(&volume), &wrapped.ciphertext)?);
        Some(VolumeKey(Zeroizing::new(key[..].try_into().ok()?)))
    }
}
