//! The commands, each in a file or folder with its arguments and a `run` method.
//!
//! The doc comments on the argument types are the text of `--help` and of the man pages, so they
//! are written for users. Each command's long help ends with an example.

mod add;
mod convert;
mod demo;
mod extract;
mod fsck;
mod import;
mod init;
mod manual;
mod mount;
mod node;
mod passphrase;
mod plan;
mod rebalance;
mod remove;
mod repair;
mod replace;
mod scrub;
mod settings;
mod snapshot;
mod status;
mod unmount;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use super::failure::Outcome;
use super::terminal::{logging, output};

/// An erasure-coded file system that rebuilds two lost disks cooperatively.
///
/// A volume spreads its files over several nodes. A node is a directory, usually on a disk of its
/// own, or a place in an S3 bucket. The volume's parity is the number of nodes that it can lose
/// without losing a file. A pool is a directory that holds all nodes of a volume.
///
/// Where a command asks for a VOLUME, give the pool or any one surviving node. If the nodes' paths
/// have changed, give a directory above them all, or list them as DIR:DIR:DIR. Where a command asks
/// for a TARGET, you may also give the mount point.
///
/// If something is wrong, start with `epsfs status TARGET`. It names the problem and the command
/// that fixes it.
#[derive(Parser)]
#[command(name = "epsfs", version)]
#[command(after_long_help = "\
Examples:
  Create a volume on three disks, and mount it:
    epsfs init --node /disk1/node --node /disk2/node --node /disk3/node
    epsfs mount /disk1/node /data

  Find the node whose disk has died, and rebuild it on a new disk:
    epsfs status /data
    epsfs replace /data 2 /disk4/node

  Read about one command:
    epsfs replace --help")]
enum Command {
    Init(init::InitArgs),
    Mount(mount::MountArgs),
    Unmount(unmount::UnmountArgs),
    Status(status::StatusArgs),
    Repair(repair::RepairArgs),
    Fsck(fsck::FsckArgs),
    Scrub(scrub::ScrubArgs),
    Convert(convert::ConvertArgs),
    Replace(replace::ReplaceArgs),
    Add(add::AddArgs),
    Remove(remove::RemoveArgs),
    Node(node::NodeArgs),
    Rebalance(rebalance::RebalanceArgs),
    Get(settings::GetArgs),
    Set(settings::SetArgs),
    Snapshot(snapshot::SnapshotArgs),
    Passphrase(passphrase::PassphraseArgs),
    Import(import::ImportArgs),
    Extract(extract::ExtractArgs),
    Plan(plan::PlanArgs),
    Demo(demo::DemoArgs),
    Man(manual::ManArgs),
    Completions(manual::CompletionsArgs),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Init(command) => command.run(),
            Self::Mount(command) => command.run(),
            Self::Unmount(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Repair(command) => command.run(),
            Self::Fsck(command) => command.run(),
            Self::Scrub(command) => command.run(),
            Self::Convert(command) => command.run(),
            Self::Replace(command) => command.run(),
            Self::Add(command) => command.run(),
            Self::Remove(command) => command.run(),
            Self::Node(command) => command.run(),
            Self::Rebalance(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Passphrase(command) => command.run(),
            Self::Import(command) => command.run(),
            Self::Extract(command) => command.run(),
            Self::Plan(command) => command.run(),
            Self::Demo(command) => command.run(),
            Self::Man(command) => command.run(Self::command()),
            Self::Completions(command) => command.run(Self::command()),
        }
    }
}

/// Parses a command line, runs its command, and prints any error.
pub(super) fn run(arguments: Vec<OsString>) -> ExitCode {
    let (failed, misused) = failure_codes(&arguments);
    let command = match Command::try_parse_from(arguments) {
        Ok(command) => command,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { misused.into() } else { ExitCode::SUCCESS };
        }
    };
    logging::start();
    crate::node::shard::open_shards::raise_limit();
    crate::memory::pool::bound_allocator();
    match command.run().inspect_err(output::print_error) {
        Ok(code) if !output::has_failed() => code,
        _ => failed.into(),
    }
}

/// Returns the exit codes for a failure and for wrong usage, in that order. They depend on the
/// command, because some commands follow the conventions of the tools that call them.
fn failure_codes(arguments: &[OsString]) -> (u8, u8) {
    let has = |flag: &str| arguments.iter().any(|word| word == flag);
    match arguments.get(1).and_then(|word| word.to_str()) {
        Some("fsck") => (fsck::COULD_NOT_RUN, fsck::USAGE),
        Some("status") if has("--check") => (status::UNKNOWN, status::UNKNOWN),
        Some("unmount") if has("--as-helper") => (unmount::UMOUNT_FAILED, 1),
        _ => (1, 2),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_help(command: &clap::Command) {
        let name = command.get_name();
        assert!(command.get_long_about().is_some(), "{name} has no long help");
        let examples = command.get_after_long_help().map(ToString::to_string).unwrap_or_default();
        let examples = examples.replace("\\\n", "");
        let lines = Vec::from_iter(examples.lines().filter(|line| line.starts_with("    epsfs ")));
        assert!(lines.iter().any(|line| line.contains(name)), "{name} has no example");
        for line in lines {
            let words = line.split_whitespace().take_while(|word| *word != ">");
            let error = Command::try_parse_from(words).err().filter(clap::Error::use_stderr);
            assert!(error.is_none(), "{line}: {error:?}");
        }
        command.get_subcommands().for_each(check_help);
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        check_help(&Command::command());
    }
}
