//! Tuning figures for the administrative commands and the control socket.

use std::time::Duration;

// Commands

/// How many times `replace` asks a node that comes and goes for the files that are still to be
/// copied.
pub(crate) const REPLACE_COPY_ATTEMPTS: usize = 3;

/// How many rounds of `remove` may move nothing before the command gives up. Each round probes the
/// nodes again.
pub(crate) const REMOVE_ROUNDS_WITHOUT_PROGRESS: usize = 3;

/// `status` calls a volume low on space when less than this fraction can still be written.
pub(crate) const LOW_SPACE_FRACTION: f64 = 0.1;

/// `status` calls a volume low on memory when its metadata takes more than this many tenths of its
/// limit.
pub(crate) const LOW_MEMORY_TENTHS: u64 = 9;

// The daemon's end of the control socket

/// How often a daemon checks that its socket and info file still exist. The manual promises to make
/// them again within a second, and each check wakes an idle daemon.
pub(crate) const SOCKET_CHECK_INTERVAL: Duration = Duration::from_millis(900);

/// The pause after a failed `accept`, so that a lack of descriptors does not make the daemon spin.
pub(crate) const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A socket that refuses connections counts as a dead daemon's only at this age. A younger one may
/// be just about to listen.
pub(crate) const STALE_SOCKET_AGE: Duration = Duration::from_secs(5);

/// The longest request that a daemon reads into memory.
pub(crate) const MAX_REQUEST_BYTES: u64 = 1 << 20;

/// The threads that always wait for connections. One command needs two: it keeps a connection open
/// from its greeting on, and makes another for each request.
pub(crate) const RESIDENT_COMMAND_THREADS: usize = 2;

/// A connection for which no thread can be started is tried this many times, with this pause
/// between, because most requests are short and soon free a thread.
pub(crate) const DISPATCH_ATTEMPTS: u32 = 50;
pub(crate) const DISPATCH_RETRY_PAUSE: Duration = Duration::from_millis(20);

/// If the kernel has not released a mount this long after an unmount, something else holds it.
pub(crate) const KERNEL_RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a daemon stays after closing its volume, for commands that wait to hear the outcome.
pub(crate) const EXIT_LINGER: Duration = Duration::from_secs(2);

// A command's end of the control socket

/// How long a command waits for the daemon's greeting, which needs no disk.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a command waits for the status, on top of the time for two calls on hung nodes.
pub(crate) const STATUS_BASE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a command waits for the daemon to make a deleted socket again, and how often it looks
/// meanwhile.
pub(crate) const SOCKET_RECREATE_TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const SOCKET_RECREATE_POLL_INTERVAL: Duration = Duration::from_millis(60);

/// The longest info file that a command reads. It holds 255 nodes with the longest paths, each byte
/// written as a number.
pub(crate) const MAX_INFO_FILE_BYTES: u64 = 16 << 20;

// A command outwaits several checks of the socket.
const _: () = assert!(SOCKET_RECREATE_TIMEOUT.as_millis() >= 3 * SOCKET_CHECK_INTERVAL.as_millis());

// A command that gets no thread hears the daemon's refusal before it calls the daemon hung.
const _: () = assert!(
    DISPATCH_RETRY_PAUSE.saturating_mul(DISPATCH_ATTEMPTS).as_millis()
        < GREETING_TIMEOUT.as_millis()
);
