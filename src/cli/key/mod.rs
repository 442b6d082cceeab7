//! Reads a passphrase from a file or the terminal, and keeps it out of core dumps.

mod location;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::UNIX_EPOCH;

use rustix::process::{DumpableBehavior, Resource, Rlimit, Signal};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex};
use zeroize::Zeroizing;

use super::failure::CommandError;
use crate::crypto::{KeyInput, NewKey, Passphrase};
use crate::error::Error;
use crate::format::key_slots::{KeyKind, KeyOrigin};

const MAX_KEY_FILE_BYTES: usize = Passphrase::LONGEST_BYTES;
/// A terminal's line buffer has this size, and drops what is typed beyond it.
const MAX_LINE_BYTES: usize = 4096;

/// Where a command gets its passphrase. The user is asked at most once, however often the volume is
/// opened.
#[derive(clap::Args, Default)]
pub(super) struct KeySource {
    /// Read an encrypted volume's passphrase from this file. A mounted volume needs no passphrase
    #[arg(long, value_name = "FILE", global = true)]
    key_file: Option<PathBuf>,
    #[arg(skip)]
    known: OnceLock<Passphrase>,
    /// Whether the command can work without the key, and so asks only if it must.
    #[arg(skip)]
    is_optional: bool,
    /// The question, where not every passphrase of the volume will do.
    #[arg(skip)]
    prompt: Option<&'static str>,
}

impl KeySource {
    pub fn new(key_file: Option<PathBuf>) -> Self {
        Self { key_file, ..Self::default() }
    }

    /// Returns the same source, for a command that can work without the key.
    pub fn optional(&self) -> Self {
        Self { is_optional: true, ..Self::new(self.key_file.clone()) }
    }

    /// Returns the same source, which asks for the passphrase with these words.
    pub fn with_prompt(self, prompt: &'static str) -> Self {
        Self { prompt: Some(prompt), ..self }
    }

    pub fn file(&self) -> Option<&Path> {
        self.key_file.as_deref()
    }

    fn has_file(&self) -> bool {
        self.key_file.is_some()
    }

    /// Returns the key if it is known already or is in a file. Never prompts.
    pub fn without_asking(&self) -> Result<KeyInput<'_>, CommandError> {
        Ok(match self.has_file() || self.known.get().is_some() {
            true => KeyInput::Given(self.get()?),
            false if self.is_optional => KeyInput::Withheld,
            false => KeyInput::None,
        })
    }

    /// Returns the volume's passphrase, and prompts for it if there is no key file.
    pub fn get(&self) -> Result<&Passphrase, CommandError> {
        self.get_or(|| ask(self.prompt.unwrap_or("Passphrase: "))?.ok_or(Error::KeyNeeded.into()))
    }

    /// Returns a new passphrase, which must be typed twice if there is no key file. `option` is the
    /// flag that the error suggests if there is no terminal either.
    pub fn get_new(&self, option: &'static str) -> Result<NewKey, CommandError> {
        let passphrase = self.get_or(|| {
            let first = ask("New passphrase: ")?.ok_or(CommandError::NoTerminal(option))?;
            ask("The same again: ")?
                .filter(|it| *it == first)
                .ok_or(CommandError::PassphrasesDiffer)
        })?;
        let kind = if self.has_file() { KeyKind::KeyFile } else { KeyKind::Passphrase };
        let created_at = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        Ok(NewKey { passphrase: passphrase.clone(), origin: KeyOrigin { kind, created_at } })
    }

    /// Fails if the key file is on the mount with this "major:minor", inside any node, or inside
    /// one of `new_nodes`.
    pub fn check_outside_volume(
        &self,
        mount_device: Option<&str>,
        new_nodes: &[PathBuf],
    ) -> Result<(), CommandError> {
        self.key_file.iter().try_for_each(|file| location::check(file, mount_device, new_nodes))
    }

    fn get_or(
        &self,
        ask: impl FnOnce() -> Result<Passphrase, CommandError>,
    ) -> Result<&Passphrase, CommandError> {
        if let Some(known) = self.known.get() {
            return Ok(known);
        }
        forbid_core_dumps();
        let passphrase = self.key_file.as_deref().map_or_else(ask, read)?;
        Ok(self.known.get_or_init(|| passphrase))
    }
}

fn read(path: &Path) -> Result<Passphrase, CommandError> {
    // The buffer is large enough never to grow, because growing would leave copies in memory.
    let mut text = Zeroizing::new(Vec::with_capacity(2 * MAX_KEY_FILE_BYTES));
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_BYTES as u64 + 1).read_to_end(&mut text))
        .map_err(Error::io("read the key file", path))?;
    let passphrase = Passphrase::new(&text).filter(|_| text.len() <= MAX_KEY_FILE_BYTES);
    passphrase.ok_or_else(|| CommandError::BadKeyFile(path.into()))
}

/// Prompts for a passphrase. Returns `None` if there is no terminal.
fn ask(prompt: &str) -> Result<Option<Passphrase>, CommandError> {
    let path = Path::new("/dev/tty");
    let Ok(terminal) = File::options().read(true).write(true).open(path) else { return Ok(None) };
    let line =
        read_without_echo(&terminal, prompt).map_err(Error::io("read a passphrase from", path))?;
    Passphrase::new(&line).map(Some).ok_or(CommandError::EmptyPassphrase)
}

/// Reads a line exactly as it is typed, which need not be UTF-8. The crates that read passwords
/// change or drop some bytes.
fn read_without_echo(mut terminal: &File, prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let before = termios::tcgetattr(terminal)?;
    let (mut quiet, interrupt) = (before.clone(), before.special_codes[SpecialCodeIndex::VINTR]);
    quiet.local_modes -= LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ISIG;
    quiet.local_modes |= LocalModes::ICANON;
    // Ctrl-C only ends the line, so that echo can be restored before the process is interrupted.
    quiet.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    termios::tcsetattr(terminal, OptionalActions::Drain, &quiet)?;
    let mut line = Zeroizing::new(vec![0; MAX_LINE_BYTES]);
    let len = terminal.write_all(prompt.as_bytes()).and_then(|()| terminal.read(&mut line));
    termios::tcsetattr(terminal, OptionalActions::Drain, &before)?;
    terminal.write_all(b"\n")?;
    line.truncate(len?);
    if line.last() == Some(&interrupt) {
        rustix::process::kill_current_process_group(Signal::INT)?;
        return Err(io::ErrorKind::Interrupted.into());
    }
    match line.len() < MAX_LINE_BYTES {
        true => Ok(line),
        false => Err(io::Error::other(
            "the passphrase is too long to type on a terminal; use a key file",
        )),
    }
}

/// Keeps this process from dumping its memory. The "dumpable" flag alone is not enough, because the
/// kernel resets it whenever root acts as a node's owner.
fn forbid_core_dumps() {
    let _ = std::fs::write("/proc/self/coredump_filter", "0");
    // A limit of 0 does not stop a dump into a pipe, but a limit of 1 stops every dump.
    let _ =
        rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(1), maximum: Some(1) });
    let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
}
