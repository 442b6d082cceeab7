//! Reads one of the two files in which AWS's tools keep their profiles.
//!
//! The parser is that of AWS's Rust SDK. AWS's command-line client accepts a few more forms, which
//! are first rewritten, line for line. No error quotes the file, since it may hold secrets. It takes
//! no locks.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::task::{Context, Poll, Waker};

use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_runtime::env_config::property::PropertiesKey;
use aws_runtime::env_config::section::EnvConfigSections;
use aws_runtime::env_config::source;
use itertools::Itertools;

use super::profile::unusable;

/// It stands before a `;` or `#` that the parser must not take for the start of a comment.
const ESCAPE: &str = "\0";

#[derive(Default)]
pub(super) struct ConfigFile(EnvConfigSections);

/// Rewrites what only the command-line client accepts: a quoted name in a title, settings and
/// comments that are indented, `:` in place of `=`, and a command with `;` or `#` in it.
fn in_sdk_form(text: &str) -> String {
    // A line continues a setting only if it is indented further than that.
    let mut setting_indent = None;
    let rewrite = |line: &str| {
        let (indent, bare) = (line.len() - line.trim_start().len(), line.trim());
        if bare.is_empty() || bare.starts_with(['#', ';']) {
            return String::new();
        }
        if setting_indent.is_some_and(|outer| indent > outer) {
            return format!(" {bare}");
        }
        setting_indent = Some(indent).filter(|_| !bare.starts_with('['));
        match bare.split_once(['=', ':']) {
            _ if bare.starts_with('[') => bare.replace(['"', '\''], ""),
            Some((key, command)) if key.trim().eq_ignore_ascii_case("credential_process") => {
                let command = command.replace(';', &format!("{ESCAPE};"));
                format!("{key}={}", command.replace('#', &format!("{ESCAPE}#")))
            }
            Some((key, value)) => format!("{key}={value}"),
            None => bare.into(),
        }
    };
    text.trim_start_matches('\u{feff}').lines().map(rewrite).join("\n")
}

impl ConfigFile {
    /// A file that is not there has no profiles.
    pub fn load(path: &Path, kind: EnvConfigFileKind) -> io::Result<Self> {
        let text = match std::fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            Err(error) if crate::error::is_shortage(&error) => return Err(error),
            read => read.map_err(|error| unusable(format!("cannot read {path:?}: {error}")))?,
        };
        let files = EnvConfigFiles::builder().with_contents(kind, in_sdk_form(&text)).build();
        let (environment, file_system) = Default::default();
        let loading = std::pin::pin!(source::load(&environment, &file_system, &files));
        let Poll::Ready(Ok(source)) = loading.poll(&mut Context::from_waker(Waker::noop())) else {
            unreachable!("text that is in memory loads at once")
        };
        EnvConfigSections::parse(source).map(Self).map_err(|error| {
            let why =
                error.to_string().trim_start_matches("error parsing").split_whitespace().join(" ");
            unusable(format!("{path:?} has a mistake {why}"))
        })
    }

    fn raw(&self, profile: &str, key: &str) -> Option<&str> {
        self.0.get_profile(profile)?.get(key)
    }

    /// A value that goes over several lines is given as one.
    pub fn setting(&self, profile: &str, key: &str) -> Option<String> {
        let value = self.raw(profile, key)?.replace(ESCAPE, "").replace('\n', " ");
        Some(value.trim().to_owned()).filter(|it| !it.is_empty())
    }

    /// One of the settings that are indented beneath a profile's `s3 =`.
    pub fn s3_setting(&self, profile: &str, key: &str) -> Option<String> {
        let mut pairs = self.raw(profile, "s3")?.lines().filter_map(|line| line.split_once('='));
        pairs.rfind(|(name, _)| name.trim() == key).map(|(_, value)| value.trim().into())
    }

    /// The server that the section `[services NAME]` gives for S3.
    pub fn s3_endpoint(&self, services: &str) -> Option<String> {
        let key = PropertiesKey::builder().section_key("services").section_name(services);
        let key = key.property_name("s3").sub_property_name("endpoint_url").build().ok()?;
        self.0.other_sections().get(&key).cloned()
    }
}
