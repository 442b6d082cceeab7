//! Tuning figures for the volume.
