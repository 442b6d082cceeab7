//! Notices lost nodes and damaged shards, rebuilds them, and counts every byte that this moves.
//!
//! # Terms
//!
//! - A *probe* checks what stands at a node's location. A *probe round* does so for every node.
//! - A *repair pass* rebuilds every pack that is missing a file on a working node.
//! - A *helper* is a node whose intact shard a repair reads. A *replacement* is the worker that
//!   computes one lost shard.
//! - A *scrub* reads and verifies all packs, so that damage is found while it can still be
//!   repaired.
//!
//! # The parts
//!
//! [`RepairService`] builds these, and runs the first five as tasks of the maintenance scheduler.
//! The commands in `admin/` call the same parts.
//!
//! | Part | Its job |
//! |---|---|
//! | [`NodeMonitor`] | Probes the nodes, takes them in and out of use, and recreates deleted ones |
//! | [`AbsenceTimer`] | Says which nodes have been gone so long that the others take their files |
//! | [`Rebuilder`] | Runs repair passes, one at a time |
//! | [`Scrubber`](scrub::Scrubber) | Runs scrubs, on a schedule or on request |
//! | [`DamageTracker`] | Keeps the superblock's list of damage, and of damaged files, up to date |
//! | [`RepairNotes`] | Holds the reports and the scrub schedule that outlast a mount |
//! | [`ProgressBoard`] | Holds the progress of running tasks, for `status` |
//!
//! # The path of a repair
//!
//! Suppose that somebody deletes the directories of nodes 3 and 7 under a running mount.
//!
//! 1. **Notice** (`monitor/prober.rs`). Within a second, a probe round finds nothing at those
//!    paths. The round's `Reconciler` (`monitor/reconciler.rs`) has both nodes marked as missing.
//!    Reads now decode around them.
//! 2. **Recreate** (`Reconciler::run_round`). Once nothing more has been lost for a second, and if
//!    a majority is present ([`authorize_recreation`]), the monitor calls the store's
//!    `NodeActivator` (`store/activator.rs`). That has both directories made anew
//!    (`cluster/attacher.rs`), and lists them, which shows that all their files are missing. Only
//!    then does it give them the superblock and a label, and put them online.
//! 3. **Start** (`rebuild/mod.rs`). The cluster's *repair signal* is raised whenever a node comes
//!    or goes, or a file is found missing or damaged. It wakes [`Rebuilder::step`], which waits a
//!    few seconds at most for the nodes to be recreated or the losses to stop. The rebuilder then
//!    rotates the journal if that has lost a mirror, and starts a pass.
//! 4. **Choose packs** (`rebuild/pass.rs`). The `RepairPass` queues the packs that are missing a
//!    file, and its `Schedule` starts them, most endangered first, as many at once as keep the disks
//!    busy.
//! 5. **Go through a pack** (`rebuild/pack.rs`). The `PackRebuilder` opens new files on nodes 3 and
//!    7, and fills them segment by segment. It gets the files from `store/migration.rs`, which also
//!    logs the pack's new stripe if a file goes to another node. With too little memory for both
//!    files, they are rebuilt one after the other.
//! 6. **Plan and read** (`rebuild/segment.rs`). For each segment, the `SegmentRebuilder` asks the
//!    erasure code for a [`RepairPlan`](crate::code::RepairPlan), and reads from each helper only
//!    the sub-chunks that the plan names.
//! 7. **Round one** (`rebuild/replacements.rs`). Each of the two replacements gets its part of the
//!    helpers' sub-chunks. From that it computes a part of its own shard, and a message for the
//!    other.
//! 8. **Round two** (the same file). The replacements exchange those messages, and each completes
//!    its shard. This exchange makes the repair *cooperative*: it moves fewer bytes than two
//!    separate repairs would.
//! 9. **Verify and store**. Each new shard must match the digest that its helpers' headers record.
//!    It is appended to the new file, which gets its name once it is complete and synced.
//!    `PackWriter::rewrite_files` (`pack/write/pack_writer.rs`) then marks the file as intact.
//! 10. **Report** (`rebuild/accounting.rs`). The bytes of steps 6 to 8 are summed in a
//!     [`RepairReport`], which is logged and kept in the superblock.
//!
//! A node that cannot be recreated, as when its disk has died, becomes *overdue* after a while
//! (`absence.rs`). From step 3 on the path is then the same, but each file goes to another node
//! (`rebuild/targets.rs`).
//!
//! A pack whose files cannot be rebuilt in place has its live data written to a new pack instead
//! (`rebuild/repack.rs`).
//!
//! # Invariants
//!
//! - A damaged shard gives way only to a verified one.
//! - Finished files are the only record of a repair's progress, so a crash loses nothing but time.
//! - Every figure of a report is counted where the bytes move.
//! - Nothing here touches the disk of a healthy, idle node between scrubs, so that it can sleep.
//!
//! # Locks
//!
//! These are taken in this order, and before any lock of the rest of the volume:
//!
//! 1. The reconfiguration lock of the commands in `admin/`
//! 2. The scrubber's lock, held for a whole scrub
//! 3. The rebuilder's lock, held for a whole pass
//! 4. The monitor's lock, held for a probe round; or the damage tracker's lock
//!
//! `rebuild/mod.rs` gives the locks within a pass. Those of the notes, the absence timer and the
//! progress board are leaves.

mod absence;
mod damage;
pub(crate) mod disk_margin;
mod monitor;
mod notes;
mod policy;
mod progress;
mod rebuild;
mod report;
mod rot;
mod scrub;
mod scrub_schedule;
mod service;

pub(crate) use absence::AbsenceTimer;
pub(crate) use damage::DamageTracker;
pub(crate) use monitor::{NodeMonitor, authorize_recreation};
pub(crate) use notes::RepairNotes;
pub(crate) use policy::RepairPolicy;
pub(crate) use progress::{Activity, Progress, ProgressBoard};
pub(crate) use rebuild::Rebuilder;
pub(crate) use report::{HelperReads, RepairReport, ScrubReport, unix_seconds};
pub(crate) use service::RepairService;
