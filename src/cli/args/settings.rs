//! The syntax of the settings, which `epsfs set` and the mount options share. What [`value_text`]
//! writes, [`parse`] reads back as the same value.

use std::num::NonZeroU64;
use std::time::Duration;

use itertools::Itertools;

use super::units;
use crate::format::settings::{MINUTES_PER_DAY, MaintenanceHours, Setting, SettingKey};
use crate::maintenance::SettingChange;

/// Parses the name of a setting.
pub(crate) fn key(name: &str) -> Result<SettingKey, String> {
    SettingKey::ALL.into_iter().find(|key| key.name() == name.trim()).ok_or_else(|| {
        let names = SettingKey::ALL.into_iter().map(SettingKey::name).join(", ");
        format!("there is no setting {name:?}; the settings are {names}")
    })
}

/// Parses `KEY=VALUE` for `epsfs set`. Unlike a mount option, that lasts, so a rate or a time must
/// have a clear unit: `scrub=30` would scrub without end, and `repair_rate=50` would stall repairs.
pub(crate) fn pair(text: &str) -> Result<SettingChange, String> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    let (change, value) = (parse(key(name)?, value)?, value.trim());
    let is_number = |text: &str| text.trim().parse::<f64>().is_ok();
    let (number, minutes) = (value.trim_end_matches("/s"), value.strip_suffix('m'));
    match (change.setting().key(), minutes.filter(|it| is_number(it)).map(str::trim)) {
        (SettingKey::RepairRate, _) if is_number(number) => {
            Err(format!("add a unit, as in repair_rate={number}M, or B for bytes"))
        }
        (SettingKey::Scrub, _) if is_number(value) => {
            Err(format!("add a unit, as in scrub={value}d for days"))
        }
        (SettingKey::RebuildAfter, _) if is_number(value) => {
            Err(format!("add a unit, as in rebuild_after={value}min for minutes"))
        }
        (SettingKey::Scrub, Some(count)) => {
            Err(format!("write scrub={count}months or scrub={count}min, whichever you mean"))
        }
        _ => Ok(change),
    }
}

/// Parses a value for `key`. The error lists the choices.
pub(crate) fn parse(key: SettingKey, value: &str) -> Result<SettingChange, String> {
    let size = |text| units::size(text).ok().and_then(NonZeroU64::new).map(Some);
    let setting = match (key, value.trim()) {
        (_, "default") => return Ok(SettingChange::Reset(key)),
        (SettingKey::RepairRate, "off") => Some(Setting::RepairRate(None)),
        (SettingKey::RepairRate, rate) => size(rate).map(Setting::RepairRate),
        (SettingKey::Scrub, "off") => Some(Setting::Scrub(None)),
        (SettingKey::Scrub, time) => units::duration(time).ok().map(Some).map(Setting::Scrub),
        (SettingKey::Memory, "auto") => Some(Setting::Memory(None)),
        (SettingKey::Memory, bytes) => size(bytes).map(Setting::Memory),
        (SettingKey::Maintenance, text) => hours(text).map(Setting::Maintenance),
        (SettingKey::RebuildAfter, "off") => Some(Setting::RebuildAfter(None)),
        (SettingKey::RebuildAfter, time) => {
            units::duration(time).ok().map(Some).map(Setting::RebuildAfter)
        }
    };
    let choices = match key {
        SettingKey::RepairRate => "a positive size for each second (such as 50M), off",
        SettingKey::Scrub => "a positive length of time (such as 12h or 30d), off",
        SettingKey::Memory => "a size (such as 512M or 2G), auto",
        SettingKey::Maintenance => "on, paused, two different times of day (such as 22:00-06:00)",
        SettingKey::RebuildAfter => "a positive length of time (such as 30min or 2h), off",
    };
    let refusal = || format!("write {}=VALUE, where VALUE is {choices}, or default", key.name());
    setting.map(SettingChange::Put).ok_or_else(refusal)
}

fn hours(text: &str) -> Option<MaintenanceHours> {
    match text {
        "on" => Some(MaintenanceHours::Always),
        "paused" => Some(MaintenanceHours::Paused),
        _ => {
            let (from, to) = text.split_once('-')?;
            let (from_minute, to_minute) = (minute_of_day(from)?, minute_of_day(to)?);
            (from_minute != to_minute).then_some(MaintenanceHours::Daily { from_minute, to_minute })
        }
    }
}

/// Parses "6:30", "06:30" or "24:00".
fn minute_of_day(text: &str) -> Option<u16> {
    let (hour, minute) = text.trim().split_once(':').filter(|(_, minute)| minute.len() == 2)?;
    let number = |digits: &str| {
        digits.parse::<u8>().ok().filter(|_| !digits.starts_with('+')).map(u16::from)
    };
    let minutes = number(hour)? * 60 + number(minute).filter(|minute| *minute < 60)?;
    (minutes <= MINUTES_PER_DAY).then_some(minutes % MINUTES_PER_DAY)
}

