//! Tells what the kernel and udev know of a drive: its model, its serial number, its protocol, and
//! how much it has been used.
//!
//! Only files that anyone may read are used, and only those that the kernel answers from memory. So
//! this needs no root, and sends no command to a drive. There are no locks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::devices::host_path;
use crate::format::drives::{DriveIdentity, MAX_DRIVE_TEXT_CHARS};
use crate::text;

/// The command set in which a drive is asked about its health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Sata,
    Scsi,
    Nvme,
    /// The drive is behind a USB bridge, whose make decides.
    Usb,
}

/// A whole disk that the kernel knows, by its directory in /sys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Drive(PathBuf);

impl Drive {
    pub(super) fn at(dir: PathBuf) -> Self {
        Self(dir)
    }

    /// Finds the one drive with this serial number among all that are connected. A USB bridge's own
    /// number does not count: it is the same for every bay, and for whatever is put into a dock.
    pub fn find(serial: &str) -> Option<Self> {
        let entries = host_path("sys/block").read_dir().ok()?.flatten();
        let drives = entries.filter_map(|entry| entry.path().canonicalize().ok()).map(Self);
        let mut matching = drives.filter(|it| it.identity().serial.as_deref() == Some(serial));
        matching.next().filter(|only| matching.next().is_none() && !only.is_hidden_by_bridge())
    }

    /// Whether udev has not reached the drive through its USB bridge, and so describes the bridge.
    fn is_hidden_by_bridge(&self) -> bool {
        self.protocol() == Some(Protocol::Usb)
            && udev_property(&self.udev_record(), "ID_BUS") != Some(b"ata")
    }

    /// The kernel's name for the drive, such as "sda".
    pub fn name(&self) -> String {
        text::unicode(self.0.file_name().unwrap_or_default())
    }

    /// The drive's path in /dev, which holds only while the drive stays connected.
    pub fn device(&self) -> String {
        // /sys writes a slash in a name as an exclamation mark.
        format!("/dev/{}", self.name().replace('!', "/"))
    }

    pub fn is_connected(&self) -> bool {
        self.0.exists()
    }

    pub fn identity(&self) -> DriveIdentity {
        self.identity_with(&self.udev_record())
    }

    fn udev_record(&self) -> Vec<u8> {
        let number = self.text("dev").unwrap_or_default();
        std::fs::read(host_path("run/udev/data").join(format!("b{number}"))).unwrap_or_default()
    }

    /// `udev` is udev's record of the drive. It comes first, because /sys has only 16 characters of
    /// a SATA drive's model, and may name a USB bridge instead of the drive behind it.
    fn identity_with(&self, udev: &[u8]) -> DriveIdentity {
        let raw = |key| udev_property(udev, key);
        let property = |key| tidy(raw(key)?);
        let model = raw("ID_MODEL_ENC").and_then(|it| tidy(&unescape(it)));
        let model = model.or_else(|| self.text("device/model")).or_else(|| property("ID_MODEL"));
        // On the SCSI bus, udev's short serial is the world-wide name.
        let is_scsi = raw("ID_BUS") == Some(b"scsi");
        let serial = property("ID_SCSI_SERIAL")
            .or_else(|| property("ID_SERIAL_SHORT").filter(|_| !is_scsi))
            .or_else(|| self.text("device/serial"))
            // The kernel's copy of the SCSI page with the serial number has a header of 4 bytes.
            .or_else(|| tidy(std::fs::read(self.0.join("device/vpd_pg80")).ok()?.get(4..)?))
            .or_else(|| property("ID_SERIAL"));
        DriveIdentity { model, serial }
    }

    /// Returns `None` for a kind of drive that has no SMART, such as a virtual disk or an SD card.
    pub(super) fn protocol(&self) -> Option<Protocol> {
        let is_usb = |part: &OsStr| part.as_bytes().starts_with(b"usb");
        match self.name() {
            name if name.starts_with("nvme") => Some(Protocol::Nvme),
            name if !name.starts_with("sd") => None,
            _ if self.0.iter().any(is_usb) => Some(Protocol::Usb),
            _ if self.text("device/vendor").as_deref() == Some("ATA") => Some(Protocol::Sata),
            _ => Some(Protocol::Scsi),
        }
    }

    /// Whether the drive has platters, or does not say.
    pub fn may_spin(&self) -> bool {
        self.text("queue/rotational").as_deref() != Some("0")
    }

    /// Whether the kernel has powered the drive down. Merely opening it would then wake it.
    pub fn is_suspended(&self) -> bool {
        self.text("device/power/runtime_status").is_some_and(|it| it.starts_with("suspend"))
    }

