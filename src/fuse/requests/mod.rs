//! Answers the kernel's requests.
//!
//! Every request arrives in the [`adapter`], on one of the mount's threads, and takes one of three
//! paths:
//!
//! - Requests that need only metadata, such as lookups and directory [`listings`], are answered at
//!   once. Only a `seek` in a mapped file may wait, on a thread of its own.
//! - Reads go through [`hedged_reads`], so that a hung disk cannot hold up their replies.
//! - Requests that change the volume or sync it need a permit from the [`limiter`], and are
//!   then carried out by [`changes`]. After a small write, the thread may [`busy_poll`] for the
//!   next request.

mod adapter;
mod busy_poll;
mod changes;
mod chattr;
mod hedged_reads;
mod limiter;
mod listings;
mod seek;

pub(super) use adapter::FuseAdapter;
