//! Encryption of blocks, entries, frames and the volume key, and that altered bytes are noticed.

use super::*;
use crate::format::encryption::{BLOCK_BYTES, STORED_BLOCK_BYTES, content_len, stored_len};
use crate::format::label::VolumeId;
use crate::format::nodes::Nodes;
use crate::format::superblock::Rank;

fn content(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn blocks_open_alone_and_only_in_their_own_place() {
    let keys = VolumeKey::generate();
    for len in [1, 4095, 4096, 4097, 3 * BLOCK_BYTES + 5] {
        let (key, bytes) = (keys.for_new_pack(), content(len));
        let stored = key.encrypt(0, &bytes);
        assert_eq!((stored.len(), content_len(stored.len())), (stored_len(len), len));
        for first in 0..len.div_ceil(BLOCK_BYTES) {
            let (rest, wanted) =
                (&stored[first * STORED_BLOCK_BYTES..], &bytes[first * BLOCK_BYTES..]);
            let mut opened = rest.to_vec();
            assert!(keys.for_pack(key.salt()).decrypt(first, &mut opened));
            assert!(opened.starts_with(wanted));
            assert!(!key.decrypt(first + 1, &mut rest.to_vec()));
            assert!(!keys.for_new_pack().decrypt(first, &mut rest.to_vec()));
            assert!(!key.decrypt(first, &mut rest[..rest.len() - 1].to_vec()));
        }
    }
}

#[test]
fn the_verifier_finds_each_altered_block_of_which_it_sees_all() {
    let key = VolumeKey::generate().for_new_pack();
    let intact = key.encrypt(0, &content(4 * BLOCK_BYTES + 100));
    let passes = |altered: Option<usize>, unseen: usize| {
        let mut stored = [&intact[..], &[0; 3000]].concat();
        altered.into_iter().for_each(|place| stored[place] ^= 1);
        let mut verifier = TagVerifier::new(key.clone(), intact.len());
        let mut seen = stored.chunks(1000).enumerate().filter(|(index, _)| *index != unseen);
        seen.all(|(index, bytes)| verifier.verify(index * 1000, bytes))
    };
    assert!((0..25).all(|unseen| passes(None, unseen)));
    assert!((0..intact.len()).step_by(97).all(|place| !passes(Some(place), 99)));
    assert!(passes(Some(4200), 6) && !passes(Some(8300), 6) && !passes(Some(intact.len() - 1), 6));
}

#[test]
fn nothing_is_encrypted_twice_alike() {
    let encryption = Encryption::Unlocked(VolumeKey::generate());
    let [first, second] = [0, 1].map(|_| encryption.encrypt_entry(b"a name"));
    assert_ne!(first[32..], second[32..]);
    assert_eq!(encryption.decrypt_entry(&first).unwrap(), &b"a name"[..]);
    for place in 0..first.len() {
        let mut altered = first.to_vec();
        altered[place] ^= 1;
        assert_eq!(
            (encryption.decrypt_entry(&altered), encryption.decrypt_entry(&first[..place])),
            (None, None)
        );
    }
}

#[test]
fn a_frame_counts_only_in_its_place_in_its_journal() {
    let keys = VolumeKey::generate();
    let name = JournalName { rank: Rank::new(1, 1), nonce: [7; 8], mirrors: Nodes::first(2) };
    let payload = [&b"entries"[..], &keys.frame_tag(&name, 4096, b"entries")].concat();
    let encryption = Encryption::Unlocked(keys);
    assert_eq!(encryption.entries_len(&name, 4096, &payload), Some(7));
    assert_eq!(encryption.entries_len(&name, 8192, &payload), None);
    assert_eq!(encryption.entries_len(&name, 4096, &payload[1..]), None);
    assert_eq!(
        encryption.entries_len(&JournalName { rank: Rank::new(1, 2), ..name }, 4096, &payload),
        None
    );
    assert_eq!(
        encryption.entries_len(&JournalName { nonce: [8; 8], ..name }, 4096, &payload),
        None
    );
}

#[test]
fn a_key_is_unwrapped_by_its_passphrase_for_its_volume() {
    let passphrase = |text: &str| Passphrase::new(text.as_bytes()).unwrap();
    let (keys, volume) = (VolumeKey::generate(), VolumeId::random());
    let wrapped = passphrase("open sesame").wrap(volume, &keys).unwrap();
    for same in ["open sesame", "open sesame\n", "\u{feff}open sesame\r\n"] {
        assert!(passphrase(same).unwrap(volume, &wrapped).unwrap().unwrap().0 == keys.0);
    }
    assert!(passphrase("open sesame ").unwrap(volume, &wrapped).unwrap().is_none());
    assert!(passphrase("open sesame").unwrap(VolumeId::random(), &wrapped).unwrap().is_none());
    assert_eq!(Passphrase::new(b"\r\n"), None);
    assert_eq!(format!("{:?}", passphrase("open sesame")), "Passphrase");
}
