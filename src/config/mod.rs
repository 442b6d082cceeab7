//! Every tuning figure of epsfs, with its reason. There is a file for each layer that has any, and
//! buckets, drives, placement and repair have files of their own.
//!
//! A figure is here if another value would also be correct, but slower or more wasteful. The facts
//! of a format, a protocol or the kernel stay with the code that uses them. So does a factor that
//! only makes sense within its formula, such as the number of copies that the code beside it holds.
//! Where one figure depends on another, an assertion beside it stops the build when that relation
//! is broken.

pub(crate) mod admin;
pub(crate) mod bucket;
pub(crate) mod cli;
pub(crate) mod cluster;
pub(crate) mod code;
pub(crate) mod crypto;
pub(crate) mod drives;
pub(crate) mod fuse;
pub(crate) mod import;
pub(crate) mod journal;
pub(crate) mod lsm;
pub(crate) mod maintenance;
pub(crate) mod memory;
pub(crate) mod meta;
pub(crate) mod node;
pub(crate) mod pack;
pub(crate) mod placement;
pub(crate) mod repair;
pub(crate) mod store;
pub(crate) mod volume;
