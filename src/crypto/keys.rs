//! The volume key, and the keys that are derived from it.
//!
//! Each derived key comes from HKDF-SHA256, with a salt and a *purpose*. A *box* is a random salt,
//! followed by a message that is encrypted under the key from that salt.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::{digest, hmac};
use zeroize::Zeroizing;

use super::blocks::{PackKey, ParityKey};
use super::runs::RunKey;
use crate::format::codec;
use crate::format::encryption::{FRAME_TAG_BYTES, SaltOrHash};
use crate::format::files::SuperblockFile;
use crate::format::journal::JournalName;
use crate::format::key_slots::AuthenticatedKeys;
use crate::format::label::Layout;
use crate::format::pack::SegmentInfo;
use crate::format::superblock::Superblock;
use crate::runtime::secret_bytes;

// The purposes of derived keys. These strings are part of the format.
const PACK: &[u8] = b"epsfs pack";
const PARITY: &[u8] = b"epsfs parity";
pub(super) const ENTRY: &[u8] = b"epsfs entry";
const SUPERBLOCK: &[u8] = b"epsfs root";
const JOURNAL: &[u8] = b"epsfs journal";

/// The secret from which all other keys of a volume are derived. It is wiped when it is dropped.
pub(crate) struct VolumeKey(pub(super) Zeroizing<[u8; 32]>);

/// The nonce for a key that encrypts only one message.
pub(super) fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

/// Encrypts and authenticates `bytes`, and authenticates `context`. `key` must be used for nothing
/// else.
pub(super) fn encrypt_once(key: &LessSafeKey, context: &[u8], bytes: &[u8]) -> Vec<u8> {
    let mut ciphertext = Vec::with_capacity(bytes.len() + AES_256_GCM.tag_len());
    ciphertext.extend_from_slice(bytes);
    key.seal_in_place_append_tag(only_nonce(), Aad::from(context), &mut ciphertext)
        .expect("nothing in memory is too long for GCM");
    ciphertext
}

/// Undoes [`encrypt_once`]. Returns `None` if the bytes or the context have been altered.
pub(super) fn decrypt_once(
    key: &LessSafeKey,
    context: &[u8],
    ciphertext: &[u8],
) -> Option<Vec<u8>> {
    let mut bytes = ciphertext.to_vec();
    let len = key.open_in_place(only_nonce(), Aad::from(context), &mut bytes).ok()?.len();
    bytes.truncate(len);
    Some(bytes)
}

