//! Tuning figures for the journal.
