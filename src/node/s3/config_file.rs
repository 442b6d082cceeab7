//! Reads one of the two files in which AWS's tools keep their profiles.
//!
//! The syntax is that of AWS's command-line client. The parser of AWS's Rust SDK has another, in
//! which a `#` ends a secret and a profile's name must be ASCII. Unlike in either, a setting that
//! is indented beneath one with a value is a setting of its own, so that no key becomes part of
//! another value. No error quotes the file, since it may hold secrets. This module takes no locks.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::errors::unusable;

/// The settings whose values may have any character, so that nothing in them starts a comment.
const VERBATIM: [&str; 4] =
    ["aws_secret_access_key", "credential_process", "ca_bundle", "services"];

/// Which of the two files is read. They write a profile's title differently.
#[derive(Clone, Copy)]
pub(super) enum AwsFileKind {
    Config,
    Credentials,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Section {
    Profile(String),
    Services(String),
    Other,
}

/// The settings of one file. A setting that is indented beneath one without a value is named
/// `outer.inner`.
#[derive(Default)]
pub(super) struct ConfigFile(BTreeMap<(Section, String), String>);

fn unquoted(name: &str) -> String {
    let name = name.trim();
    let within = |quote| name.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(name).into()
}

impl Section {
    /// Parses a section's title. `line` is what follows the `[`.
    fn parse(line: &str, kind: AwsFileKind) -> Option<Self> {
        let mut ends = line.match_indices(']').map(|(at, _)| at);
        let before_comment = ends.find(|at| line[at + 1..].trim_start().starts_with(['#', ';']));
        let title = line[..before_comment.or(line.rfind(']'))?].trim();
        Some(match (kind, title.split_once(char::is_whitespace)) {
            (AwsFileKind::Credentials, _) => Self::Profile(unquoted(title)),
            (_, None) if title == "default" => Self::Profile(title.into()),
            (_, Some(("profile", name))) => Self::Profile(unquoted(name)),
            (_, Some(("services", name))) => Self::Services(unquoted(name)),
            _ => Self::Other,
        })
    }
}

fn split_setting(line: &str) -> Option<(String, &str)> {
    let (key, value) = line.split_once(['=', ':'])?;
    Some((key.trim().to_ascii_lowercase(), value.trim())).filter(|(key, _)| !key.is_empty())
}

/// Whether a line that is indented beneath a command is a setting, and not another argument.
fn ends_command(line: &str) -> bool {
    line.starts_with("aws_") || line.split_whitespace().nth(1) == Some("=")
}

impl ConfigFile {
    /// Reads a file. One that does not exist has no profiles.
    pub fn load(path: &Path, kind: AwsFileKind) -> io::Result<Self> {
        let text = match std::fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            Err(error) if crate::error::is_shortage(&error) => return Err(error),
            read => read.map_err(|error| unusable(format!("cannot read {path:?}: {error}")))?,
        };
        Self::parse(&text, kind).map_err(|(line, expected)| {
            unusable(format!("{path:?} has a mistake on line {line}: it should be {expected}"))
        })
    }

    /// Parses a file. An error has the number of a line, and what should be on that line.
    fn parse(text: &str, kind: AwsFileKind) -> Result<Self, (usize, &'static str)> {
        const TITLE: &str = "a title such as [default]";
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let (mut settings, mut section) = (BTreeMap::<_, String>::new(), None);
        // The last setting that was not nested in another, and how far it is indented.
        let mut outer = None::<(String, usize)>;
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            if let Some(title) = line.strip_prefix('[') {
                (section, outer) =
                    (Some(Section::parse(title, kind).ok_or((number, TITLE))?), None);
                continue;
            }
            let section = section.clone().ok_or((number, TITLE))?;
            let setting = split_setting(line);
            if let Some((name, _)) = outer.as_ref().filter(|(_, above)| indent > *above) {
                let value = settings.entry((section.clone(), name.clone())).or_default();
                match &setting {
                    _ if name == "credential_process" && !ends_command(line) => {
                        *value += &format!(" {line}");
                        continue;
                    }
                    // The line break is kept, so that the value is refused if it is ever used.
                    None => {
                        *value += &format!("\n{line}");
                        continue;
                    }
                    Some((key, inner)) if value.is_empty() => {
                        settings.insert((section, format!("{name}.{key}")), inner.to_string());
                        continue;
                    }
                    Some(_) => {}
                }
            }
            let (key, value) = setting.ok_or((number, "of the form NAME = VALUE"))?;
            settings.insert((section, key.clone()), value.into());
            outer = Some((key, indent));
        }
        Ok(Self(settings))
    }

    fn get(&self, section: Section, key: &str) -> Option<String> {
        let value = self.0.get(&(section, key.into()))?;
        let mut marks = value.match_indices(['#', ';']).map(|(at, _)| at);
        let comment = marks.find(|at| value[..*at].ends_with([' ', '\t']));
        let end = comment.filter(|_| !VERBATIM.contains(&key)).unwrap_or(value.len());
        Some(value[..end].trim().to_owned()).filter(|it| !it.is_empty())
    }

    pub fn setting(&self, profile: &str, key: &str) -> Option<String> {
        self.get(Section::Profile(profile.into()), key)
    }

    /// Returns one of the settings that are indented beneath a profile's `s3 =`.
    pub fn s3_setting(&self, profile: &str, key: &str) -> Option<String> {
        self.setting(profile, &format!("s3.{key}"))
    }

    /// Returns the server that the section `[services NAME]` gives for S3.
    pub fn s3_endpoint(&self, services: &str) -> Option<String> {
        self.get(Section::Services(services.into()), "s3.endpoint_url")
    }
}
