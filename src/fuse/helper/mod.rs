//! Helper processes, which make the system calls that wait for the daemon.
//!
//! The kernel ends a FUSE connection when its `/dev/fuse` is closed, and a killed process closes
//! nothing until all of its threads have ended. A thread that waits in the kernel for an answer
//! from its own process cannot be killed, so the daemon and its mount would hang for ever.
//!
//! A helper is this same program, started again without `/dev/fuse`. If the daemon dies, the
//! helper's calls simply fail. Only a helper that sends [`notices`] has the device, and that module
//! says how it avoids the hang.
//!
//! [`process`] starts a helper and sends it the jobs that [`protocol`] defines. In the helper,
//! [`jobs`] carries them out, with [`pages`] for the doorbell.

mod jobs;
mod notices;
mod pages;
mod process;
mod protocol;

pub(crate) use jobs::serve;
pub(super) use notices::notify;
pub(super) use process::{HelperPool, HelperProcess};
pub(super) use protocol::{HelperJob, KernelNotice, MountRoot, NameEvent};
pub(crate) use protocol::{Liveness, PROGRAM_NAME};
