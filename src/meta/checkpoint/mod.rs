//! Turns the tree into the records of a checkpoint, while file operations go on.
//!
//! A checkpoint is an unnamed snapshot. The [`encoder`] freezes the current version, and then
//! encodes it and all snapshots a step at a time. The [`verifier`] checks the records as they are
//! copied and as they are read back from the nodes, since the checkpoint will replace the only
//! other copy. Loading a checkpoint is part of [`apply`](super::apply).
//!
//! The metadata GC must not run between the freeze and the thaw.

mod encoder;
mod verifier;

pub(super) use encoder::CheckpointEncoder;
