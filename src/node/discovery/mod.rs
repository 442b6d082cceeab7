//! Finds nodes, without changing them.
//!
//! [`probe`] says what is at one path. [`locate`] finds all nodes of a volume from the name that
//! the user has given, and is the first step of every command that opens one. It probes paths
//! through a `search`, lets `layout_choice` decide which label to believe, and follows a pool that
//! has moved with a `path_mapping`. [`disk_map`] tells which nodes share a disk.
//!
//! Nothing here takes a lock, not even a node's. What a probe has read may therefore be out of
//! date, and whoever acquires the node reads its superblock again.

pub(crate) mod disk_map;
mod layout_choice;
pub(crate) mod locate;
mod path_list;
mod path_mapping;
pub(crate) mod probe;
mod search;
