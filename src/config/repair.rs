//! Tuning figures for repairs and scrubs.
