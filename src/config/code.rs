//! Tuning figures for the erasure codes.
