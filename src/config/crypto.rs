//! Tuning figures for encryption.
