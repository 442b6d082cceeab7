//! Tuning figures for the metadata.
