//! The values that the metadata is made of, and what each costs in a checkpoint and in memory.
//!
//! [`change`] has the records that are stored. [`inode`], [`extent_map`], [`name`] and [`snapshot`]
//! have the records as they lie in memory, each with its [`checksum`]. Nothing here locks or does
//! I/O.

pub(crate) mod acl;
pub(super) mod change;
pub(crate) mod checkpoint_size;
pub(super) mod checksum;
pub(super) mod cost;
pub(super) mod extent;
pub(super) mod extent_map;
pub(super) mod footprint;
pub(super) mod inode;
pub(super) mod inode_id;
pub(super) mod name;
pub(super) mod snapshot;
pub(super) mod timestamp;
pub(super) mod version;