/// Writes a setting's value as a user would, without rounding it.
pub(crate) fn value_text(setting: Setting) -> String {
    match setting {
        Setting::RepairRate(None) | Setting::Scrub(None) | Setting::RebuildAfter(None) => {
            "off".into()
        }
        Setting::Memory(None) => "auto".into(),
        Setting::RepairRate(Some(bytes)) | Setting::Memory(Some(bytes)) => {
            let binary = [(1 << 40, "T"), (1 << 30, "G"), (1 << 20, "M")];
            let others = [(1_000_000_000, "GB"), (1_000_000, "MB"), (1 << 10, "K"), (1000, "KB")];
            in_first_whole_unit(bytes.get(), binary.into_iter().chain(others), "B")
        }
        Setting::Scrub(Some(time)) | Setting::RebuildAfter(Some(time)) => duration_text(time),
        Setting::Maintenance(MaintenanceHours::Always) => "on".into(),
        Setting::Maintenance(MaintenanceHours::Paused) => "paused".into(),
        Setting::Maintenance(MaintenanceHours::Daily { from_minute, to_minute }) => {
            [from_minute, to_minute].map(|it| format!("{:02}:{:02}", it / 60, it % 60)).join("-")
        }
    }
}

fn duration_text(time: Duration) -> String {
    match time.subsec_nanos() {
        0 => in_first_whole_unit(time.as_secs(), [(86_400, "d"), (3600, "h"), (60, "min")], "s"),
        _ => humantime::format_duration(time).to_string().replace(' ', ""),
    }
}

fn in_first_whole_unit(
    number: u64,
    units: impl IntoIterator<Item = (u64, &'static str)>,
    smallest: &'static str,
) -> String {
    let whole = units.into_iter().find(|(size, _)| number.is_multiple_of(*size));
    let (size, name) = whole.unwrap_or((1, smallest));
    format!("{}{name}", number / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shown_in_a_form_that_reads_back_as_the_same() {
        for (typed, shown) in [
            ("repair_rate=50 MiB/s", "50M"),
            ("repair_rate=100MB", "100MB"),
            ("repair_rate=4097b", "4097B"),
            ("repair_rate=default", "off"),
            ("memory=1.5G", "1536M"),
            ("memory=auto\r", "auto"),
            ("scrub=2 weeks", "14d"),
            ("scrub=1h 30m", "90min"),
            ("scrub=1500ms", "1s500ms"),
            ("scrub=default", "30d"),
            ("maintenance=1:05 - 24:00", "01:05-00:00"),
            ("rebuild_after=default", "30min"),
            ("rebuild_after=120m", "2h"),
            ("rebuild_after=off", "off"),
            ("maintenance=paused", "paused"),
            ("maintenance=default", "on"),
        ] {
            let setting = pair(typed).unwrap().setting();
            assert_eq!(value_text(setting), shown);
            let again = pair(&format!("{}={shown}", setting.key().name()));
            assert_eq!(again, Ok(SettingChange::Put(setting)));
        }
    }

    #[test]
    fn only_a_mount_option_may_leave_its_unit_in_doubt() {
        for (name, value, advice) in [
            ("scrub", "30", "scrub=30d"),
            ("scrub", "3 m", "scrub=3months or scrub=3min"),
            ("rebuild_after", "30", "rebuild_after=30min"),
            ("repair_rate", "50", "repair_rate=50M"),
            ("repair_rate", "50/s", "repair_rate=50M"),
        ] {
            assert!(pair(&format!("{name}={value}")).unwrap_err().contains(advice), "{value}");
            assert!(advice.split(" or ").all(|it| pair(it).is_ok()), "{advice}");
            assert!(parse(key(name).unwrap(), value).is_ok());
        }
    }

    #[test]
    fn a_mistake_is_answered_with_the_choices() {
        for value in
            ["", "off", "22-6", "1:00-1:00", "0:00-24:00", "24:01-1:00", "1:60-3:00", "1:+5-3:00"]
        {
            assert!(parse(SettingKey::Maintenance, value).unwrap_err().contains("on, paused"));
        }
        for text in ["scrub", "scrub=0", "memory=off", "memory=50%", "repair_rate=0"] {
            assert!(pair(text).unwrap_err().ends_with("or default"), "{text}");
        }
        assert!(pair("speed=1").unwrap_err().contains("repair_rate, scrub, memory, maintenance"));
    }
}
