//! Tuning figures for the store.
