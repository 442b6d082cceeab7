//! Tuning figures for background work.
