//! Tuning figures for placement and reserves.
