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
//! 1. Add a variant and its scheme to [`NodeAddress`](crate::format::address::NodeAddress), the one
//!    type that knows the syntax of addresses. The compiler then points at each question that the
//!    new kind must answer: that type's methods, and in [`host`] how it is opened and which server
//!    it is on. If its settings may hold relative paths, anchor them before the daemon leaves its
//!    working directory, as `cli/daemon/detach.rs` does for S3.
//! 2. Write its backend. An object store that lists and reads what was just written needs only an
//!    [`ObjectStore`](storage::objects::ObjectStore), in a folder beside [`s3`]. The [`bucket`]
//!    backend does the rest, so skip step 3. Anything else needs a folder beside [`directory`],
//!    with a type that implements `NodeBackend` and its five parts: `PackBackend`,
//!    `JournalBackend`, `SuperblockBackend`, `LockBackend` and `SpaceBackend`. [`backend`] gives
//!    the contract, and [`io::errors`] the error kinds to return.
//! 3. Add a variant to `NodeStorage` in [`open`], the only place that chooses a backend. Put the
//!    raw calls behind a small trait in [`storage`], which [`Storage`](storage::Storage) opens, and
//!    give the simulator a model of it, so that it can make them fail.
//! 4. Tell users. Describe its files in `docs/format.md`, and search for `s3://` to find the help
//!    and the messages that list the forms of an address.
//!
//! Two rules limit a new kind:
//!
//! - A label knows only two kinds of location, directory and bucket (`NodeLocation::is_bucket`),
//!   and the layers above choose their sizes, probes and ballast by that. A new kind passes for one
//!   of the two. A third kind, or a new scheme in a label, is a change of the format. It needs no
//!   new version, but a feature beside `BUCKETS` in `format/files.rs`, so that older releases refuse
//!   the volume and do not take its labels for damaged.
//! - An address names no server, because labels store it: a forged label could otherwise send the
//!   user's credentials anywhere. The server comes from the user's settings.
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
