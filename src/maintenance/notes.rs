//! The superblock's *notes*: one JSON object, in which maintenance remembers things across mounts.
//! The known damage is under the key `damage`, and repair keeps its reports under other keys.
//!
//! # Invariants
//!
//! Every update stores the known damage too, so no superblock has a scrub's progress without that
//! scrub's findings. An update runs under the journal's commit lock; this file has no lock of its
//! own.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::pack::KnownDamage;
use crate::store::Store;

const DAMAGE_KEY: &str = "damage";

/// Reads and writes the superblock's notes.
pub(crate) struct SuperblockNotes {
    store: Arc<Store>,
}

impl SuperblockNotes {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        Self { store: store.clone() }
    }

    /// Parses the notes. Returns the default if they do not parse, or are encrypted and the volume
    /// was opened without its key.
    pub fn read<T: DeserializeOwned + Default>(&self) -> T {
        serde_json::from_slice(&self.store.journal().superblock().notes()).unwrap_or_default()
    }

    /// Writes a superblock whose notes have the fields of what `fields` returns, and the known
    /// damage. Other keys are kept.
    pub fn update<T: Serialize>(&self, fields: impl FnOnce() -> T) -> Result<()> {
        let (registry, mut stored) = (self.store.packs().damage(), KnownDamage::default());
        self.store.journal().commits().update_superblock(|contents| {
            let mut notes: Map<_, _> = serde_json::from_slice(&contents.notes).unwrap_or_default();
            if let Ok(Value::Object(fields)) = serde_json::to_value(fields()) {
                notes.extend(fields);
            }
            stored = registry.known_damage();
            notes.insert(DAMAGE_KEY.into(), serde_json::json!(stored));
            let has_lost_files = notes.get("damaged_files").is_some_and(|it| it[0].is_string());
            contents.has_damage = has_lost_files || stored != KnownDamage::default();
            contents.notes = Value::Object(notes).to_string().into_bytes();
        })?;
        registry.note_damage_stored(stored);
        Ok(())
    }

    /// Whether the notes can be written now, which takes a write quorum and the key.
    pub fn can_write(&self) -> bool {
        let cluster = self.store.cluster();
        cluster.quorum().check_quorate().is_ok() && !cluster.encryption().is_locked()
    }

    /// Writes a superblock if damage has been found or repaired since the last update.
    pub fn store_damage(&self) {
        if self.store.packs().damage().has_unstored_damage()
            && self.can_write()
            && let Err(error) = self.update(|| ())
        {
            log::debug!("the known damage is not stored yet: {error}");
        }
    }

    /// Tells the pack store of the damage that earlier mounts found. It must be called before
    /// anything reads or moves file data, or a shard that is known to be wrong could be used.
    pub fn load_damage(&self) {
        let (notes, registry): (Value, _) = (self.read(), self.store.packs().damage());
        let has_noted_damage = self.store.journal().superblock().has_noted_damage();
        let known = match notes.get(DAMAGE_KEY) {
            Some(known) => serde_json::from_value(known.clone()).unwrap_or(KnownDamage::unlisted()),
            // Format 2 kept only the names of the damaged files.
            None if notes["last_scrub"]["damaged_files"][0].is_string() => KnownDamage::unlisted(),
            // Without the key, one can tell that there is damage, but not where.
            None if has_noted_damage => KnownDamage::unlisted(),
            None => KnownDamage::default(),
        };
        registry.load_known_damage(known);
        if !has_noted_damage {
            // A superblock of format 2 lacks the flag, so its damage counts as not yet stored.
            registry.note_damage_stored(KnownDamage::default());
        }
    }
}
