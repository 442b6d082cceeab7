//! Formats names, sizes and times for messages.
//!
//! File names and paths can hold any bytes, so they go through one of three functions before anyone
//! sees them: [`unicode`] for JSON, [`printable`] for terminals and logs, or [`shell_word`] for
//! commands that the user may paste.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

/// Converts a name to Unicode, for JSON and metrics. Bytes that are not UTF-8 become `\xNN`.
pub(crate) fn unicode(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Formats the Unix time `seconds`, and then each following second, as RFC 3339 in UTC.
pub(crate) fn times_from(seconds: i64) -> impl Iterator<Item = String> {
    // The formatter knows the years from 1970 to 9999.
    (seconds.clamp(0, 250_000_000_000) as u64..).map(|second| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(second)).to_string()
    })
}

/// Escapes a name for a terminal or a log, so that it cannot move the cursor, start a new line or
/// reorder the text around it.
pub(crate) fn printable(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for c in unicode(name).chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            text.extend(c.escape_default());
        } else {
            text.push(c);
        }
    }
    text
}

/// Quotes a name as one word of a shell command that the user may paste.
pub(crate) fn shell_word(name: impl AsRef<OsStr>) -> String {
    let bytes = name.as_ref().as_bytes();
    let harmless = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:@".contains(byte);
    let shown = printable(&name);
    if !bytes.is_empty() && bytes.iter().all(harmless) {
        shown
    } else if shown.as_bytes() == bytes {
        format!("'{}'", shown.replace('\'', r"'\''"))
    } else {
        format!("$'{}'", bytes.escape_ascii())
    }
}

/// Lists node numbers, as in "3, 7".
pub(crate) fn nodes(numbers: impl IntoIterator<Item: std::fmt::Display>) -> String {
    numbers.into_iter().map(|node| node.to_string()).collect::<Vec<_>>().join(", ")
}

/// Lists ascending node numbers. More than eight are shortened to ranges, as in "0-11, 14, 16-63".
pub(crate) fn ranges(numbers: &[u8]) -> String {
    let runs = numbers.chunk_by(|a, b| numbers.len() > 8 && a.checked_add(1) == Some(*b));
    nodes(runs.map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => nodes(run),
    }))
}

/// Names ascending node numbers in a sentence, as in "node 3" or "nodes 3, 7".
pub(crate) fn named_nodes(numbers: &[u8]) -> String {
    format!("node{} {}", if numbers.len() == 1 { "" } else { "s" }, ranges(numbers))
}

/// Formats a number with its noun, as in "1 file" and "2 files".
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Formats a size in binary units, as in "31.3 MiB".
pub(crate) fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    match power.checked_sub(1) {
        None => format!("{bytes} B"),
        Some(index) => {
            let unit = char::from(b"KMGTPE"[index as usize]);
            format!("{:.1} {unit}iB", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// Formats a size in binary units and in the decimal ones in which disks are sold, as in
/// "3.6 TiB (4.0 TB)".
pub(crate) fn size_in_both_units(bytes: u64) -> String {
    let power = bytes.max(1).ilog10() / 3;
    let Some(index) = power.checked_sub(1) else { return size(bytes) };
    let unit = char::from(b"kMGTPE"[index as usize]);
    format!("{} ({:.1} {unit}B)", size(bytes), bytes as f64 / 1000u64.pow(power) as f64)
}

/// Formats a length of time in the unit that suits it, as in "3.1 s" or "12 min".
pub(crate) fn duration(seconds: f64) -> String {
    match seconds {
        ..10.0 => format!("{seconds:.1} s"),
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        ..172_800.0 => format!("{:.0} h", seconds / 3600.0),
        _ => format!("{:.0} days", seconds / 86_400.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_a_terminal() {
        let name = OsStr::from_bytes(b"a\x1b[2J\n\xff\xc3\xa9");
        assert_eq!(unicode(name), "a\x1b[2J\n\\xffé");
        assert_eq!(printable(name), "a\\u{1b}[2J\\n\\xffé");
    }

    #[test]
    fn a_shell_reads_words_back_unchanged() {
        for name in [&b"/plain"[..], b"two words", b"it's $(id) `id`", b"a\nb\xff'\\\"", b""] {
            let command = format!("printf %s {}", shell_word(OsStr::from_bytes(name)));
            let output = std::process::Command::new("bash").args(["-c", &command]).output();
            assert_eq!(output.unwrap().stdout, name);
        }
    }

    #[test]
    fn many_nodes_are_given_as_ranges() {
        assert_eq!([named_nodes(&[3]), named_nodes(&[3, 4, 5])], ["node 3", "nodes 3, 4, 5"]);
        assert_eq!(ranges(&[0, 1, 2, 3, 4, 5, 9, 254, 255]), "0-5, 9, 254-255");
    }

    #[test]
    fn sizes_use_binary_units() {
        assert_eq!([0, 1023, 1536].map(size), ["0 B", "1023 B", "1.5 KiB"]);
        assert_eq!(size(u64::MAX), "16.0 EiB");
    }
}
