//! The records that nodes hold, their bytes, and the rules by which one root is elected. No I/O.

pub(crate) mod codec;
pub(crate) mod election;
pub(crate) mod encryption;
pub(crate) mod entry;
pub(crate) mod files;
pub(crate) mod history;
pub(crate) mod journal;
pub(crate) mod label;
pub(crate) mod nodes;
pub(crate) mod pack;
pub(crate) mod quorum;
pub(crate) mod shard;
pub(crate) mod stripe;
pub(crate) mod superblock;
mod v1;
