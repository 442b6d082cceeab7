//! The sealed packs, and what is known about their files. Nothing here does I/O.
//!
//! | File | Holds |
//! |---|---|
//! | `state.rs` | What can change about a pack: its stripe, the state of its files, its inconsistencies |
//! | `pack.rs` | [`Pack`] and [`Segment`] |
//! | `shard_range.rs` | The mapping from a pack's stored bytes to its shards |
//! | `pack_map.rs` | [`PackMap`] and other maps from pack ids that take little memory |
//! | `records.rs` | The compact form in which every pack stays in memory |
//! | `class.rs` | How safe each pack is, and running counts of that |
//! | `index.rs` | The packs by id, with totals for each node |
//! | `pack_table.rs` | [`PackTable`]: the index behind its lock, and its charge to the memory budget |
//! | `health.rs` | [`PackHealth`]: a pack's state combined with the state of its nodes |
//!
//! A pack's state changes only through [`PackTable::update`], so the index's totals always agree
//! with the packs. That call takes the table's lock, then the pack's state, then its
//! inconsistencies.

mod class;
mod health;
mod index;
mod pack;
mod pack_map;
mod pack_table;
mod records;
mod shard_range;
mod state;
#[cfg(test)]
mod tests;

pub(crate) use class::DiskQuestion;
pub(crate) use health::{PackHealth, ShardSource};
pub(crate) use index::NodeTotals;
pub(super) use index::PackIndex;
pub(crate) use pack::{Pack, Segment};
pub(crate) use pack_map::{PackMap, PackSet};
pub(crate) use pack_table::PackTable;
pub(super) use pack_table::TableSnapshot;
pub(super) use shard_range::ShardRange;
pub(super) use state::{Inconsistencies, Inconsistency, PackState, SegmentDispute};
