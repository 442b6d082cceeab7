//! Finds out whether a mount answers the kernel, without ever hanging on it.
//!
//! The ping is a `statfs`, which the kernel never answers from its cache. A process whose request
//! the daemon has taken cannot even be killed until the answer comes, so a [helper
//! process](super::helper) makes the call.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::helper::{HelperJob, HelperProcess, Liveness};

/// Pings the mount at `point`. A mount that takes longer than `within` counts as hung.
pub(crate) fn ping(point: &Path, within: Duration) -> io::Result<Liveness> {
    let answer =
        HelperProcess::start()?.run_within(&HelperJob::Ping { point: point.into() }, within)?;
    Ok(answer.unwrap_or(Liveness::Hung))
}
