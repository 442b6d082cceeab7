//! Parses `s3://[PROFILE@]BUCKET[/PREFIX]`.
//!
//! An address never names a server, which only the user's own settings may do. Addresses are stored
//! in labels, so otherwise a label could send the user's credentials anywhere.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// The address of a prefix in a bucket.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct S3Address {
    pub(super) profile: Option<String>,
    pub(super) bucket: String,
    /// The prefix, which is either empty or ends with `/`.
    pub(super) prefix: String,
}

/// Whether a path is meant as an address, valid or not. One slash is enough, because joining a
/// path's components leaves only one of the two.
pub(crate) fn is_address(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().get(..4).is_some_and(|it| it.eq_ignore_ascii_case(b"s3:/"))
}

/// Whether a path begins with `s3://ID:SECRET@`. If a path follows the `:`, the name is taken for a
/// list of paths instead, unless that part is exactly as long as AWS's secrets are.
pub(crate) fn has_keys(path: &Path) -> bool {
    let text = path.to_string_lossy();
    let user = text.get(4..).and_then(|rest| rest.trim_start_matches('/').split_once('@'));
    let is_keys = |(id, secret): (&str, &str)| {
        is_plain(id) && !secret.contains(':') && (!secret.starts_with('/') || secret.len() == 40)
    };
    is_address(path) && user.and_then(|(user, _)| user.split_once(':')).is_some_and(is_keys)
}

/// Whether a word may be a profile's name, a bucket's name or one component of a prefix.
pub(super) fn is_plain(word: &str) -> bool {
    let is_safe = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
    word.chars().all(is_safe) && !matches!(word, "" | "." | "..")
}

impl S3Address {
    pub fn parse(path: &Path) -> io::Result<Self> {
        let parse = || {
            let text = path.to_str().filter(|it| is_address(path) && it.len() <= 800)?;
            let mut parts = text[4..].split('/').filter(|part| !part.is_empty());
            let first = parts.next()?;
            let (profile, bucket) =
                first.rsplit_once('@').map_or((None, first), |(a, b)| (Some(a), b));
            let prefix = parts
                .map(|part| is_plain(part).then(|| format!("{part}/")))
                .collect::<Option<_>>()?;
            (is_plain(bucket) && profile.is_none_or(is_plain)).then(|| Self {
                profile: profile.map(Into::into),
                bucket: bucket.into(),
                prefix,
            })
        };
        let advice = "write s3://BUCKET/PREFIX or s3://PROFILE@BUCKET/PREFIX, in letters, digits and \
                      \"-_.\"; the server and the keys belong in AWS_ variables or in that profile";
        parse().ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, advice))
    }

    /// Returns the address in its canonical spelling.
    pub fn path(&self) -> PathBuf {
        let profile = self.profile.as_ref().map(|name| format!("{name}@")).unwrap_or_default();
        format!("s3://{profile}{}/{}", self.bucket, self.prefix).trim_end_matches('/').into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_spelling_and_names_no_server() {
        let path =
            |text: &str| S3Address::parse(text.as_ref()).map(|it| it.path().into_os_string());
        for text in ["s3://far@b/x/y", "S3://far@b/x/y/", "s3:/far@b//x/y"] {
            assert_eq!(path(text).unwrap(), "s3://far@b/x/y");
        }
        assert_eq!(path("s3://b/").unwrap(), "s3://b");
        for text in [
            "s3://",
            "s3://b/../c",
            "s3://key:secret@b/x",
            "s3://host:9000/b",
            "s3://@b",
            "s3://b/x?y",
            "s3://b/é",
        ] {
            assert!(path(text).unwrap_err().to_string().contains("s3://BUCKET/PREFIX"), "{text}");
        }
    }
}
