//! Compares shards with each other, which finds wrong bytes that checksums cannot.
//!
//! - [`Verifier`] (`verifier.rs`) reads every shard of a pack, for scrubs and `fsck`. For an
//!   import it also shows what they hold (`content.rs`).
//! - [`CrossChecker`] (`cross_check.rs`) compares data with just one spare shard, before it is
//!   stored anew.
//!
//! Both pass an inconsistent segment to the examiner in [`super::damage`], and neither has a lock
//! of its own. Whole segments of data are held only under a lease of maintenance memory.

mod content;
mod cross_check;
mod verifier;

pub(crate) use cross_check::{CrossCheck, CrossChecker};
pub(crate) use verifier::{Finding, Verifier};
