//! Tuning figures for the FUSE mount.
