//! One node at a time: finding it, tracking its state, and doing I/O on it.
//!
//! A *node* is one place that holds a share of a volume: a directory, or a prefix in an S3 bucket.
//! It stores four things: a *label* and a *superblock*, which say whose node it is and what state
//! the volume is in; its files of *packs*; mirrors of the *journal*; and the *owner file* of the
//! process that has the volume open for writing. This layer knows nothing of quorums, placement or
//! codes.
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
//! 3. Teach [`HostStorage`](host::HostStorage) and [`resolve`](host::mounts::resolve) to recognise
//!    its addresses, as they do with [`s3::is_address`]. The callers of that function in `cli`, and
//!    of `NodeLocation::is_bucket`, are the places that treat a remote address differently from a
//!    directory.
//! 4. Give the simulator's `Storage` a model of it, and describe its files in `docs/format.md`.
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