pub(super) fn hash(bytes: &[u8]) -> SaltOrHash {
    digest::digest(&digest::SHA256, bytes).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// What the notes authenticate: all of a superblock but the notes themselves and the records of the
/// nodes.
fn superblock_context(layout: &Layout, Superblock { cluster, contents }: &Superblock) -> Vec<u8> {
    let (place, code) =
        ((layout.volume, layout.roster(), cluster.authenticated_fields()), contents.code);
    let log = (&contents.metadata, contents.journal, &contents.spared_epochs);
    let keys = AuthenticatedKeys::of(contents.encryption_fields());
    let mut context = codec::encode(&(place, code, log, keys));
    if !cluster.history.is_empty() {
        codec::encode_into(&cluster.history, &mut context);
    }
    context.extend(contents.has_damage.then_some(1));
    if !contents.settings.is_empty() {
        codec::encode_into(&(b's', contents.settings), &mut context);
    }
    if !cluster.offline.is_empty() {
        codec::encode_into(&(b'o', &cluster.offline), &mut context);
    }
    context
}

fn frame_message(name: &JournalName, offset: usize, entries: &[u8]) -> Vec<u8> {
    [&codec::encode(&(name.rank, offset))[..], entries].concat()
}

impl VolumeKey {
    pub fn generate() -> Self {
        Self(Zeroizing::new(secret_bytes()))
    }

    /// Derives the key for that salt and purpose.
    pub(super) fn cipher(&self, salt: &[u8], purpose: &[u8]) -> LessSafeKey {
        let (secret, purpose) = (Salt::new(HKDF_SHA256, salt).extract(&*self.0), [purpose]);
        LessSafeKey::new(secret.expand(&purpose, &AES_256_GCM).expect("a key is short").into())
    }

    /// Puts `bytes` in a box.
    fn encrypt_salted(&self, purpose: &[u8], context: &[u8], bytes: &[u8]) -> Vec<u8> {
        let salt: SaltOrHash = secret_bytes();
        [&salt[..], &encrypt_once(&self.cipher(&salt, purpose), context, bytes)].concat()
    }

    /// Opens a box. Returns `None` if the box or the context has been altered.
    fn decrypt_salted(&self, purpose: &[u8], context: &[u8], stored: &[u8]) -> Option<Vec<u8>> {
        let (salt, ciphertext): (&SaltOrHash, _) = stored.split_first_chunk()?;
        decrypt_once(&self.cipher(salt, purpose), context, ciphertext)
    }

    pub(super) fn encrypt_entry(&self, bytes: &[u8]) -> Vec<u8> {
        self.encrypt_salted(ENTRY, &[], bytes)
    }

    pub(super) fn decrypt_entry(&self, stored: &[u8]) -> Option<Vec<u8>> {
        self.decrypt_salted(ENTRY, &[], stored)
    }

    /// Encrypts a superblock's notes, whose tag then authenticates the rest of it too.
    pub fn encrypt_notes(&self, layout: &Layout, superblock: &mut Superblock) {
        superblock.contents.notes = self.encrypt_salted(
            SUPERBLOCK,
            &superblock_context(layout, superblock),
            &superblock.contents.notes,
        );
    }

    /// Decrypts the notes. Returns `None` unless the superblock was written like this with this
    /// key.
    pub fn decrypt_notes(&self, layout: &Layout, superblock: &Superblock) -> Option<Vec<u8>> {
        self.decrypt_salted(
            SUPERBLOCK,
            &superblock_context(layout, superblock),
            &superblock.contents.notes,
        )
    }

    /// Whether a holder of this key wrote the superblock in `file`.
    pub fn authenticates(&self, file: &SuperblockFile) -> bool {
        self.decrypt_notes(&file.label.layout, &file.superblock).is_some()
    }

    /// Derives a key for a new data pack, from a random salt.
    pub fn for_new_pack(&self) -> PackKey {
        self.for_pack(secret_bytes())
    }

    /// Derives the key of the data pack that has this salt.
    pub fn for_pack(&self, salt: SaltOrHash) -> PackKey {
        PackKey::new(salt, self.cipher(&salt, PACK))
    }

    /// Derives the key for the tags of a segment's parity shards. A pack may be sealed again with
    /// the same salt in another shape. Its segments then have other digests, so no nonce is used
    /// for two shards.
    pub fn for_parity(&self, salt: SaltOrHash, segment: &SegmentInfo) -> ParityKey {
        let salt = [&salt[..], &segment.digest, &segment.file_offset.to_le_bytes()].concat();
        ParityKey(self.cipher(&salt, PARITY))
    }

    /// The key for the metadata's runs, which the engine keeps.
    pub fn for_runs(&self) -> RunKey {
        RunKey::new(self)
    }

    fn for_journal(&self, name: &JournalName) -> hmac::Key {
        let secret = Salt::new(HKDF_SHA256, &name.nonce).extract(&*self.0);
        secret.expand(&[JOURNAL], hmac::HMAC_SHA256).expect("a key is short").into()
    }

    /// The tag that authenticates the entries of a journal frame, and its place.
    pub(super) fn frame_tag(
        &self,
        name: &JournalName,
        offset: usize,
        entries: &[u8],
    ) -> [u8; FRAME_TAG_BYTES] {
        let tag = hmac::sign(&self.for_journal(name), &frame_message(name, offset, entries));
        tag.as_ref().try_into().expect("HMAC-SHA256 has 32 bytes")
    }

    pub(super) fn is_frame_tag(
        &self,
        name: &JournalName,
        offset: usize,
        entries: &[u8],
        tag: &[u8],
    ) -> bool {
        hmac::verify(&self.for_journal(name), &frame_message(name, offset, entries), tag).is_ok()
    }
}
