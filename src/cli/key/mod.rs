//! Gets a passphrase from a file or the terminal, and keeps it out of core dumps.

mod location;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::process::{DumpableBehavior, Resource, Rlimit, Signal};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex};
use zeroize::Zeroizing;

use super::Failure;
use crate::crypto::{KeyInput, Passphrase};
use crate::error::Error;

const LONGEST_FILE_BYTES: usize = Passphrase::LONGEST_BYTES;
const LONGEST_LINE_BYTES: usize = 4096;

/// Asks once at most, however often the volume is opened.
#[derive(clap::Args, Default)]
pub(super) struct KeySource {
    /// Read an encrypted volume's passphrase from this file. A mounted volume needs no passphrase
    #[arg(long, value_name = "FILE", global = true)]
    key_file: Option<PathBuf>,
    #[arg(skip)]
    known: OnceLock<Passphrase>,
    /// Whether the command can do without the key, and so asks for none unless it must.
    #[arg(skip)]
    is_optional: bool,
}

impl KeySource {
    pub fn of(key_file: Option<PathBuf>) -> Self {
        Self { key_file, ..Self::default() }
    }

    pub fn optional(&self) -> Self {
        Self { is_optional: true, ..Self::of(self.key_file.clone()) }
    }

    pub fn has_file(&self) -> bool {
        self.key_file.is_some()
    }

    /// What there is without asking.
    pub fn at_hand(&self) -> Result<KeyInput<'_>, Failure> {
        Ok(match self.has_file() || self.known.get().is_some() {
            true => KeyInput::Given(self.get()?),
            false if self.is_optional => KeyInput::Withheld,
            false => KeyInput::None,
        })
    }

    pub fn get(&self) -> Result<&Passphrase, Failure> {
        self.get_or(|| ask("Passphrase: ")?.ok_or(Error::KeyNeeded.into()))
    }

    /// One that is being chosen, and so is typed twice. `option` names the file instead.
    pub fn get_new(&self, option: &'static str) -> Result<&Passphrase, Failure> {
        self.get_or(|| {
            let first = ask("New passphrase: ")?.ok_or(Failure::NoTerminal(option))?;
            ask("The same again: ")?.filter(|it| *it == first).ok_or(Failure::PassphrasesDiffer)
        })
    }

    /// Fails if the file is on the mount with this "major:minor", or in a node, or in one of `new_nodes`.
    pub fn check_outside_volume(
        &self,
        mount_device: Option<&str>,
        new_nodes: &[PathBuf],
    ) -> Result<(), Failure> {
        self.key_file.iter().try_for_each(|file| location::check(file, mount_device, new_nodes))
    }

    fn get_or(
        &self,
        ask: impl FnOnce() -> Result<Passphrase, Failure>,
    ) -> Result<&Passphrase, Failure> {
        if let Some(known) = self.known.get() {
            return Ok(known);
        }
        forbid_core_dumps();
        let passphrase = self.key_file.as_deref().map_or_else(ask, read)?;
        Ok(self.known.get_or_init(|| passphrase))
    }
}

fn read(path: &Path) -> Result<Passphrase, Failure> {
    // It never grows, which would leave copies behind.
    let mut text = Zeroizing::new(Vec::with_capacity(2 * LONGEST_FILE_BYTES));
    File::open(path)
        .and_then(|file| file.take(LONGEST_FILE_BYTES as u64 + 1).read_to_end(&mut text))
        .map_err(Error::io("read the key file", path))?;
    let passphrase = Passphrase::new(&text).filter(|_| text.len() <= LONGEST_FILE_BYTES);
    passphrase.ok_or_else(|| Failure::BadKeyFile(path.into()))
}

/// None if there is no terminal.
fn ask(prompt: &str) -> Result<Option<Passphrase>, Failure> {
    let path = Path::new("/dev/tty");
    let Ok(terminal) = File::options().read(true).write(true).open(path) else { return Ok(None) };
    let line = read_unseen(&terminal, prompt).map_err(Error::io("read a passphrase from", path))?;
    Passphrase::new(&line).map(Some).ok_or(Failure::EmptyPassphrase)
}

/// The bytes as they are typed, which need not be UTF-8. The crates for this change or drop some.
fn read_unseen(mut terminal: &File, prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let before = termios::tcgetattr(terminal)?;
    let (mut quiet, interrupt) = (before.clone(), before.special_codes[SpecialCodeIndex::VINTR]);
    quiet.local_modes -= LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ISIG;
    quiet.local_modes |= LocalModes::ICANON;
    // Ctrl-C ends the line, so that the echo is back before it ends the process.
    quiet.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    termios::tcsetattr(terminal, OptionalActions::Drain, &quiet)?;
    let mut line = Zeroizing::new(vec![0; LONGEST_LINE_BYTES]);
    let len = terminal.write_all(prompt.as_bytes()).and_then(|()| terminal.read(&mut line));
    termios::tcsetattr(terminal, OptionalActions::Drain, &before)?;
    terminal.write_all(b"\n")?;
    line.truncate(len?);
    if line.last() == Some(&interrupt) {
        rustix::process::kill_current_process_group(Signal::INT)?;
        return Err(io::ErrorKind::Interrupted.into());
    }
    match line.len() < LONGEST_LINE_BYTES {
        true => Ok(line),
        false => Err(io::Error::other(
            "the passphrase is too long to type on a terminal; use a key file",
        )),
    }
}

/// The flag alone would not do: the kernel resets it whenever root acts for a node's owner.
fn forbid_core_dumps() {
    let _ = std::fs::write("/proc/self/coredump_filter", "0");
    // A limit of 0 does not stop a dump into a pipe, and one of 1 stops all.
    let _ =
        rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(1), maximum: Some(1) });
    let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
}
