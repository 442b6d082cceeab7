//! Tuning figures for membership and quorums.
