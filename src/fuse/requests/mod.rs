//! Answers the kernel's requests.
//!
//! Every request arrives in the [`adapter`], on one of the mount's threads. If it may have to wait,
//! it takes one of these paths, each of which has a [`limiter`]:
//!
//! - [`queries`] need only metadata, such as lookups and directory [`listings`]. A `seek` in a
//!   mapped file may also wait for its pages, on a thread of its own.
//! - Reads go through [`hedged_reads`], so that a hung disk cannot hold up their replies.
//! - Requests that change the volume or sync it are carried out by [`changes`]. After a small
//!   write, the thread may [`busy_poll`] for the next request.
//! - The kernel's notices that it has forgotten an inode get no reply.

mod adapter;
mod busy_poll;
mod changes;
mod chattr;
mod hedged_reads;
mod limiter;
mod listings;
mod queries;
mod seek;

pub(super) use adapter::FuseAdapter;
