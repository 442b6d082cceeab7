//! The background work of an open volume.

pub(crate) mod repair;
mod scheduler;

pub(crate) use scheduler::{Next, Scheduler, TaskHandle};
