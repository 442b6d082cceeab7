//! Tuning figures for the I/O on one node.
