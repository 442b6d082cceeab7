//! The settings that `epsfs set` stores in the superblock, and that mount options override.
//!
//! Only those that a user has chosen are stored, so a later release may improve a default. They are
//! stored in the clear, since the memory budget is needed without the key too.
//!
//! A new key is a variant at the end of [`SettingKey`] and of [`Setting`], and a field of
//! [`SettingValues`]. That changes the bytes of no stored volume. Its syntax goes in
//! `cli/args/settings.rs`.

use std::num::NonZeroU64;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::repair::{DEFAULT_REBUILD_AFTER, DEFAULT_SCRUB_INTERVAL};

pub(crate) const MINUTES_PER_DAY: u16 = 24 * 60;

/// Names a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SettingKey {
    RepairRate,
    Scrub,
    Memory,
    Maintenance,
    RebuildAfter,
}

impl SettingKey {
    pub const ALL: [Self; 5] =
        [Self::RepairRate, Self::Scrub, Self::Memory, Self::Maintenance, Self::RebuildAfter];

    /// The word by which users know the setting.
    pub fn name(self) -> &'static str {
        ["repair_rate", "scrub", "memory", "maintenance", "rebuild_after"][self as usize]
    }

    pub fn default_setting(self) -> Setting {
        SettingValues::default().get(self)
    }
}

/// When scheduled scrubs and the moving of data may run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum MaintenanceHours {
    #[default]
    Always,
    Paused,
    /// From one minute of the local day up to another, which may be on the next day.
    Daily {
        from_minute: u16,
        to_minute: u16,
    },
}

/// A key with a value. [`SettingValues`] says what each value means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Setting {
    RepairRate(Option<NonZeroU64>),
    Scrub(Option<Duration>),
    Memory(Option<NonZeroU64>),
    Maintenance(MaintenanceHours),
    RebuildAfter(Option<Duration>),
}

impl Setting {
    pub fn key(self) -> SettingKey {
        match self {
            Self::RepairRate(_) => SettingKey::RepairRate,
            Self::Scrub(_) => SettingKey::Scrub,
            Self::Memory(_) => SettingKey::Memory,
            Self::Maintenance(_) => SettingKey::Maintenance,
            Self::RebuildAfter(_) => SettingKey::RebuildAfter,
        }
    }

    fn is_valid(self) -> bool {
        match self {
            Self::Scrub(time) | Self::RebuildAfter(time) => time != Some(Duration::ZERO),
            Self::Maintenance(MaintenanceHours::Daily { from_minute, to_minute }) => {
                from_minute != to_minute && from_minute.max(to_minute) < MINUTES_PER_DAY
            }
            _ => true,
        }
    }
}

/// A value for every key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SettingValues {
    /// The most bytes that a repair reads in a second, if there is a limit.
    pub repair_rate_bytes: Option<NonZeroU64>,
    /// The time between scheduled scrubs. `None` turns them off.
    pub scrub_interval: Option<Duration>,
    /// The memory budget. Without one, the budget follows from the machine's memory.
    pub memory_bytes: Option<NonZeroU64>,
    pub maintenance: MaintenanceHours,
    /// How long a node must be gone before a mount rebuilds it on the others. `None` means never.
    pub rebuild_after: Option<Duration>,
}

impl Default for SettingValues {
    fn default() -> Self {
        Self {
            repair_rate_bytes: None,
            scrub_interval: Some(DEFAULT_SCRUB_INTERVAL),
            memory_bytes: None,
            maintenance: MaintenanceHours::Always,
            rebuild_after: Some(DEFAULT_REBUILD_AFTER),
        }
    }
}

impl SettingValues {
    pub fn get(&self, key: SettingKey) -> Setting {
        match key {
            SettingKey::RepairRate => Setting::RepairRate(self.repair_rate_bytes),
            SettingKey::Scrub => Setting::Scrub(self.scrub_interval),
            SettingKey::Memory => Setting::Memory(self.memory_bytes),
            SettingKey::Maintenance => Setting::Maintenance(self.maintenance),
            SettingKey::RebuildAfter => Setting::RebuildAfter(self.rebuild_after),
        }
    }

    fn put(&mut self, setting: Setting) {
        match setting {
            Setting::RepairRate(bytes) => self.repair_rate_bytes = bytes,
            Setting::Scrub(interval) => self.scrub_interval = interval,
            Setting::Memory(bytes) => self.memory_bytes = bytes,
            Setting::Maintenance(hours) => self.maintenance = hours,
            Setting::RebuildAfter(time) => self.rebuild_after = time,
        }
    }
}

/// Values for some of the keys. They are stored as a list, in the order of the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "Vec<Setting>", try_from = "Vec<Setting>")]
pub(crate) struct Settings([Option<Setting>; SettingKey::ALL.len()]);

impl Settings {
    pub fn get(&self, key: SettingKey) -> Option<Setting> {
        self.0[key as usize]
    }

    pub fn put(&mut self, setting: Setting) {
        assert!(setting.is_valid(), "{setting:?} could not be read back");
        self.0[setting.key() as usize] = Some(setting);
    }

    pub fn remove(&mut self, key: SettingKey) {
        self.0[key as usize] = None;
    }

    pub fn iter(self) -> impl Iterator<Item = Setting> {
        self.0.into_iter().flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// These settings, with those of `overrides` in place of any for the same keys.
    pub fn overridden_by(self, overrides: Self) -> Self {
        self.iter().chain(overrides.iter()).collect()
    }

    /// These values, and the defaults for all other keys.
    pub fn values(self) -> SettingValues {
        let mut values = SettingValues::default();
        self.iter().for_each(|setting| values.put(setting));
        values
    }
}

impl FromIterator<Setting> for Settings {
    fn from_iter<I: IntoIterator<Item = Setting>>(list: I) -> Self {
        let mut settings = Self::default();
        list.into_iter().for_each(|setting| settings.put(setting));
        settings
    }
}

impl From<Settings> for Vec<Setting> {
    fn from(settings: Settings) -> Self {
        settings.iter().collect()
    }
}

impl TryFrom<Vec<Setting>> for Settings {
    type Error = &'static str;

    fn try_from(list: Vec<Setting>) -> Result<Self, Self::Error> {
        let is_valid = list.iter().all(|setting| setting.is_valid())
            && list.is_sorted_by(|a, b| (a.key() as usize) < b.key() as usize);
        if is_valid { Ok(list.into_iter().collect()) } else { Err("invalid settings") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::codec::{decode, encode};

    fn daily(from_minute: u16, to_minute: u16) -> Setting {
        Setting::Maintenance(MaintenanceHours::Daily { from_minute, to_minute })
    }

    #[test]
    fn settings_have_fixed_bytes() {
        let settings = Settings::from_iter([
            Setting::RebuildAfter(None),
            daily(200, 60),
            Setting::Memory(None),
            Setting::Scrub(Some(Duration::from_secs(9))),
            Setting::RepairRate(NonZeroU64::new(7)),
        ]);
        let expected = [5, 0, 1, 7, 1, 1, 9, 0, 2, 0, 3, 2, 200, 60, 4, 0];
        assert_eq!(encode(&settings), expected);
        assert_eq!(decode(&mut &expected[..]), Ok(settings));
    }

    #[test]
    fn a_list_that_no_writer_makes_is_damaged() {
        let (off, never) = (Setting::Scrub(None), Setting::Scrub(Some(Duration::ZERO)));
        for list in [vec![off, off], vec![never], vec![daily(5, 5)], vec![daily(0, 1440)]] {
            assert!(decode::<Settings>(&mut &encode(&list)[..]).is_err(), "{list:?}");
        }
    }
}
