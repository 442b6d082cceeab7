//! Replays the log that a superblock names: first its metadata packs, and then the part of its
//! journal that those do not cover. Nothing is written.
//!
//! The replay is *strict* at first, and stops at any bad record, so an intact volume never meets a
//! guess. If it does stop, a *salvage* begins again and takes whatever it can. A writer gets that
//! only if it accepts the loss.
//!
//! | File | Its job |
//! |---|---|
//! | `target` | The trait through which the layer above gets its changes back |
//! | `state` | What both replays read and build: pack records, journaled data, the change log's end |
//! | `strict`, `salvage` | The two replays |
//! | `framing` | Finds the entries in bytes that do not parse, for the salvage |
//!
//! One thread does all of this, before any other knows of the volume, so there are no locks.

mod framing;
mod salvage;
mod state;
mod strict;
mod target;

use std::sync::Arc;

pub(crate) use state::RecoveredLog;
use state::{CORRUPT, Recovery};
pub(crate) use target::ReplayTarget;

use super::runs::RunStore;
use crate::cluster::{Access, Cluster};
use crate::error::{Error, Result};
use crate::format::pack::PackRecord;
use crate::format::superblock::VolumeContents;
use crate::pack::PackStore;

/// Hands every logged change to `target`, in order, and fills the pack table.
pub(crate) fn recover(
    cluster: &Arc<Cluster>,
    packs: &Arc<PackStore>,
    runs: &Arc<RunStore>,
    contents: VolumeContents,
    target: &mut impl ReplayTarget,
) -> Result<RecoveredLog> {
    let insert = |record: &PackRecord| {
        packs.table().insert_recovered(record.clone(), cluster.members().readable())
    };
    let metadata = Vec::from_iter(contents.metadata.iter().map(insert));
    let (mut recovery, access) =
        (Recovery::new(cluster, packs, runs, contents), cluster.settings().access);
    match strict::replay(&mut recovery, &metadata, target) {
        Err(Error::BadRecord) if cluster.encryption().is_locked() => return Err(CORRUPT),
        Err(Error::BadRecord) if access != Access::Write => {
            salvage::replay(&mut recovery, &metadata, target)?;
            if access == Access::Read {
                log::warn!("warning: {}", Error::BadRecord);
            }
        }
        outcome => outcome?,
    }
    packs.prefetcher().drop_cache();
    Ok(recovery.finish())
}
