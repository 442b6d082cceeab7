//! Encrypting the parts of a run's pieces.
//!
//! Each piece has a key of its own, from a random salt that the manifest keeps, and each part's
//! nonce is its offset. So a part decrypts only in its own place in the piece that the manifest
//! means.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};

use super::VolumeKey;
use crate::format::encryption::SaltOrHash;

/// The purpose of a piece's key. This string is part of the format.
const PIECE: &[u8] = b"epsfs run";

/// What the keys of pieces are derived from.
pub(crate) struct RunKey(VolumeKey);

impl RunKey {
    pub(super) fn new(key: &VolumeKey) -> Self {
        Self(VolumeKey(key.0.clone()))
    }

    pub fn for_piece(&self, salt: &SaltOrHash) -> PieceKey {
        PieceKey(self.0.cipher(salt, PIECE))
    }
}

/// The key of one piece.
pub(crate) struct PieceKey(LessSafeKey);

fn nonce(offset: u32) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..4].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl PieceKey {
    /// Encrypts the part at `offset`, and appends its tag. No offset may be used twice.
    pub fn encrypt(&self, offset: u32, bytes: &mut Vec<u8>) {
        bytes.reserve_exact(AES_256_GCM.tag_len());
        self.0
            .seal_in_place_append_tag(nonce(offset), Aad::empty(), bytes)
            .expect("nothing in memory is too long for GCM");
    }

    /// Returns `None` if the part has been altered, or belongs elsewhere.
    pub fn decrypt(&self, offset: u32, stored: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = stored.to_vec();
        let len = self.0.open_in_place(nonce(offset), Aad::empty(), &mut bytes).ok()?.len();
        bytes.truncate(len);
        Some(bytes)
    }
}
