//! The root's notes: one JSON object. The volume keeps the known damage in it, under `damage`, and the
//! repairer its reports under other keys.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::Core;
use crate::error::Result;
use crate::pack::KnownDamage;

const DAMAGE: &str = "damage";

impl Core {
    /// Empty without the key.
    pub fn notes<T: DeserializeOwned + Default>(&self) -> T {
        serde_json::from_slice(&self.store.journal().notes()).unwrap_or_default()
    }

    /// Stores the fields of what `fields` returns, and keeps the other keys. The known damage goes
    /// along, so no root has a scrub's progress without its findings.
    pub fn update_notes<T: Serialize>(&self, fields: impl FnOnce() -> T) -> Result<()> {
        let mut stored = KnownDamage::default();
        self.store.journal().update_superblock(|root| {
            let mut notes: Map<_, _> = serde_json::from_slice(&root.notes).unwrap_or_default();
            if let Ok(Value::Object(fields)) = serde_json::to_value(fields()) {
                notes.extend(fields);
            }
            stored = self.store.segments().known_damage();
            notes.insert(DAMAGE.into(), serde_json::json!(stored));
            let has_lost_files = notes.get("damaged_files").is_some_and(|it| it[0].is_string());
            root.has_damage = has_lost_files || stored != KnownDamage::default();
            root.notes = Value::Object(notes).to_string().into_bytes();
        })?;
        self.store.segments().note_damage_stored(stored);
        Ok(())
    }

    /// Whether the notes can be written now.
    pub fn takes_notes(&self) -> bool {
        self.store.members().check_quorate().is_ok()
            && !self.store.members().encryption().is_locked()
    }

    /// Writes a root if damage has been met or mended since the last.
    pub fn remember_damage(&self) {
        if self.store.segments().has_unstored_damage()
            && self.takes_notes()
            && let Err(error) = self.update_notes(|| ())
        {
            log::debug!("the known damage is not stored yet: {error}");
        }
    }

    /// Comes before anything reads or moves file data.
    pub(super) fn recall_damage(&self) {
        let notes: Value = self.notes();
        let known = match notes.get(DAMAGE) {
            Some(known) => serde_json::from_value(known.clone()).unwrap_or(KnownDamage::unlisted()),
            // Format 2 kept only the names of the files.
            None if notes["last_scrub"]["damaged_files"][0].is_string() => KnownDamage::unlisted(),
            // Without the key, only that there is damage can be known.
            None if self.store.journal().has_noted_damage() => KnownDamage::unlisted(),
            None => KnownDamage::default(),
        };
        self.store.segments().load_known_damage(known);
        if !self.store.journal().has_noted_damage() {
            // A root of format 2 has yet to say so in the clear.
            self.store.segments().note_damage_stored(KnownDamage::default());
        }
    }
}
