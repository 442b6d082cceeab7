//! The damage that has been met and not yet mended, as the root keeps it from one mount to the next.
//! Files that are missing are not part of it, since a listing finds those again.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::PackStore;
use super::contradiction::Inconsistencies;
use super::pack::Pack;
use crate::code::NodeSet;
use crate::format::pack::PackName;

/// Every root carries the list, so it is kept to about 400 packs. The tests' small volumes reach a limit too.
const LIMIT_BYTES: usize = if cfg!(test) { 2 << 10 } else { 32 << 10 };

/// The field names are keys in the root's notes, and stay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct KnownDamage {
    /// By the name of the pack's files.
    packs: BTreeMap<String, PackDamage>,
    /// Whether more was known than is listed. Only a whole scrub finds that again.
    is_incomplete: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct PackDamage {
    damaged: NodeSet,
    is_altered: bool,
    segments: Inconsistencies,
}

/// How this process stands to the root's list.
#[derive(Default)]
pub(super) struct Recollection {
    stored: KnownDamage,
    has_forgotten: bool,
}

impl KnownDamage {
    /// Stands for damage of which nothing is known but that it exists.
    pub fn unlisted() -> Self {
        Self { is_incomplete: true, ..Self::default() }
    }
}

impl PackStore {
    /// The packs that have a damaged file, a wrong shard or a dispute.
    pub fn damaged_packs(&self) -> Vec<Arc<Pack>> {
        self.table.read().flawed().cloned().collect()
    }

    /// If there is too much, it lists first what the checksums would not show again, and then the
    /// weakest packs.
    pub fn known_damage(&self) -> KnownDamage {
        let mut flawed = self.damaged_packs();
        flawed.sort_by_cached_key(|pack| {
            let spread = pack.state();
            let spare = spread.intact().len() as i64 - pack.geometry().data() as i64;
            (!spread.is_disputed, spread.wrong.is_empty(), spare)
        });
        let mut room = Some(LIMIT_BYTES);
        let entry = |pack: &Arc<Pack>| {
            let (damaged, is_altered) = (pack.state().damaged, pack.has_silent_corruption());
            let damage =
                PackDamage { damaged, is_altered, segments: pack.contradictions.lock().clone() };
            let entry = (pack.info().name.to_string(), damage);
            room = room?.checked_sub(serde_json::to_vec(&entry).ok()?.len());
            room.map(|_| entry)
        };
        let packs: BTreeMap<_, _> = flawed.iter().map_while(entry).collect();
        let is_incomplete = packs.len() < flawed.len() || self.has_forgotten_damage();
        KnownDamage { packs, is_incomplete }
    }

    /// Takes over what an earlier process knew, of the packs that are still there.
    pub fn load_known_damage(&self, known: KnownDamage) {
        self.load_inconsistencies(&known);
        for (pack, damage) in self.packs_of(&known) {
            self.update(&pack, |spread| spread.damaged |= damage.damaged & pack.geometry().all());
            if damage.is_altered {
                pack.note_altered();
            }
        }
        *self.recollection.lock() =
            Recollection { has_forgotten: known.is_incomplete, stored: known };
    }

    /// Takes over only what the checksums would not show again.
    pub fn load_inconsistencies(&self, known: &KnownDamage) {
        for (pack, damage) in self.packs_of(known) {
            self.update_inconsistencies(&pack, |all| {
                for (index, contradiction) in damage.segments.range(..pack.info().segments()) {
                    all.entry(*index).or_insert_with(|| contradiction.clone());
                }
            });
        }
    }

    fn packs_of<'a>(&self, known: &'a KnownDamage) -> Vec<(Arc<Pack>, &'a PackDamage)> {
        let find = |(name, damage): (&String, _)| {
            let name = PackName::parse(name)?;
            Some((self.get(name.pack).filter(|pack| pack.info().name == name)?, damage))
        };
        known.packs.iter().filter_map(find).collect()
    }

    pub fn has_unstored_damage(&self) -> bool {
        let known = self.known_damage();
        known != self.recollection.lock().stored
    }

    pub fn note_damage_stored(&self, known: KnownDamage) {
        self.recollection.lock().stored = known;
    }

    /// Whether an earlier process knew of damage that it could not hand on.
    pub fn has_forgotten_damage(&self) -> bool {
        self.recollection.lock().has_forgotten
    }

    /// This process has scrubbed every pack, and so knows of all damage.
    pub fn note_all_scrubbed(&self) {
        self.recollection.lock().has_forgotten = false;
    }
}
