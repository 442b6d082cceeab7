//! To be described.

pub(crate) mod disk_map;
mod layout_choice;
pub(crate) mod locate;
pub(crate) mod probe;
mod search;
