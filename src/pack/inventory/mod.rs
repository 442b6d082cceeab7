//! Keeps track of the pack files that are really on the nodes: it lists them, deletes those that
//! are not needed, and tells placement how much space they take.
//!
//! A file that the table does not assign to its node is one of these:
//!
//! - An *orphan* has a name that the table does not know. It is usually garbage, as from a crash,
//!   but a journal mirror that is absent may have the record that names it. The journal decides
//!   which.
//! - A *misplaced* file belongs to a pack in the table, but its node has no position in that pack.
//!   Usually the position has migrated to another node.
//!
//! *Leftovers* are garbage files that could not be deleted at the time. Only their nodes are
//! remembered, and a later scan finds the files again.
//!
//! | File | Type |
//! |---|---|
//! | `listing_status.rs` | [`Inventory`] knows which nodes have been listed, and which need it again. |
//! | `delete_queue.rs` | [`DeleteQueue`] holds the files that wait to be deleted. |
//! | `space.rs` | [`SpaceTracker`] tells placement what each node holds and has free. |
//! | `deleter.rs` | [`PackDeleter`] retires packs, and deletes queued files in batches. |
//! | `orphans.rs` | [`OrphanList`] has the orphans that a node transfer must copy. |
//! | `lister.rs` | [`PackLister`] lists nodes, and compares their files with the table. |
//!
//! A dead pack goes to [`PackDeleter::queue_for_deletion`], which moves it from the table to the
//! queue at once. [`PackDeleter::delete_batch`] later deletes its files. The queue is not stored:
//! after a crash, [`PackLister::scan`] finds the files as orphans, and queues them again.

mod delete_queue;
mod deleter;
mod lister;
mod listing_status;
mod orphans;
mod space;

pub(crate) use delete_queue::DeleteQueue;
pub(crate) use deleter::PackDeleter;
pub(crate) use lister::PackLister;
pub(crate) use listing_status::Inventory;
pub(super) use orphans::describe_unreadable;
pub(crate) use orphans::{OrphanFile, OrphanList};
pub(crate) use space::SpaceTracker;
