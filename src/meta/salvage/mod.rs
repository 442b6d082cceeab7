//! Builds the best tree that can be had from damaged metadata.
//!
//! The salvage runs only after the strict replay has failed, so an intact volume never meets its
//! guesses. Everything that it changes is reported. It has these stages:
//!
//! 1. In the log of format 1 or 2, [`framing`] finds the changes in bytes that do not parse, and
//!    corrects single flipped bits. [`records`] replays them. For a record that the tree refuses,
//!    it does the nearest thing that it can.
//! 2. A tree of the present format is mended [`in_place`] instead: its [`losses`] are given up, and
//!    the [`survey`] and the [`tallies`] make the other records agree. Either way, inodes whose
//!    records are lost get [`placeholders`].
//! 3. [`structure`] makes every version a tree again, and looks only at the [`suspects`].
//! 4. [`lost_and_found`] gives a name to each inode that has lost its own.
//! 5. The [`holes`] of a file that may have lost extents are made unreadable.
//!
//! All stages add to the [`report`]. The volume is not open yet, so nothing here takes a lock.

mod framing;
mod holes;
mod in_place;
mod losses;
mod lost_and_found;
mod patcher;
mod placeholders;
mod records;
mod report;
mod structure;
mod survey;
mod suspects;
mod tallies;
mod version_edits;

pub(super) use framing::is_well_formed;
pub(super) use in_place::mend_in_place;
pub(super) use losses::Losses;
pub(super) use records::MetadataSalvage;
pub(crate) use report::MetadataLoss;
