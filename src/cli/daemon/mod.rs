//! The process that serves a mounted volume.
//!
//! `epsfs mount` starts a [`service`], which owns everything that runs while the volume is mounted,
//! including the notifier of [`status_events`]. A background daemon then uses [`detach`] to leave
//! the command that started it.

pub(super) mod detach;
pub(super) mod service;
mod status_events;
