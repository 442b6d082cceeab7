//! The command line. This is not part of the library's API.
//!
//! [`main`] parses the arguments and runs one of the `commands`. Most commands get a `target`,
//! which is a volume that is either mounted or opened just for them. They send it a request, and
//! print the answer with `report`. `epsfs mount` instead runs the `daemon`.
//!
//! Each of these modules imports only from those after it:
//!
//! | Module | Its job |
//! |---|---|
//! | `commands` | The arguments, help and steps of each command |
//! | `daemon` | Starting and stopping all that a mounted volume runs |
//! | `target` | Finding a volume's daemon, or opening the volume |
//! | `key` | Reading a passphrase |
//! | `surroundings` | Refusing paths that are inside a volume |
//! | `mounted_disks` | Refusing a new node's path if its disk is not mounted there |
//! | `report` | Advice and summaries that several commands print |
//! | `args` | Parsing sizes, nodes, mount options and the command lines of mount(8) |
//! | `terminal` | Output, progress bars and the log |
//! | `failure` | The errors of commands |

mod args;
mod commands;
mod daemon;
mod failure;
mod key;
mod mounted_disks;
mod report;
mod surroundings;
mod target;
mod terminal;

use std::process::ExitCode;

use crate::fuse::helper;

/// Runs the program: as a helper process, as the helper of mount(8), umount(8) or fsck(8), or as
/// the `epsfs` command.
pub fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == helper::PROGRAM_NAME) {
        return helper::serve().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    commands::run(args::aliases::translate(std::env::args_os().collect()))
}
