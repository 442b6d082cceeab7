//! The addresses of nodes: a path on this machine, or `s3://[PROFILE@]BUCKET[/PREFIX]`.
//!
//! Addresses are kept and passed around as `Path`s. Whoever needs to know more of one asks
//! [`NodeAddress`], and does not look at the text.
//!
//! # Invariants
//!
//! - An address never names a server, which only the user's own settings may do. Addresses are
//!   stored in labels, so otherwise a label could send the user's credentials anywhere.
//! - Every `match` on a `NodeAddress` names each kind, so that a new kind does not compile until
//!   all of them have decided about it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// A node's address, sorted by the kind of storage that it is meant for. It need not be valid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NodeAddress<'a> {
    /// A path on this machine, which may lead to a network file system.
    Path(&'a Path),
    /// A URL for a prefix in an S3 bucket.
    S3(&'a Path),
}

impl<'a> NodeAddress<'a> {
    /// Sorts an address by its scheme. One slash after the colon is enough, because joining a
    /// path's components leaves only one of the two.
    pub fn of(address: &'a Path) -> Self {
        let text = address.as_os_str().as_encoded_bytes();
        let scheme = text.windows(2).position(|it| it == b":/").map(|len| &text[..len]);
        scheme.and_then(|it| Self::with_scheme(it, address)).unwrap_or(Self::Path(address))
    }

    fn with_scheme(scheme: &[u8], url: &'a Path) -> Option<Self> {
        match &scheme.to_ascii_lowercase()[..] {
            b"s3" => Some(Self::S3(url)),
            _ => None,
        }
    }

    /// Whether `word`, followed by `://`, begins an address that is no path.
    pub fn is_scheme(word: &[u8]) -> bool {
        Self::with_scheme(word, Path::new("")).is_some()
    }

    /// Whether this is a path, which has directories above it and can be looked at without the
    /// user's credentials for any server.
    pub fn is_path(self) -> bool {
        match self {
            Self::Path(_) => true,
            Self::S3(_) => false,
        }
    }

    /// Whether the node is in a bucket, and so has a given size instead of a disk.
    pub fn is_in_bucket(self) -> bool {
        self.bucket().is_some()
    }

    /// Returns the front of the address that names its bucket, if it has one.
    pub fn bucket(self) -> Option<PathBuf> {
        match self {
            Self::Path(_) => None,
            Self::S3(url) => Some(url.components().take(2).collect()),
        }
    }

    /// Returns a URL in its one spelling. Anything but a valid URL gets an error that says how to
    /// write one.
    pub fn canonical_url(self) -> io::Result<PathBuf> {
        match self {
            Self::Path(_) => Err(invalid_url()),
            Self::S3(url) => S3Address::parse(url).map(|it| it.path()),
        }
    }

    /// Whether this is a whole and valid URL, so that its colon does not separate a list.
    pub fn is_valid_url(self) -> bool {
        self.canonical_url().is_ok()
    }

    /// Whether the user has put access keys into the address. No message may then quote it.
    pub fn has_keys(self) -> bool {
        match self {
            Self::Path(_) => false,
            Self::S3(url) => S3Address::has_keys(url),
        }
    }

    /// Whether a label may have this address for a node that it says is, or is not, in a bucket.
    /// This is a part of the format: other releases count any other label as damaged.
    pub(super) fn is_valid_in_label(self, is_bucket: bool) -> bool {
        match self {
            // Each kind accepts its own scheme.
            Self::Path(it) | Self::S3(it) => it.is_absolute() || is_bucket && it.starts_with("s3:"),
        }
    }
}

fn invalid_url() -> io::Error {
    let advice = "write s3://BUCKET/PREFIX or s3://PROFILE@BUCKET/PREFIX, in letters, digits and \
                  \"-_.\"; the server and the keys belong in AWS_ variables or in that profile";
    io::Error::new(ErrorKind::InvalidInput, advice)
}

/// The parts of a valid `s3://` address.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct S3Address {
    pub profile: Option<String>,
    pub bucket: String,
    /// The prefix, which is either empty or ends with `/`.
    pub prefix: String,
}

/// Whether a word may be a profile's name, a bucket's name or one component of a prefix.
pub(crate) fn is_plain(word: &str) -> bool {
    let is_safe = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
    word.chars().all(is_safe) && !matches!(word, "" | "." | "..")
}

impl S3Address {
    pub fn parse(path: &Path) -> io::Result<Self> {
        let is_s3 = NodeAddress::of(path) == NodeAddress::S3(path);
        let parse = || {
            let text = path.to_str().filter(|it| is_s3 && it.len() <= 800)?;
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
        parse().ok_or_else(invalid_url)
    }

    /// Whether a URL begins with `s3://ID:SECRET@`. If a path follows the `:`, the name is taken
    /// for a list of paths instead, unless that part is exactly as long as AWS's secrets are.
    fn has_keys(url: &Path) -> bool {
        let text = url.to_string_lossy();
        let user = text.get(4..).and_then(|rest| rest.trim_start_matches('/').split_once('@'));
        let is_keys = |(id, secret): (&str, &str)| {
            is_plain(id)
                && !secret.contains(':')
                && (!secret.starts_with('/') || secret.len() == 40)
        };
        user.and_then(|(user, _)| user.split_once(':')).is_some_and(is_keys)
    }

    /// Returns the address in its canonical spelling.
    fn path(&self) -> PathBuf {
        let profile = self.profile.as_ref().map(|name| format!("{name}@")).unwrap_or_default();
        format!("s3://{profile}{}/{}", self.bucket, self.prefix).trim_end_matches('/').into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> NodeAddress<'_> {
        NodeAddress::of(text.as_ref())
    }

    #[test]
    fn only_a_known_scheme_at_the_front_makes_a_url() {
        for text in ["s3://b/x", "S3://b", "s3:/b", "s3://", "s3://b:/mnt/a"] {
            assert!(!of(text).is_path() && of(text).is_in_bucket(), "{text}");
        }
        for text in ["", "s3", "s3:", "s3:b", "./s3://b", "/mnt/a:s3://b", "gs://b", "s33://b"] {
            assert!(of(text).is_path() && !of(text).is_in_bucket(), "{text}");
            assert!(!of(text).is_valid_url(), "{text}");
        }
        assert!(NodeAddress::is_scheme(b"S3") && !NodeAddress::is_scheme(b"s3://b"));
        assert_eq!(of("s3://far@b/x/y").bucket().unwrap(), Path::new("s3://far@b"));
    }

    #[test]
    fn keys_are_told_from_a_profile_and_from_a_list() {
        assert!(of("s3://id:secret@b/x").has_keys());
        for text in ["s3://far@b/x", "s3://b:/mnt/a@1", "/mnt/id:secret@b"] {
            assert!(!of(text).has_keys(), "{text}");
        }
    }

    #[test]
    fn a_label_has_absolute_paths_and_urls_only_for_buckets() {
        assert!(of("/mnt/a").is_valid_in_label(false) && of("s3://b").is_valid_in_label(true));
        assert!(!of("s3://b").is_valid_in_label(false));
        for text in ["mnt/a", "S3://b", "gs://b"] {
            assert!(!of(text).is_valid_in_label(true), "{text}");
        }
    }

    #[test]
    fn an_address_has_one_spelling_and_names_no_server() {
        let path = |text: &str| of(text).canonical_url().map(PathBuf::into_os_string);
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