    /// The sectors that have been read and written. Questions about health do not count.
    pub fn sectors_moved(&self) -> Option<u64> {
        let counters = std::fs::read_to_string(self.0.join("stat")).ok()?;
        let counter = |index| counters.split_whitespace().nth(index)?.parse::<u64>().ok();
        Some(counter(2)?.wrapping_add(counter(6)?))
    }

    fn text(&self, file: impl AsRef<Path>) -> Option<String> {
        tidy(&std::fs::read(self.0.join(file)).ok()?)
    }
}

fn udev_property<'a>(record: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let start = format!("E:{key}=");
    record.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(start.as_bytes()))
}

/// Removes the padding from a drive's text, and limits its length. Returns `None` if it is blank.
fn tidy(bytes: &[u8]) -> Option<String> {
    let text = text::unicode(OsStr::from_bytes(bytes));
    let text = text.trim_matches(|c: char| c == '\0' || c.is_ascii_whitespace());
    (!text.is_empty()).then(|| text.chars().take(MAX_DRIVE_TEXT_CHARS).collect())
}

/// Undoes udev's `\xNN` escapes.
fn unescape(mut escaped: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(first) = escaped.first() {
        let digits = escaped.strip_prefix(b"\\x").and_then(|rest| rest.get(..2));
        let byte = digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 16).ok());
        bytes.push(byte.unwrap_or(*first));
        escaped = &escaped[if byte.is_some() { 4 } else { 1 }..];
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the protocol, model and serial number of a drive with these files.
    fn describe(dir: &str, files: &[(&str, &[u8])], udev: &str) -> (Option<Protocol>, [String; 2]) {
        let temp = tempfile::tempdir().unwrap();
        let drive = Drive(temp.path().join(dir));
        std::fs::create_dir_all(drive.0.join("device")).unwrap();
        for (name, bytes) in files {
            std::fs::write(drive.0.join("device").join(name), bytes).unwrap();
        }
        let DriveIdentity { model, serial } = drive.identity_with(udev.as_bytes());
        (drive.protocol(), [model, serial].map(Option::unwrap_or_default))
    }

    #[test]
    fn each_kind_of_drive_is_named_as_on_its_sticker() {
        let is = |protocol, texts: [&str; 2]| (protocol, texts.map(String::from));
        let sata: &[(_, &[u8])] = &[
            ("vendor", b"ATA     \n"),
            ("model", b"WDC WD40EFRX-68N\n"),
            ("vpd_pg80", b"\0\x80\0\x14     WD-WCC7K1234567"),
        ];
        let udev = "E:ID_BUS=ata\nE:ID_MODEL_ENC=WDC\\x20WD40EFRX-68N32N0\\x20\\x20\n\
                    E:ID_SERIAL_SHORT=WD-WCC7K1234567\n";
        let (short, whole) = ("WDC WD40EFRX-68N", "WDC WD40EFRX-68N32N0");
        assert_eq!(describe("sda", sata, ""), is(Some(Protocol::Sata), [short, "WD-WCC7K1234567"]));
        let named = [whole, "WD-WCC7K1234567"];
        assert_eq!(describe("sda", sata, udev), is(Some(Protocol::Sata), named));
        assert_eq!(describe("usb2/sda", &[], udev), is(Some(Protocol::Usb), named));

        let sas: &[(_, &[u8])] = &[("model", b"ST4000NM0043\n"), ("vpd_pg80", b"\0\x80\0\x04Z1Z5")];
        let udev = "E:ID_BUS=scsi\nE:ID_SERIAL_SHORT=5000c50012345678\n";
        assert_eq!(describe("sdb", sas, udev), is(Some(Protocol::Scsi), ["ST4000NM0043", "Z1Z5"]));

        let nvme: &[(_, &[u8])] = &[("model", b"An SSD   \n"), ("serial", b"S4\xff6  \n")];
        assert_eq!(describe("nvme0n1", nvme, ""), is(Some(Protocol::Nvme), ["An SSD", "S4\\xff6"]));
        assert_eq!(describe("vda", &[], "E:ID_SERIAL=disk-1\n"), is(None, ["", "disk-1"]));
    }

    #[test]
    fn odd_text_is_kept_within_the_limit() {
        assert_eq!(unescape(br"a\x2\xzz\x41\x"), br"a\x2\xzzA\x");
        assert_eq!(tidy(b" \0\n"), None);
        assert_eq!(tidy(&[0xff; 999]).unwrap().len(), MAX_DRIVE_TEXT_CHARS);
    }
}
