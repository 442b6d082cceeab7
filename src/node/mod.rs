//! One node at a time: finding it, its state, and counted I/O on it, over small traits for disks and
//! buckets that tests can make fail.

pub(crate) mod backend;
mod bridge;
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
