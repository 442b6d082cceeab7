//! Tuning figures for nodes in buckets.
