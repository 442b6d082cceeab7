//! `epsfs man` and `epsfs completions`, which are both generated from the commands' help.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::failure::Outcome;
use crate::cli::terminal::output;
use crate::error::Error;

/// Write the man pages to a directory.
///
/// There is one page for epsfs and one for each command. They have the same text as --help.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Install the pages, and read one:
    epsfs man /usr/local/share/man/man1
    man epsfs-replace")]
pub(super) struct ManArgs {
    /// The directory for the pages. It is created if it does not exist
    dir: PathBuf,
}

impl ManArgs {
    pub fn run(self, cli: clap::Command) -> Outcome {
        let written = std::fs::create_dir_all(&self.dir)
            .and_then(|()| clap_mangen::generate_to(cli, &self.dir));
        written.map_err(Error::io("write to", &self.dir))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Print a tab-completion script for a shell.
///
/// Save the script where your shell looks for completions, and start a new shell.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Install completion for bash:
    epsfs completions bash > /etc/bash_completion.d/epsfs")]
pub(super) struct CompletionsArgs {
    /// The shell that will load the script
    shell: clap_complete::Shell,
}

impl CompletionsArgs {
    pub fn run(self, mut cli: clap::Command) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "epsfs", &mut script);
        output::line(String::from_utf8_lossy(&script).trim_end());
        Ok(ExitCode::SUCCESS)
    }
}
