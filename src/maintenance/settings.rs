//! The settings in force on an open volume, and the changing of those that it stores.
//!
//! A key's value is its override if this opening has one, or else the stored value, or else the
//! default. Tasks read the values whenever they need them, so a change reaches running work too.
//!
//! # Invariants
//!
//! - A change comes into force only once a quorum has the superblock with all of it.
//! - A stored memory budget never keeps a volume from opening, or its packs from being repaired. It
//!   is refused if it is too small, and exceeded if the volume has outgrown it since.
//!
//! # Locks
//!
//! `changing` is held through a change, and comes before every lock of the store. `stored` is a
//! leaf under which nothing waits, so the simulator need not know of it.

use std::num::NonZeroU64;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::hours::{self, Hold};
use crate::config::store::PASSPHRASE_LEASE_BYTES;
use crate::error::{Error, Result};
use crate::format::settings::{Setting, SettingKey, SettingValues, Settings};
use crate::journal::CommitScope;
use crate::runtime::{Event, Mutex};
use crate::store::Store;
use crate::text;

/// What a user asks of one stored setting.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SettingChange {
    Put(Setting),
    /// Go back to the default.
    Reset(SettingKey),
}

impl SettingChange {
    /// The key with the value that the change gives it.
    pub fn setting(self) -> Setting {
        match self {
            Self::Put(setting) => setting,
            Self::Reset(key) => key.default_setting(),
        }
    }
}

/// Where the value in force comes from. The names are JSON values, and must not change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SettingSource {
    Default,
    Volume,
    MountOption,
    Environment,
}

/// One setting at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SettingStatus {
    pub in_force: Setting,
    pub source: SettingSource,
    pub stored: Option<Setting>,
}

/// All settings at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SettingsReport {
    pub settings: Vec<SettingStatus>,
    /// The memory budget as it is. It differs from the setting if the machine has less, or if the
    /// volume or the mount needs more.
    pub budget_bytes: u64,
}

/// The settings of one open volume.
pub(crate) struct VolumeSettings {
    store: Arc<Store>,
    stored: parking_lot::RwLock<Settings>,
    changing: Mutex<()>,
    changed: Event,
}

impl VolumeSettings {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        let stored = store.journal().superblock().settings().into();
        Self { store: store.clone(), stored, changing: Mutex::default(), changed: Event::default() }
    }

    /// The event that is notified after each change.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    /// The values in force.
    pub fn values(&self) -> SettingValues {
        let stored = *self.stored.read();
        stored.overridden_by(self.store.cluster().settings().all_overrides()).values()
    }

    /// What holds back scheduled scrubs and moving now, if anything does.
    pub fn hold(&self) -> Option<Hold> {
        hours::hold_now(self.values().maintenance)
    }

    pub fn report(&self) -> SettingsReport {
        let settings = SettingKey::ALL.map(|key| self.status(key)).into();
        SettingsReport { settings, budget_bytes: self.store.memory().status().budget_bytes }
    }

    fn status(&self, key: SettingKey) -> SettingStatus {
        let (opening, stored) = (self.store.cluster().settings(), self.stored.read().get(key));
        let candidates = [
            (opening.overrides.get(key), SettingSource::MountOption),
            (opening.all_overrides().get(key), SettingSource::Environment),
            (stored, SettingSource::Volume),
        ];
        let first = candidates.into_iter().find_map(|(setting, source)| Some((setting?, source)));
        let (in_force, source) = first.unwrap_or((key.default_setting(), SettingSource::Default));
        SettingStatus { in_force, source, stored }
    }

    /// Stores all `changes` and puts them in force, or fails and makes none.
    pub fn change(&self, changes: &[SettingChange]) -> Result<()> {
        let (_changing, commits) = (self.changing.lock(), self.store.journal().commits());
        if !self.store.cluster().settings().access.writes() {
            return Err(Error::SettingsReadOnly);
        }
        let old = *self.stored.read();
        let mut new = old;
        for change in changes {
            match *change {
                SettingChange::Put(setting) => new.put(setting),
                SettingChange::Reset(key) => new.remove(key),
            }
        }
        commits.ensure_writable()?;
        let sets_memory = changes.iter().any(|it| it.setting().key() == SettingKey::Memory);
        if sets_memory && let Some(bytes) = new.values().memory_bytes {
            // Packs that are still in memory count too. If they cannot be stored now, their writers
            // are told, and the setting does not depend on them.
            let _ = self.store.journal().commit(CommitScope::Sealed);
            let needed_bytes = self.least_budget_bytes();
            if bytes.get() < needed_bytes {
                return Err(Error::BudgetTooSmall { needed_bytes });
            }
        }
        if let Err(error) = commits.update_superblock(|contents| contents.settings = new) {
            // The next superblock would store the change otherwise, whether or not this one fails.
            let _ = commits.update_superblock(|contents| contents.settings = old);
            return Err(error);
        }
        *self.stored.write() = new;
        let is_overridden = self.store.cluster().settings().overridden_memory().is_some();
        if sets_memory && !is_overridden {
            let given_bytes = new.values().memory_bytes.map(NonZeroU64::get);
            self.store.memory().resize(given_bytes, self.passphrase_bytes());
            self.store.packs().prefetcher().drop_cache();
        }
        self.changed.notify();
        Ok(())
    }

    fn least_budget_bytes(&self) -> u64 {
        self.store.packs().table().recount_largest_job();
        self.store.memory().metadata().least_budget_bytes(self.passphrase_bytes())
    }

    /// The memory that must be left, so that a passphrase can be changed or removed.
    fn passphrase_bytes(&self) -> usize {
        if self.store.cluster().encryption().is_encrypted() { PASSPHRASE_LEASE_BYTES } else { 0 }
    }

    /// Raises a stored budget that leaves no memory for repairs, as it may after a mount that had
    /// a larger one. It is called once, when the volume has been opened.
    pub fn fit_stored_budget(&self) {
        let SettingStatus {
            in_force: Setting::Memory(Some(stored)),
            source: SettingSource::Volume,
            ..
        } = self.status(SettingKey::Memory)
        else {
            return;
        };
        let (memory, needed_bytes) = (self.store.memory(), self.least_budget_bytes());
        if stored.get() < needed_bytes && !memory.metadata().every_job_fits() {
            memory.resize(Some(needed_bytes), self.passphrase_bytes());
        }
        let budget_bytes = memory.status().budget_bytes;
        if budget_bytes > stored.get() {
            log::warn!(
                "warning: the volume has outgrown its memory setting of {}, so it takes {}; raise \
                 the setting with `epsfs set`",
                text::size(stored.get()),
                text::size(budget_bytes)
            );
        }
    }
}
