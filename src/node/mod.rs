//! One node at a time: finding it, tracking its state, and doing I/O on it.
//!
//! A *node* is one place that holds a part of a volume: a directory, or a prefix in an S3 bucket.
//! It stores a *label*, which says whose node it is; a *superblock*, which says what state the
//! volume is in; its files of *packs*; mirrors of the *journal*; the *owner file* of the process
//! that has the volume open for writing; and *ballast*, which is space held back so that deleting
//! still works on a full disk. This layer knows nothing of quorums, placement or codes.
//!
//! # Where things are
//!
//! Read [`backend`] first, then [`open`] and [`member`]. Imports never point up this table.
//!
//! | Module | Its job |
//! |---|---|
//! | [`member`] | [`Node`](member::Node): a node of an open volume, with its state and its workers |
//! | [`discovery`] | Probes a path, and finds a volume's nodes wherever they have moved |
//! | [`open`] | Chooses the backend for a path |
//! | [`copies`] | Reads a node that was copied from a bucket to a directory, or the reverse |
//! | [`directory`], [`bucket`] | The two backends |
//! | [`host`], [`s3`] | The real storage beneath them: system calls, and HTTP requests |
//! | [`shard`] | Reads and verifies the shards in a pack's file |
//! | [`backend`] | [`NodeBackend`](backend::NodeBackend): all that the layers above ask of a node |
//! | [`names`], [`lock_owner`] | The names of a node's files; the process that holds the writer lock |
//! | [`storage`] | Small traits for directories and object stores, which the simulator implements too |
//! | [`io`] | Worker threads, priorities, hang detection, buffers, and the meaning of errors |
//!
//! # The path of a call
//!
//! A system call on a hung disk cannot be cancelled, so callers do not use a backend directly. They
//! give a closure, a *job*, to [`Node::run`](member::Node::run). One of that node's worker threads
//! calls it with the backend, and the caller waits on a [`JobHandle`](io::workers::JobHandle),
//! which fails once the node counts as hung. A read of a shard thus passes through `Node`,
//! `WorkerPool`, `ShardFile`, `DirectoryBackend` and `HostFile`.
//!
//! # Adding a kind of node
//!
//! If the new storage is an object store that lists and reads what was just written, implement only
//! [`ObjectStore`](storage::objects::ObjectStore), in a folder beside [`s3`], and do step 3. The
//! [`bucket`] backend does the rest. Otherwise:
//!
//! 1. Make a folder beside [`directory`] and [`bucket`], with a type that implements `NodeBackend`
//!    and its five parts: `PackBackend`, `JournalBackend`, `SuperblockBackend`, `LockBackend` and
//!    `SpaceBackend`. [`backend`] gives the contract, and [`io::errors`] the error kinds to return.
//! 2. Put its raw calls behind a small trait in [`storage`], which [`Storage`](storage::Storage)
//!    opens, so that the simulator can make them fail. Add a variant for it to `NodeStorage` in
//!    [`open`]. That is the only place that chooses a backend.
//! 3. Teach the places in the table below to recognise its addresses.
//! 4. Give the simulator's `Storage` a model of it, and describe its files in `docs/format.md`.
//!
//! | Where | What it knows of `s3://` |
//! |---|---|
//! | `host/mod.rs` | Opens an address as an object store, and gives its default size and server |
//! | `host/mounts/resolve.rs` | Gives an address its one spelling, and refuses any other scheme |
//! | `discovery/path_list.rs` | Does not split a list of paths at the colon of an address |
//! | `volume/resolve.rs`, `cli/target/liveness.rs`, `cli/target/dead_mounts.rs` | Tell an address from a list. The first also refuses keys in an address. |
//! | `discovery/path_mapping.rs` | Accepts an address as the place to which a node has moved |
//! | `format/label.rs` | Counts a label as damaged if a location is neither absolute nor a bucket at `s3:` |
//! | `admin/control/protocol.rs` | Compares servers before it takes a daemon for the one of an address |
//! | `cli/daemon/detach.rs` | Notes the working directory for relative paths in the S3 settings |
//! | `error.rs`, `cli/failure.rs`, the help in `cli/commands/` | Name the form of an address |
//! | `cli/surroundings.rs`, `cli/args/bucket_size.rs`, `cli/report/advice.rs` | Looks for no volume above an address, allows `--size`, and words its advice |
//!
//! Two rules limit a new kind:
//!
//! - A label knows only two kinds of location, directory and bucket (`NodeLocation::is_bucket`),
//!   and the layers above choose their sizes, probes and ballast by that. A new kind passes for one
//!   of the two. A third kind, or a new scheme in a label, is a change of the format.
//! - An address names no server, because labels store it: a forged label could otherwise send the
//!   user's credentials anywhere. The server comes from the user's settings; see `s3/address.rs`.
//!
//! # Locks
//!
//! Each module describes its own locks. They all come after those of the layers above.

pub(crate) mod backend;
pub(crate) mod bucket;
mod copies;
mod directory;
pub(crate) mod discovery;
pub(crate) mod host;
pub(crate) mod io;
pub(crate) mod lock_owner;
pub(crate) mod member;
pub(crate) mod names;
pub(crate) mod open;
pub(crate) mod s3;
pub(crate) mod shard;
pub(crate) mod storage;
