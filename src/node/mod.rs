//! One node at a time: finding it, its state, and counted I/O on it, over small traits for disks and
//! buckets that tests can make fail.

mod actor;
pub(crate) mod bucket;
pub(crate) mod buffer;
mod copies;
pub(crate) mod descriptors;
pub(crate) mod devices;
mod directory;
pub(crate) mod disk;
pub(crate) mod files;
pub(crate) mod handle;
pub(crate) mod holder;
mod homes;
pub(crate) mod link;
pub(crate) mod local;
pub(crate) mod locate;
pub(crate) mod member;
pub(crate) mod mounts;
pub(crate) mod objects;
pub(crate) mod open;
pub(crate) mod outlet;
mod poller;
mod rights;
pub(crate) mod s3;
mod search;
pub(crate) mod shard;
mod shelf;
pub(crate) mod sighting;
pub(crate) mod vault;
pub(crate) mod workers;
