//! `epsfs man` and `epsfs completions`, which are both generated from the commands' help.

use std::io;
use std::path::{Path, PathBuf};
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

/// Writes the pages of a command and of all its subcommands.
fn write_pages(command: &clap::Command, dir: &Path) -> io::Result<()> {
    let (man, mut page) = (clap_mangen::Man::new(command.clone()), Vec::new());
    man.render(&mut page)?;
    // clap_mangen calls the examples' section "EXTRA", and would let roff join their lines.
    let page = ["Example", "Examples"]
        .iter()
        .fold(String::from_utf8_lossy(&page).into_owned(), |page, heading| {
            page.replace(&format!(".SH EXTRA\n{heading}:\n"), ".SH EXAMPLES\n.nf\n")
        });
    std::fs::write(dir.join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|subcommand| write_pages(subcommand, dir))
}

impl ManArgs {
    pub fn run(self, cli: clap::Command) -> Outcome {
        let mut cli = cli.disable_help_subcommand(true);
        cli.build();
        let written =
            std::fs::create_dir_all(&self.dir).and_then(|()| write_pages(&cli, &self.dir));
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
