//! Keeps the root's notes of damage up to date: what is damaged, which files that costs, and which
//! disks keep rotting.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Admin;
use crate::format::pack::PackId;
use crate::runtime::Instant;
use crate::text;

/// The root is small, so it remembers this many names of damaged files at most, of this length.
const REMEMBERED_FILES: usize = 20;
const LONGEST_NAME_BYTES: usize = 1024;

/// Naming files takes a look at the whole tree, so it rests this many times as long as it took.
const REST_FACTOR: u32 = 20;

/// A repair mends many packs a second, and a root for each would hold up the commits.
const STORE_EVERY_IN_REPAIR: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Tracker {
    /// The packs with losses when files were last named, each with its bytes in use.
    named_for: Option<BTreeMap<PackId, u64>>,
    rests_until: Option<Instant>,
    stored_at: Option<Instant>,
}

/// As much of a list of paths as the root keeps.
pub(super) fn abridged(paths: &[String]) -> Vec<String> {
    let shorten = |path: &String| match path.len().checked_sub(LONGEST_NAME_BYTES) {
        None | Some(0) => path.clone(),
        Some(excess) => {
            let start = (excess..).find(|start| path.is_char_boundary(*start)).unwrap_or(0);
            format!("…{}", &path[start..])
        }
    };
    paths.iter().take(REMEMBERED_FILES).map(shorten).collect()
}

impl Admin {
    /// One step of a mount's background work.
    pub(super) fn track_damage(&self) {
        self.drop_discredited_pages();
        let tracker = &mut *self.tracker.lock();
        let has_just_stored =
            tracker.stored_at.is_some_and(|it| it.elapsed() < STORE_EVERY_IN_REPAIR);
        if !(has_just_stored && self.activity().repair.is_some()) && self.store_damage() {
            tracker.stored_at = Some(Instant::now());
        }
        if tracker.rests_until.is_none_or(|time| time <= Instant::now()) {
            let began = Instant::now();
            self.name_losses(tracker);
            tracker.rests_until = Some(Instant::now() + began.elapsed() * REST_FACTOR);
        }
    }

    /// Returns once the kernel has no bytes of a shard that has been found wrong, whichever thread saw to it.
    pub(super) fn drop_discredited_pages(&self) {
        let _alone = self.dropping_pages.lock();
        self.volume.core().drop_discredited_pages();
    }

    /// Says whether there was anything new to store.
    pub(super) fn store_damage(&self) -> bool {
        let store = self.store();
        let has_strikes = self.observe_faults();
        let has_news = (has_strikes || store.segments().has_unstored_damage())
            && self.volume.core().takes_notes();
        if has_news {
            self.update_notes(|_| {});
        }
        has_news
    }

    /// Works out the damaged files again, if the losses or the use of their packs have changed.
    pub(super) fn name_losses(&self, tracker: &mut Tracker) {
        let (store, core) = (self.store(), self.volume.core());
        let names = self.notes.lock().damaged_files.clone();
        let readable = store.members().readable();
        let has_losses =
            store.segments().class_counts().iter().any(|(it, _)| it.margin(readable) < 0)
                || store.segments().damaged_packs().iter().any(|pack| pack.state().is_disputed);
        // With too many nodes away, or not yet listed, every file would seem to be lost.
        if !has_losses && names.is_empty()
            || store.members().check_readable().is_err()
            || store.members().encryption().is_locked()
            || !store.segments().unlisted_nodes().is_empty()
        {
            return;
        }
        let weak = core.weak_packs();
        let losses = Some(weak.iter().map(|id| (*id, core.live_bytes(*id))).collect());
        if losses == tracker.named_for {
            return;
        }
        let Ok(paths) = core.damaged_files_in(&weak) else { return };
        tracker.named_for = losses;
        let now = abridged(&Vec::from_iter(paths.iter().take(REMEMBERED_FILES).map(text::unicode)));
        if now != names {
            self.update_notes(|notes| notes.damaged_files = now);
            // A pack whose lost files have been deleted can be written anew.
            store.members().repair_signal().raise();
        }
    }
}
