//! To be described.

mod alias;
pub(crate) mod control;
mod convert;
pub(crate) mod fsck;
pub(crate) mod replace;
pub(crate) mod resize;
pub(crate) mod status;

pub(crate) use crate::maintenance::repair::Admin;
