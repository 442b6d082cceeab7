//! Runs the real program on real mounts and real directories.
//!
//! Tests that need root, outside programs or gigabytes are marked `ignore`, with the reason.
//! `cargo test -- --include-ignored` runs them too.

mod bad_records;
mod buckets;
mod choices;
mod codes;
mod commands;
mod daemon;
mod damage;
mod disks;
mod drives;
mod encryption;
mod events;
mod format;
mod getting_started;
mod growth;
mod guards;
mod histories;
mod hosts;
mod housekeeping;
mod import;
mod install;
mod kernel;
mod links;
mod memory;
mod mistakes;
mod nodes;
mod offline;
mod pauses;
mod power;
mod programs;
mod promises;
mod providers;
mod reading;
mod rig;
mod semantics;
mod servers;
mod settings;
mod snapshots;
mod space;
mod story;
mod unattended;
mod unmounted;
mod watching;
mod width;
