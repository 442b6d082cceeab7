//! Tuning figures for reading and writing packs.
