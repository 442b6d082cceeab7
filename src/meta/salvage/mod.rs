//! Builds the best tree that can be had from stored changes of which some are damaged.
//!
//! The salvage runs only after the [strict replay](super::replay) has failed, so an intact volume
//! never meets its guesses. Everything that it changes is reported. It has these stages:
//!
//! 1. [`framing`] finds the records in bytes that do not parse, and corrects single flipped bits.
//! 2. [`records`] replays them. For a record that the tree refuses, it does the nearest thing that
//!    it can, and makes [`placeholders`] for the inodes whose records are lost.
//! 3. [`structure`] makes every version a tree again.
//! 4. [`lost_and_found`] gives a name to each inode that has lost its own.
//!
//! All stages add to the [`report`]. The volume is not open yet, so nothing here takes a lock.

mod framing;
mod lost_and_found;
mod placeholders;
mod records;
mod report;
mod structure;
mod version_edits;

pub(super) use framing::is_well_formed;
pub(super) use records::MetadataSalvage;
pub(crate) use report::MetadataLoss;
