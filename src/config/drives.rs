//! When drives are asked about their health, and how long `smartctl` may take.

use std::time::Duration;

/// How old a drive's figures must be before it is asked again. Some drives pause their other work
/// for the answer, and the counts change slowly.
pub(crate) const SMART_INTERVAL: Duration = Duration::from_secs(30 * 60);

/// The same for a drive that was asleep, or whose node has had errors since. The new figures are
/// then wanted soon.
pub(crate) const SMART_RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// A drive that has moved data within this time is taken to be awake. It is the shortest standby
/// timer that ATA has.
pub(crate) const DRIVE_AWAKE_TIME: Duration = Duration::from_secs(5);

/// How often a mount looks at the kernel's counters of the drives that are due.
pub(crate) const DRIVE_CHECK_INTERVAL: Duration = Duration::from_secs(4);

/// How long `smartctl` may run before it is killed. It is its own limit for one command to a drive.
pub(crate) const SMARTCTL_TIMEOUT: Duration = Duration::from_secs(60);

/// How long an answer is expected at any moment. The status of an unmounted volume waits no longer
/// for one. A drive that is awake answers in a fraction of this.
pub(crate) const SMARTCTL_WAIT: Duration = Duration::from_secs(2);

/// How many `smartctl` may run at once, so that a shelf of drives does not flood its controller. One
/// that has outlasted [`SMARTCTL_WAIT`] no longer counts, or dying drives could keep the others from
/// being asked.
pub(crate) const MAX_SMARTCTL_QUERIES: usize = 8;

/// How often `smartctl` is looked at during that time.
pub(crate) const SMARTCTL_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The most of `smartctl`'s output that is read. A real answer has some tens of kilobytes.
pub(crate) const MAX_SMARTCTL_OUTPUT_BYTES: u64 = 1 << 20;

// Two looks in a row can show that a drive is awake.
const _: () = assert!(DRIVE_CHECK_INTERVAL.as_millis() < DRIVE_AWAKE_TIME.as_millis());
