//! The values that the metadata is made of, and what each costs on the nodes.
//!
//! [`stored`] has the records, [`key`] their keys, and [`totals`] the sums over them. [`change`] has
//! what operations ask for, which is also what formats 1 and 2 store. Nothing here locks or does
//! I/O.

pub(crate) mod acl;
pub(super) mod change;
pub(crate) mod checkpoint_size;
pub(super) mod checksum;
pub(super) mod extent;
pub(super) mod inode;
pub(super) mod inode_id;
pub(super) mod intent;
pub(super) mod key;
pub(super) mod name;
pub(super) mod region;
pub(super) mod snapshot;
pub(super) mod stored;
pub(super) mod timestamp;
pub(super) mod totals;
pub(super) mod varint;
pub(super) mod version;
