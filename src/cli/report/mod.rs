//! The texts about a volume that several commands print: advice on its problems, summaries of
//! repairs and scrubs, and notes on its disks.

pub(super) mod advice;
pub(super) mod disks;
pub(super) mod drives;
pub(super) mod idle_space;
pub(super) mod summaries;
