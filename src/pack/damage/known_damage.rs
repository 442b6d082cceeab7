//! The list of unrepaired damage that the superblock's notes carry from one mount to the next.
//! Missing files are not in it, since an inventory scan finds those again.
//!
//! The field names in this file are JSON keys in those notes, and must not change.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::code::NodeSet;
use crate::config::pack::MAX_KNOWN_DAMAGE_BYTES;
use crate::format::nodes::Nodes;
use crate::format::pack::PackName;
use crate::pack::table::{Inconsistencies, Pack, PackTable};

/// The damaged files, wrong shards and disputes of a volume, in the form in which they are stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct KnownDamage {
    /// Keyed by the name of the pack's files.
    packs: BTreeMap<String, PackDamage>,
    /// Whether more damage was known than is listed. Only a complete scrub finds the rest again.
    is_incomplete: bool,
}

/// The damage of one pack.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct PackDamage {
    /// The positions whose files are damaged.
    pub damaged: NodeSet,
    /// The nodes that had those files. A list from an earlier release does not name them.
    #[serde(skip_serializing_if = "Option::is_none")]
    damaged_on: Option<Nodes>,
    /// See [`Pack::has_silent_corruption`].
    pub is_altered: bool,
    pub segments: Inconsistencies,
}

impl KnownDamage {
    /// A list that says only that some damage exists.
    pub fn unlisted() -> Self {
        Self { is_incomplete: true, ..Self::default() }
    }

    /// Lists the damage of `damaged_packs`, as far as it fits. Disputes and wrong shards come
    /// first, since checksums would not show them again, and then the packs with the fewest intact
    /// files.
    pub(super) fn list(mut damaged_packs: Vec<Arc<Pack>>) -> Self {
        damaged_packs.sort_by_cached_key(|pack| {
            let state = pack.state();
            let spare = state.intact().len() as i64 - pack.geometry().data() as i64;
            (!state.is_disputed, state.wrong.is_empty(), spare)
        });
        let mut bytes_left = MAX_KNOWN_DAMAGE_BYTES;
        let entry_if_it_fits = |pack: &Arc<Pack>| {
            let state = pack.state();
            let damage = PackDamage {
                damaged: state.damaged,
                damaged_on: Some(state.stripe.at(state.damaged)).filter(|it| !it.is_empty()),
                is_altered: pack.has_silent_corruption(),
                segments: pack.inconsistencies(),
            };
            let entry = (pack.info().name.to_string(), damage);
            bytes_left = bytes_left.checked_sub(serde_json::to_vec(&entry).ok()?.len())?;
            Some(entry)
        };
        let packs: BTreeMap<_, _> = damaged_packs.iter().map_while(entry_if_it_fits).collect();
        Self { is_incomplete: packs.len() < damaged_packs.len(), packs }
    }

    pub(super) fn is_incomplete(&self) -> bool {
        self.is_incomplete
    }

    pub(super) fn mark_incomplete(&mut self) {
        self.is_incomplete = true;
    }

    /// The entries whose packs are still in `table`, each with its pack. A file that has been
    /// rebuilt on another node since is no longer damaged.
    pub(super) fn entries_in(&self, table: &PackTable) -> Vec<(Arc<Pack>, PackDamage)> {
        let find = |(name, damage): (&String, &PackDamage)| {
            let name = PackName::parse(name)?;
            let pack = table.get(name.pack).filter(|pack| pack.info().name == name)?;
            let unmoved = damage.damaged_on.map_or(damage.damaged, |it| pack.stripe().on(it));
            Some((pack, PackDamage { damaged: damage.damaged & unmoved, ..damage.clone() }))
        };
        self.packs.iter().filter_map(find).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_stored_keys_survive_a_round_trip() {
        let positions = NodeSet::first(2);
        let dispute = json!({"among": positions, "sub_chunks": {"start": 3, "end": 5}});
        let segment = json!({"wrong": positions, "misrecorded": positions, "dispute": dispute, "is_waived": true});
        let pack = json!({"damaged": positions, "damaged_on": [3, 7], "is_altered": true, "segments": {"1": segment}});
        let stored = json!({"packs": {"name": pack}, "is_incomplete": true});
        let known: KnownDamage = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(serde_json::to_value(known).unwrap(), stored);
    }
}
