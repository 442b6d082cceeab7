//! Tuning figures for the command line.
