//! Finds wrong shards, and remembers all damage until it is repaired.
//!
//! Checksums catch almost all damage. This module is for the rest, in which the shards of a segment
//! contradict each other though each matches its checksums. Faulty memory or tampering can cause
//! that.
//!
//! - A shard is *wrong* once other evidence has proved it so. No reader is given its bytes again.
//! - A wrong shard is also *misrecorded* if it was wrong before its checksums were made. The pack's
//!   record then vouches for the wrong bytes, so the shard cannot be rebuilt, and only a new pack
//!   can replace it.
//! - A segment is *disputed* while there is too little evidence to say which shard is wrong.
//!   Nothing is rebuilt from it. The sub-chunks in doubt are not read, so the mover cannot copy
//!   them either, and their pack stays.
//!
//! To *examine* a segment, [`Examiner`] (`examiner.rs`) reads all its shards and works out the
//! right codeword, by the tags if the key is at hand and otherwise by `vote.rs`. It gives the
//! result to the [`DamageRegistry`] (`registry.rs`), which updates the pack and drops what was
//! cached of it. The registry also produces the list that the superblock keeps for the next mount
//! (`known_damage.rs`).

mod examiner;
mod known_damage;
mod registry;
mod vote;

pub(super) use examiner::{Examiner, TagSearch};
pub(crate) use known_damage::KnownDamage;
pub(crate) use registry::DamageRegistry;
pub(super) use registry::{ALTERED, MISRECORDED};
