//! `epsfs man` and `epsfs completions`, both made from the commands' own help.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::CommandFactory;

use super::{Command, Outcome, output};
use crate::error::Error;

/// Write the man pages.
#[derive(clap::Args)]
pub(super) struct Man {
    /// Where to put them, such as /usr/local/share/man/man1
    dir: PathBuf,
}

impl Man {
    pub fn run(self) -> Outcome {
        let written = std::fs::create_dir_all(&self.dir)
            .and_then(|()| clap_mangen::generate_to(Command::command(), &self.dir));
        written.map_err(Error::io("write to", &self.dir))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Print a script that completes commands in a shell.
#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Command::command(), "epsfs", &mut script);
        output::line(String::from_utf8_lossy(&script).trim_end());
        Ok(ExitCode::SUCCESS)
    }
}
