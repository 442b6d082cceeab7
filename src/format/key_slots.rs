//! The key slots of an encrypted volume. Each holds the volume key, wrapped under one passphrase.
//!
//! # Invariants
//!
//! - A volume has at least one slot and at most [`MAX_KEY_SLOTS`], in the order of their numbers.
//! - A slot keeps its number while others come and go.
//! - The one key of format 2 is slot 0, and has no origin. Its superblock stays authentic when a
//!   process without the key writes it again in the present format.
//!
//! Nothing here does I/O or takes a lock.

use serde::{Deserialize, Serialize};

use super::encryption::{SaltOrHash, WrappedKey};

/// The number of slots. It bounds the work of trying a passphrase on one superblock.
pub(crate) const MAX_KEY_SLOTS: u8 = 8;

/// How a slot's passphrase was given when it was set. Either way of giving it opens the slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KeyKind {
    Passphrase,
    KeyFile,
}

/// What lets a user tell a slot from the others. It is stored in the clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyOrigin {
    pub kind: KeyKind,
    /// When the passphrase was set, in Unix time.
    pub created_at: i64,
}

/// One way to open the volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeySlot {
    pub number: u8,
    /// Format 2 did not record this.
    pub origin: Option<KeyOrigin>,
    pub key: WrappedKey,
}

/// The slots that are in use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeySlots(Vec<KeySlot>);

/// How the slots and the metadata packs' hashes enter the associated data of the notes. The first
/// two variants have the bytes of the option that format 2 had there.
#[derive(Serialize)]
pub(crate) enum AuthenticatedKeys {
    Unencrypted,
    Single(WrappedKey, Vec<SaltOrHash>),
    Slots(KeySlots, Vec<SaltOrHash>),
}

impl AuthenticatedKeys {
    /// `fields` are a superblock's slots and hashes, if its volume is encrypted.
    pub fn of(fields: Option<(KeySlots, Vec<SaltOrHash>)>) -> Self {
        let Some((slots, hashes)) = fields else { return Self::Unencrypted };
        match &slots.0[..] {
            [KeySlot { number: 0, origin: None, key }] => Self::Single(key.clone(), hashes),
            _ => Self::Slots(slots, hashes),
        }
    }
}

impl KeySlots {
    /// The slots of a volume that has only slot 0.
    pub fn new(key: WrappedKey, origin: Option<KeyOrigin>) -> Self {
        Self(vec![KeySlot { number: 0, origin, key }])
    }

    pub fn iter(&self) -> impl Iterator<Item = &KeySlot> {
        self.0.iter()
    }

    /// Returns these slots with `slot` in the place that its number gives it.
    pub fn with(&self, slot: KeySlot) -> Self {
        let mut slots = Vec::from_iter(self.iter().filter(|it| it.number != slot.number).cloned());
        slots.insert(slots.partition_point(|it| it.number < slot.number), slot);
        Self::checked(slots)
    }

    /// Returns these slots without slot `number`, which must not be the only one.
    pub fn without(&self, number: u8) -> Self {
        Self::checked(self.iter().filter(|it| it.number != number).cloned().collect())
    }

    fn checked(slots: Vec<KeySlot>) -> Self {
        let slots = Self(slots);
        assert!(slots.is_valid(), "a superblock with these key slots could not be read again");
        slots
    }

    /// Whether a writer could have made these slots.
    pub(super) fn is_valid(&self) -> bool {
        !self.0.is_empty()
            && self.0.is_sorted_by(|a, b| a.number < b.number)
            && self.iter().all(|slot| slot.number < MAX_KEY_SLOTS && slot.key.is_valid())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::codec::encode;
    use crate::format::encryption::Argon2Cost;

    fn slot(number: u8) -> KeySlot {
        let cost = Argon2Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
        let key = WrappedKey { cost, salt: [number; 16], ciphertext: vec![0; 48] };
        KeySlot { number, origin: None, key }
    }

    #[test]
    fn slots_that_would_demand_more_work_or_memory_are_invalid() {
        let numbered = |numbers: &[u8]| KeySlots(numbers.iter().copied().map(slot).collect());
        assert!(numbered(&[0, 1, 2, 3, 4, 5, 6, 7]).is_valid() && numbered(&[7]).is_valid());
        for numbers in [&[][..], &[8], &[1, 1], &[1, 0], &[0, 1, 2, 3, 4, 5, 6, 7, 8]] {
            assert!(!numbered(numbers).is_valid(), "{numbers:?}");
        }
        for (memory_kib, passes) in [((64 << 10) + 1, 3), (64 << 10, 17)] {
            let mut slots = numbered(&[0, 1]);
            slots.0[1].key.cost = Argon2Cost { memory_kib, passes, lanes: 4 };
            assert!(!slots.is_valid());
        }
    }

    #[test]
    fn only_the_key_of_format_2_is_authenticated_as_it_was_there() {
        let (key, hashes) = (slot(0).key, vec![[9; 32]]);
        let bytes = |slots| encode(&AuthenticatedKeys::of(Some((slots, hashes.clone()))));
        let (old, in_format_2) = (KeySlots::new(key.clone(), None), encode(&Some((&key, &hashes))));
        assert_eq!(bytes(old.clone()), in_format_2);
        assert_eq!(encode(&AuthenticatedKeys::of(None)), encode(&None::<u8>));
        let origin = Some(KeyOrigin { kind: KeyKind::KeyFile, created_at: 1 });
        let renumbered = KeySlots(vec![KeySlot { number: 1, ..slot(0) }]);
        for other in [old.with(slot(1)), KeySlots::new(key, origin), renumbered] {
            assert_ne!(bytes(other), in_format_2);
        }
    }
}
