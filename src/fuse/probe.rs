//! Finds out whether a mount answers the kernel, without ever hanging on it.
//!
//! The kernel never answers `statfs` from its cache. A process whose request the daemon has taken
//! cannot even be killed until the answer comes, so a [helper](super::helper) makes the call.

use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::helper::{Helper, Job};

/// Enough for a mount whose daemon is not busy.
pub(crate) const PROBE_WITHIN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Liveness {
    Answers,
    Hung,
    Dead,
    /// The kernel does not let this user's requests through to the daemon.
    Unknown,
}

pub(crate) fn probe(point: &Path, within: Duration) -> io::Result<Liveness> {
    let answer = Helper::start()?.run_within(&Job::Probe { point: point.into() }, within)?;
    Ok(answer.unwrap_or(Liveness::Hung))
}

/// The helper's part.
pub(super) fn ask_kernel(point: &Path) -> Liveness {
    match rustix::fs::statvfs(point) {
        Err(Errno::NOTCONN | Errno::CONNABORTED) => Liveness::Dead,
        // A user who is not allowed into the mount gets zeros.
        Ok(found) if found.f_bsize > 0 => Liveness::Answers,
        _ => Liveness::Unknown,
    }
}
