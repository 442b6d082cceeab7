//! The command line: arguments and output, a file for each command. Not part of the library's API.

mod add;
mod advice;
mod aliases;
mod bucket_size;
mod convert;
mod demo;
mod detach;
mod disks;
mod events;
mod extract;
mod failure;
mod fsck;
mod init;
mod key;
mod log_file;
mod logging;
mod manual;
mod mount;
mod naming;
mod options;
mod output;
mod passphrase;
mod plan;
mod progress;
mod rebalance;
mod remove;
mod repair;
mod replace;
mod reports;
mod scrub;
mod service;
mod signals;
mod snapshot;
mod space;
mod status;
mod target;
mod units;
mod unmount;
mod withheld;

use std::process::ExitCode;

use clap::Parser;

use crate::fuse::helper;
use failure::{Failure, Outcome};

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
    Init(init::Init),
    Mount(mount::Mount),
    Unmount(unmount::Unmount),
    Status(status::Status),
    Repair(repair::Repair),
    Fsck(fsck::Fsck),
    Scrub(scrub::Scrub),
    Convert(convert::Convert),
    Replace(replace::Replace),
    Add(add::Add),
    Remove(remove::Remove),
    Rebalance(rebalance::Rebalance),
    Snapshot(snapshot::Snapshot),
    Passphrase(passphrase::ChangePassphrase),
    Extract(extract::Extract),
    Plan(plan::Plan),
    Demo(demo::Demo),
    Man(manual::Man),
    Completions(manual::Completions),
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
            Self::Rebalance(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Passphrase(command) => command.run(),
            Self::Extract(command) => command.run(),
            Self::Plan(command) => command.run(),
            Self::Demo(command) => command.run(),
            Self::Man(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == helper::PROGRAM_NAME) {
        return helper::serve().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let arguments = aliases::translate(std::env::args_os().collect());
    let has = |flag: &str| arguments.iter().any(|word| word == flag);
    let (failed, misused) = match arguments.get(1).and_then(|word| word.to_str()) {
        Some("fsck") => (fsck::COULD_NOT_RUN, fsck::USAGE),
        Some("status") if has("--check") => (status::UNKNOWN, status::UNKNOWN),
        Some("unmount") if has("--as-helper") => (unmount::UMOUNT_FAILED, 1),
        _ => (1, 2),
    };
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
    match command.run().inspect_err(output::complain) {
        Ok(code) if !output::has_failed() => code,
        _ => failed.into(),
    }
}
