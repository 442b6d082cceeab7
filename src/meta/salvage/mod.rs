//! Builds the best tree that can be had from damaged metadata.
//!
//! The salvage runs only after the strict replay has failed, so an intact volume never meets its
//! guesses. Everything that it changes is reported. It has these stages:
//!
//! 1. The changes to replay are found. In the log of format 1 or 2, [`framing`] finds them in bytes
//!    that do not parse, and corrects single flipped bits. Of a tree with [`losses`], the
//!    [`rebuild`](mod@rebuild) makes a change of each record that can be read.
//! 2. [`records`] replays them. For a record that the tree refuses, it does the nearest thing that
//!    it can, and makes [`placeholders`] for the inodes whose records are lost.
//! 3. [`structure`] makes every version a tree again.
//! 4. [`lost_and_found`] gives a name to each inode that has lost its own.
//!
//! All stages add to the [`report`]. The volume is not open yet, so nothing here takes a lock.

mod framing;
mod losses;
mod lost_and_found;
mod placeholders;
mod rebuild;
mod records;
mod report;
mod structure;
mod version_edits;

pub(super) use framing::is_well_formed;
pub(super) use losses::Losses;
#[cfg(any(test, fuzzing))]
pub(super) use rebuild::as_checkpoint;
pub(super) use rebuild::rebuild;
pub(super) use records::MetadataSalvage;
pub(crate) use report::MetadataLoss;
