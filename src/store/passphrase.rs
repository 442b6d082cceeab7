//! Lists, changes, adds and removes the passphrases of an encrypted volume, each of which has a key
//! slot. The volume key stays the same, so only the superblock changes.
//!
//! # Invariants
//!
//! - All slots are in one superblock, so a crash leaves the old set or the new one.
//! - No passphrase opens two slots. Otherwise it would outlive its change or its removal.
//! - After every change, some slot opens with a passphrase that the user has just given.
//!
//! # Locks
//!
//! Passphrases are stretched one at a time, under one lease of memory and without the commit lock.
//! A change is therefore stored only if the slots are still those that it was worked out from.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::config::store::PASSPHRASE_LEASE_BYTES;
use crate::crypto::{NewKey, Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::key_slots::{KeyOrigin, KeySlot, KeySlots, MAX_KEY_SLOTS};
use crate::format::nodes::Nodes;
use crate::journal::{GroupCommit, Journal};
use crate::node::backend::NodeBackend;
use crate::pack::PackStore;

/// What a user who knows a passphrase can do to the key slots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum KeyChange {
    /// Gives a new passphrase to the slot that the known one opens.
    Replace(NewKey),
    /// Fills the lowest free slot.
    Add(NewKey),
    /// Empties this slot. The known passphrase must open another.
    Remove(u8),
}

/// What a [`KeyChange`] has done.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KeyChangeReport {
    /// The slot that was changed, filled or emptied.
    pub slot: u8,
    /// The nodes that did not take the new superblock.
    pub absent_nodes: Nodes,
    /// The nodes that may still hold the earlier slots: the absent ones, and buckets that have kept
    /// an older superblock.
    pub nodes_with_old_slots: Nodes,
}

/// The number and the origin of each slot that is in use. It holds no secret.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KeySlotList(Vec<(u8, Option<KeyOrigin>)>);

impl KeySlotList {
    fn of(slots: &KeySlots) -> Self {
        Self(slots.iter().map(|slot| (slot.number, slot.origin)).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = (u8, Option<KeyOrigin>)> {
        self.0.iter().copied()
    }

    fn has(&self, slot: u8) -> bool {
        self.iter().any(|(number, _)| number == slot)
    }

    /// The slot that the next passphrase would get. Fails if all are in use.
    pub fn free_slot(&self) -> Result<u8> {
        (0..MAX_KEY_SLOTS).find(|slot| !self.has(*slot)).ok_or(Error::KeySlotsFull)
    }

    /// Fails if `slot` is empty, or is the only one in use.
    pub fn check_removable(&self, slot: u8) -> Result<()> {
        match (self.has(slot), self.0.len()) {
            (false, _) => Err(Error::EmptyKeySlot { slot }),
            (true, 1) => Err(Error::LastKeySlot { slot }),
            (true, _) => Ok(()),
        }
    }
}

/// Reads and changes the key slots of an open volume.
pub(crate) struct PassphraseChanger {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    commits: Arc<GroupCommit>,
}

impl PassphraseChanger {
    pub(super) fn new(cluster: &Arc<Cluster>, packs: &Arc<PackStore>, journal: &Journal) -> Self {
        Self { cluster: cluster.clone(), packs: packs.clone(), commits: journal.commits().clone() }
    }

    /// Lists the slots. This needs no key.
    pub fn list(&self) -> Result<KeySlotList> {
        Ok(KeySlotList::of(&self.slots()?))
    }

    /// Returns the number of the slot that `passphrase` opens.
    pub fn slot_of(&self, passphrase: &Passphrase) -> Result<u8> {
        let slots = self.slots()?;
        let _lease = self.packs.memory().working().lease_for_heap(PASSPHRASE_LEASE_BYTES)?;
        Ok(self.open_any(slots.iter(), passphrase)?.ok_or(Error::WrongKey)?.0)
    }

    /// Makes `change` durable, if `known` entitles the user to it.
    pub fn change(&self, known: &Passphrase, change: &KeyChange) -> Result<KeyChangeReport> {
        loop {
            let before = self.slots()?;
            // Without a quorum, the slots in memory may hold a change that the nodes do not have.
            self.commits.ensure_writable()?;
            let (slot, after) = self.work_out(&before, known, change)?;
            self.commits.ensure_writable()?;
            let mut is_current = false;
            let written = self.commits.update_superblock(|contents| {
                is_current = contents.keys.as_ref() == Some(&before);
                if is_current {
                    contents.keys = Some(after);
                }
            });
            if is_current {
                written.map_err(|cause| Error::PassphraseInDoubt { cause: cause.to_string() })?;
                return Ok(self.report(slot));
            }
            // Another command has changed the slots meanwhile, so all must be checked again.
            written?;
        }
    }

    fn slots(&self) -> Result<KeySlots> {
        self.commits.lock().contents().keys.ok_or(Error::NotEncrypted)
    }

    /// Returns the slot that `change` concerns, and all slots as they are after it.
    fn work_out(
        &self,
        slots: &KeySlots,
        known: &Passphrase,
        change: &KeyChange,
    ) -> Result<(u8, KeySlots)> {
        let list = KeySlotList::of(slots);
        let _lease = self.packs.memory().working().lease_for_heap(PASSPHRASE_LEASE_BYTES)?;
        let open = || self.open_any(slots.iter(), known)?.ok_or(Error::WrongKey);
        let (number, key, new) = match change {
            KeyChange::Replace(new) => open().map(|(number, key)| (number, key, new))?,
            KeyChange::Add(new) => (list.free_slot()?, open()?.1, new),
            &KeyChange::Remove(slot) => {
                list.check_removable(slot)?;
                return match open()?.0 == slot {
                    true => Err(Error::KeyOfRemovedSlot { slot }),
                    false => Ok((slot, slots.without(slot))),
                };
            }
        };
        let others = slots.iter().filter(|slot| slot.number != number);
        if let Some((slot, _)) = self.open_any(others, &new.passphrase)? {
            return Err(Error::KeyInOtherSlot { slot });
        }
        let key = new.passphrase.wrap(self.cluster.members().volume(), &key);
        let slot = KeySlot { number, origin: Some(new.origin), key: key.map_err(Error::Short)? };
        Ok((number, slots.with(slot)))
    }

    /// Returns the first of `slots` that `passphrase` opens, and the key in it.
    fn open_any<'a>(
        &self,
        slots: impl Iterator<Item = &'a KeySlot>,
        passphrase: &Passphrase,
    ) -> Result<Option<(u8, VolumeKey)>> {
        let volume = self.cluster.members().volume();
        for slot in slots {
            if let Some(key) = passphrase.unwrap(volume, &slot.key).map_err(Error::Short)? {
                return Ok(Some((slot.number, key)));
            }
        }
        Ok(None)
    }

    fn report(&self, slot: u8) -> KeyChangeReport {
        // No other superblock may be written while the nodes are asked for older ones.
        let _commit_lock = self.commits.lock();
        let (all, online) = (self.cluster.members().all(), self.cluster.members().online());
        let ask = |_| |backend: &dyn NodeBackend| backend.has_older_superblocks();
        let answers = self.cluster.io().run_each(online, ask).into_iter();
        let clean = answers.filter(|(_, answer)| matches!(answer, Ok(false))).map(|(id, _)| id);
        let nodes_with_old_slots = all - clean.collect::<Nodes>();
        KeyChangeReport { slot, absent_nodes: all - online, nodes_with_old_slots }
    }
}
