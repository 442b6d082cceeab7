//! The `status` command: a volume's health at one moment.
//!
//! [`report`] defines what is shown, and [`collector`] gathers it from memory, with no call on a
//! node.
//!
//! Invariant: the status claims no more than is true. It takes no lock for its whole length, so it
//! reads the volume's state in an order in which a concurrent change can only make it more
//! cautious.

mod collector;
mod drives;
mod maintenance;
mod report;

pub(super) use collector::StatusCollector;
pub(crate) use drives::DriveStatus;
pub(crate) use report::{NodeStatus, VolumeHealth, VolumeStatus};
