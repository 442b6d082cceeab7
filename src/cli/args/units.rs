//! Parses sizes, rates, lengths of time and the names of codes.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::code::CodeKind;

/// Returns a parser for a code's name, which also lists the codes in help and completions. A name
/// stands for the latest version of its code.
pub(crate) fn code() -> impl TypedValueParser<Value = CodeKind> {
    let names = CodeKind::families().map(|kind| kind.to_string());
    PossibleValuesParser::new(names).try_map(|name| name.parse().map(CodeKind::latest))
}

/// Parses a size or a rate, such as "4096", "64k", "1.5 GiB", "100MB" or "50M/s". As in `dd`, K and
/// KiB are 1024, and KB is 1000.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let plain = lower.strip_suffix("/s").unwrap_or(&lower);
    let (number, unit) = plain.split_at(plain.find(char::is_alphabetic).unwrap_or(plain.len()));
    let scale = || {
        if matches!(unit, "" | "b") {
            return Some(1.0);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let power = "kmgtp".find(prefix)? as i32 + 1;
        match rest {
            "" | "i" | "ib" => Some(1024f64.powi(power)),
            "b" => Some(1000f64.powi(power)),
            _ => None,
        }
    };
    let bytes =
        number.trim().parse::<f64>().ok().zip(scale()).map(|(number, scale)| number * scale);
    let in_range = bytes.filter(|bytes| (1.0..u64::MAX as f64).contains(bytes));
    in_range.map(|bytes| bytes.round() as u64).ok_or_else(|| {
        format!("{text:?} is not a size; write a positive one such as 4096, 64K, 1.5GiB or 100MB")
    })
}

/// Parses a size that may also be 0.
pub(crate) fn size_or_zero(text: &str) -> Result<u64, String> {
    if text.trim() == "0" { Ok(0) } else { size(text) }
}

/// Parses a length of time, such as "30" (seconds), "500ms", "12h" or "2 weeks".
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let bare =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let parsed = bare.or_else(|| humantime::parse_duration(text.trim()).ok());
    parsed.filter(|time| !time.is_zero()).ok_or_else(|| {
        format!("{text:?} is not a length of time; write a positive one such as 10s, 12h or 30d")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_the_usual_spellings() {
        for text in ["1048576", "1M", "1m", "1MiB", "1 mib", "1Mi", "1024K", " 1M/s ", "1048576B"] {
            assert_eq!(size(text), Ok(1 << 20), "{text}");
        }
        assert_eq!((size("1.5G"), size("100MB/s")), (Ok(3 << 29), Ok(100_000_000)));
        for text in
            ["", "M", "0", "-1M", "1X", "1,5G", "1e3", "nan", "inf", "99999999P", "1é", "1Mbit"]
        {
            assert!(size(text).unwrap_err().contains("such as"), "{text}");
        }
    }

    #[test]
    fn times_take_the_usual_spellings() {
        assert_eq!(duration("30"), Ok(Duration::from_secs(30)));
        assert_eq!(duration("500ms"), Ok(Duration::from_millis(500)));
        assert_eq!(duration("2 weeks"), duration("14d"));
        assert!(["", "0", "-1", "soon", "inf"].iter().all(|text| duration(text).is_err()));
    }
}
