//! Tuning figures for the memory budget.
