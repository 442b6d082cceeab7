//! Tuning figures for nodes in buckets, and for the S3 client that reaches them.

use std::time::Duration;

// Listings

/// How often a bucket's packs are listed again. Nothing else shows that somebody has deleted single
/// packs, but a listing costs money.
pub(crate) const RESCAN_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// How long after it was sent a `DELETE` can still take effect. The server refuses it once its
/// signature has expired, and the server's clock may be a little behind.
pub(crate) const LATE_DELETE_WINDOW: Duration = Duration::from_secs(16 * 60);

const _: () = assert!(LATE_DELETE_WINDOW.as_secs() > SIGNATURE_LIFETIME.as_secs());

/// One listing checks for all late deletions whose windows end within this time of each other,
/// because a listing costs money.
pub(crate) const LATE_DELETE_BATCHING: Duration = Duration::from_secs(60);

/// How many packs' names a probe samples. One request lists this many.
pub(crate) const SAMPLED_PACK_NAMES: usize = 1000;

/// The most keys that a probe goes through in search of packs or of foreign objects.
pub(crate) const MAX_PROBED_KEYS: usize = 4 * SAMPLED_PACK_NAMES;

/// A listing of labels, superblocks and owner objects stops after this many. No node has more.
pub(crate) const MAX_LISTED_METADATA: usize = 4096;

/// How often a label or superblock is looked for, and how often registering is tried. A writer may
/// replace an object between its listing and its reading.
pub(crate) const METADATA_ATTEMPTS: usize = 5;

/// A search for nodes stops listing a prefix after this many entries.
pub(crate) const MAX_POOL_ENTRIES: usize = 1000;

/// The most bytes that are read of one page of a listing, or of a bucket's lifecycle rules.
pub(crate) const MAX_LISTING_PAGE_BYTES: u64 = 16 << 20;

// Quotas

/// After a refusal, waiting writers ask the server at most this often whether it has space again.
pub(crate) const QUOTA_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// After a refusal or an error, a ballast that is short is tried again this often if no writer
/// waits. That notices a raised quota, with no more requests than an idle mount's probes make.
pub(crate) const BALLAST_RETRY_INTERVAL: Duration = Duration::from_secs(60);

// Requests

/// How long a signed request is valid. This machine's clock may be behind the server's by as much.
pub(crate) const SIGNATURE_LIFETIME: Duration = Duration::from_secs(900);

/// How many requests of one read or one deletion are in flight at once.
pub(crate) const MAX_PARALLEL_REQUESTS: usize = 8;

/// How long a first attempt waits for any sign of life. Each attempt that times out doubles it.
pub(crate) const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);

/// Looking up the server's name may take this many times an attempt's timeout.
pub(crate) const RESOLVE_TIMEOUT_FACTOR: u32 = 4;

/// Connecting to the server may take this many times an attempt's timeout.
pub(crate) const CONNECT_TIMEOUT_FACTOR: u32 = 2;

/// The slowest uplink that an upload's timeout allows for. The server can answer only after the
/// queues of the kernel and of the link have drained.
pub(crate) const MIN_UPLOAD_BYTES_PER_SECOND: usize = 12 << 10;

/// How many bytes of an upload are assumed to be in those queues at most.
pub(crate) const MAX_QUEUED_UPLOAD_BYTES: usize = 4 * MAX_UNSENT_BYTES;

/// The most bytes that are read of an error's body, or skipped at the end of any other body so that
/// the connection can be used again.
pub(crate) const MAX_ERROR_BODY_BYTES: u64 = 16 << 10;

// Retries

/// How many attempts a request gets if each fails in a way that is likely to pass.
pub(crate) const REQUEST_ATTEMPTS: u32 = 12;

/// An attempt that times out counts as this many, so a request times out three times at most.
pub(crate) const TIMEOUT_ATTEMPT_COST: u32 = REQUEST_ATTEMPTS / 3;

/// An attempt that cannot reach the server counts as this many, so it is repeated only once.
pub(crate) const UNREACHABLE_ATTEMPT_COST: u32 = REQUEST_ATTEMPTS / 2;

/// How many attempts a read gets just after another read of the node was given up. Otherwise a
/// server that fails every request would hold a user's read for minutes.
pub(crate) const MIN_READ_ATTEMPTS: u32 = 2;

const _: () = assert!(MIN_READ_ATTEMPTS <= REQUEST_ATTEMPTS);

/// Reads get all their attempts back this long after one was given up, because that failure no
/// longer says anything about the server.
pub(crate) const READ_RETRY_RESET: Duration = Duration::from_secs(60);

/// The base of the pause between attempts. It doubles with each attempt, and a random part is used.
pub(crate) const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(25);

/// The longest pause between attempts, even if the server asks for a longer one.
pub(crate) const MAX_RETRY_PAUSE: Duration = Duration::from_secs(2);

const _: () = assert!(FIRST_RETRY_PAUSE.as_nanos() <= MAX_RETRY_PAUSE.as_nanos());

// Connections

/// How many unsent bytes the kernel may queue on a connection. By default it queues megabytes, and
/// on a slow link nothing would then show for minutes that the server is still listening.
pub(crate) const MAX_UNSENT_BYTES: usize = 64 << 10;

/// The size of a connection's input buffer, and of its output buffer.
pub(crate) const SOCKET_BUFFER_BYTES: usize = 32 << 10;

/// How many of a server's addresses are tried. They share the timeout for connecting.
pub(crate) const MAX_ADDRESSES_TRIED: usize = 4;

/// How many idle connections an account keeps open for reuse.
pub(crate) const MAX_IDLE_CONNECTIONS: usize = 256;

// Credentials

/// How often the AWS settings are read again, so that keys can be changed under a running mount.
pub(crate) const CREDENTIAL_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

/// How long the keys from a `credential_process` are used if it gives no expiry. If it gives one,
/// they are renewed up to this long before.
pub(crate) const PROCESS_CREDENTIAL_LIFETIME: Duration = Duration::from_secs(900);

/// The most that is read of a `credential_process`'s output, so that it cannot fill the memory.
pub(crate) const MAX_PROCESS_OUTPUT_BYTES: u64 = 1 << 20;

/// The longest that the keys from a `credential_process` are used, whatever their expiry.
pub(crate) const MAX_PROCESS_CREDENTIAL_LIFETIME: Duration = Duration::from_secs(24 * 3600);

const _: () =
    assert!(CREDENTIAL_REFRESH_INTERVAL.as_secs() <= MAX_PROCESS_CREDENTIAL_LIFETIME.as_secs());

/// How long a `credential_process` may take. The error for a slower one says "a minute".
pub(crate) const CREDENTIAL_PROCESS_TIMEOUT: Duration = Duration::from_secs(60);

/// How often a `credential_process` that has closed its output is checked for having exited.
pub(crate) const CREDENTIAL_PROCESS_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// How long a request waits for a renewal of the keys before it goes ahead with the old ones.
pub(crate) const CREDENTIAL_RENEWAL_WAIT: Duration = Duration::from_secs(1);

// The compatibility check

/// The length of the object that the compatibility check stores and reads back.
pub(crate) const CHECK_OBJECT_BYTES: usize = 8 << 10;

/// The length of the check's long upload. It is just over the 1 MiB that a web server in front of a
/// bucket commonly accepts by default.
pub(crate) const CHECK_LONG_OBJECT_BYTES: usize = (1 << 20) + CHECK_OBJECT_BYTES;
