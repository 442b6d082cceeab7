//! Thin wrappers around the kernel's interfaces: FUSE's types and replies, mounting, loop devices
//! and /proc.
//!
//! Nothing here knows of the parts of a mount, or holds a lock while it calls another module.

pub(super) mod caller;
pub(super) mod clock;
pub(super) mod connection;
pub(super) mod convert;
pub(super) mod file_leases;
pub(super) mod flags;
pub(super) mod loop_device;
pub(super) mod replies;
pub(super) mod selinux;
pub(super) mod unmount;
pub(super) mod version;
