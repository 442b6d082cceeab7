//! Serves a volume to the kernel through FUSE.
//!
//! # The path of a request
//!
//! [`mount`] creates the mount with [`attach`], and starts its threads with [`session`]. Each
//! thread takes requests from the kernel and hands them to [`requests`]. Any request may have to
//! wait for the disks, so only some of each kind run at a time, and one thread is always left for
//! the next. Before a change is answered, [`durability`] makes sure that a later `sync` will commit
//! it. The [`watchdog`] notices a change that is stuck.
//!
//! # The kernel's caches
//!
//! The kernel caches names, attributes and pages, but passes every `write` on at once. The daemon
//! must step in only where the volume and the cache can differ:
//!
//! - Programs write to shared mappings without a request. [`writers`] tracks the files for which
//!   that is possible, and [`cache`] flushes their pages before a sync or a snapshot.
//! - A snapshot restore changes the volume without the kernel's knowledge. [`frontend`] then
//!   invalidates what has changed, and the [`announcer`] tells programs that watch directories.
//! - Each inode that the kernel caches takes a pin, and the [`shedder`] keeps those to the budget.
//!
//! [`parts`] builds these for one mount. [`location`] finds the mount in the mount table,
//! [`mod@ping`] tests whether any mount answers, and [`kernel`] wraps the kernel's interfaces.
//!
//! # Invariants
//!
//! No thread of the daemon makes a system call that waits for the daemon's own answer, because the
//! daemon could then never be killed. A [`helper`] process makes such calls.
//!
//! # Locks
//!
//! The restore lock in [`writers`] is the only one that request handlers hold around calls that
//! change the volume. It comes before all of the volume's locks.

mod announcer;
mod attach;
mod cache;
mod durability;
mod frontend;
pub(crate) mod helper;
mod kernel;
mod location;
mod mount;
mod parts;
mod ping;
mod requests;
mod session;
mod shedder;
mod watchdog;
mod writers;

pub(crate) use attach::remount;
pub(crate) use durability::is_on_device_of;
pub(crate) use helper::Liveness;
pub(crate) use kernel::connection::check_access;
pub(crate) use kernel::flags::{FuseFlags, SharedFlags, SyncfsMode};
pub(crate) use kernel::selinux::SecurityContexts;
pub(crate) use kernel::unmount::{UnmountMode, unmount};
pub(crate) use location::MountLocation;
pub(crate) use mount::FuseMount;
pub(crate) use ping::ping;
pub(crate) use watchdog::Watchdog;
