//! Reads the exit code and the JSON of `smartctl`, for SATA, SAS and NVMe drives.
//!
//! Any part may be missing or of another type, since drives and releases differ. Such a part counts
//! as not reported.

use serde_json::Value;

use crate::format::drives::{SmartCounts, SmartReading};

/// The exit codes that `smartctl` is told to use. Its own code is a set of bits, in which the
/// lowest, for a bad command line, only occurs alone. So these two cannot mean anything else.
pub(super) const EXIT_ASLEEP: i32 = 3;
pub(super) const EXIT_NO_POWER_CHECK: i32 = 5;
const EXIT_BAD_COMMAND_LINE: i32 = 1;

/// The most characters of an error message that are kept.
const MAX_MESSAGE_CHARS: usize = 200;

/// The outcome of asking a drive.
#[derive(Debug, PartialEq)]
pub(crate) enum SmartAnswer {
    /// The drive's figures. Their time is left for the caller to fill in.
    Read(Box<SmartReading>),
    Asleep,
    /// The drive was not asked, because its bridge, or a `smartctl` before 7.3, cannot make sure
    /// that it is awake.
    MayBeAsleep,
    /// An earlier `smartctl` for the drive has not ended.
    Busy,
    /// There are no figures, for this reason. That says nothing of the drive's health.
    Unavailable(String),
}

impl SmartAnswer {
    /// `code` is `None` if the program was killed. `is_awake` is as in `Smartctl::ask`.
    pub(super) fn parse(code: Option<i32>, output: &[u8], is_awake: bool) -> Self {
        let json: Value = serde_json::from_slice(output).unwrap_or_default();
        match (code, reading(&json)) {
            (None, _) => Self::Unavailable("smartctl gave no answer".into()),
            (Some(EXIT_ASLEEP), _) => Self::Asleep,
            (Some(EXIT_NO_POWER_CHECK | EXIT_BAD_COMMAND_LINE), _) if !is_awake => {
                Self::MayBeAsleep
            }
            (Some(EXIT_BAD_COMMAND_LINE), _) if json.is_null() => {
                Self::Unavailable("smartctl must be of release 7.0 or later".into())
            }
            // The other bits tell of a failing drive, or of one command among several that failed.
            (_, Some(reading)) => Self::Read(reading.into()),
            (_, None) => {
                let message = json["smartctl"]["messages"][0]["string"].as_str();
                let message = message.unwrap_or("smartctl reports no figures");
                Self::Unavailable(message.chars().take(MAX_MESSAGE_CHARS).collect())
            }
        }
    }
}

fn reading(json: &Value) -> Option<SmartReading> {
    let nvme = &json["nvme_smart_health_information_log"];
    let scsi_errors = ["read", "write", "verify"]
        .iter()
        .filter_map(|kind| {
            json["scsi_error_counter_log"][kind]["total_uncorrected_errors"].as_u64()
        })
        .reduce(u64::saturating_add);
    let counts = SmartCounts {
        reallocated_sectors: attribute(json, 5, &["Realloc", "Retired"])
            .or(json["scsi_grown_defect_list"].as_u64()),
        pending_sectors: attribute(json, 197, &["Pending_Sector"]),
        uncorrectable_sectors: attribute(json, 198, &["Uncorr"]),
        media_errors: attribute(json, 187, &["Uncorr"])
            .or(scsi_errors)
            .or(nvme["media_errors"].as_u64()),
    };
    let passed = json["smart_status"]["passed"].as_bool();
    (passed.is_some() || counts != SmartCounts::default()).then(|| SmartReading {
        read_at: 0,
        passed,
        counts,
        temperature_celsius: json["temperature"]["current"].as_i64(),
        power_on_hours: json["power_on_time"]["hours"].as_u64(),
        percent_used: nvme["percentage_used"]
            .as_u64()
            .or(json["scsi_percentage_used_endurance_indicator"].as_u64()),
    })
}

/// Returns the count in an ATA attribute. Some makers use the same id for something harmless, so
/// its name must have one of `words`.
fn attribute(json: &Value, id: u64, words: &[&str]) -> Option<u64> {
    let found =
        json["ata_smart_attributes"]["table"].as_array()?.iter().find(|it| it["id"] == id)?;
    let name = found["name"].as_str()?;
    words.iter().any(|word| name.contains(word)).then_some(())?;
    // The raw value may pack several numbers. The text begins with the count.
    found["raw"]["string"].as_str()?.split([' ', '/']).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn recorded(name: &str, code: i32) -> SmartAnswer {
        let path = format!("{}/tests/smart/{name}.json", env!("CARGO_MANIFEST_DIR"));
        SmartAnswer::parse(Some(code), &std::fs::read(path).unwrap(), false)
    }

    #[test]
    fn recordings_of_sata_sas_and_nvme_drives_are_read() {
        let figures = |name, code| {
            let SmartAnswer::Read(it) = recorded(name, code) else { panic!("{name}") };
            let counts = Vec::from_iter(it.counts.named());
            json!([it.passed, counts, it.temperature_celsius, it.power_on_hours, it.percent_used])
        };
        let sata = json!([
            ["reallocated_sectors", 1975],
            ["pending_sectors", 8],
            ["uncorrectable_sectors", 0]
        ]);
        assert_eq!(figures("sata", 216), json!([false, sata, 25, 65592, null]));
        let sas = json!([["reallocated_sectors", 56], ["media_errors", 0]]);
        assert_eq!(figures("sas", 0), json!([true, sas, 34, 43549, null]));
        assert_eq!(figures("nvme", 0), json!([true, [["media_errors", 7]], 35, 12798, 3]));
        let denied = recorded("denied", 2);
        assert!(matches!(denied, SmartAnswer::Unavailable(why) if why.contains("Open failed")));
    }

    #[test]
    fn a_drive_that_was_not_asked_has_no_figures() {
        let parse = |code, is_awake| SmartAnswer::parse(code, b"=======> INVALID", is_awake);
        assert_eq!(parse(Some(3), true), SmartAnswer::Asleep);
        assert_eq!(parse(Some(5), false), SmartAnswer::MayBeAsleep);
        assert_eq!(parse(Some(1), false), SmartAnswer::MayBeAsleep);
        for (code, words) in [(Some(1), "7.0"), (Some(0), "no figures"), (None, "no answer")] {
            assert!(
                matches!(parse(code, true), SmartAnswer::Unavailable(it) if it.contains(words))
            );
        }
    }

    #[test]
    fn packed_and_reused_attributes_raise_no_alarm() {
        let json = json!({"temperature": [], "ata_smart_attributes": {"table": [
            {"id": 5, "name": "Reallocated_Sector_Ct", "raw": {"value": 131072000, "string": "0 (2000 0)"}},
            {"id": 197, "name": "Current_Pending_ECC_Cnt", "raw": {"value": 1, "string": "1"}},
            {"id": 198, "name": "Host_Reads_GiB", "raw": {"value": 900, "string": "900"}},
            7,
        ]}});
        let counts = reading(&json).unwrap().counts;
        assert_eq!(Vec::from_iter(counts.named()), [("reallocated_sectors", 0)]);
    }
}
