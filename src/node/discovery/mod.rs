//! To be described.

pub(crate) mod disk_map;
mod layout_choice;
pub(crate) mod locate;
mod path_list;
mod path_mapping;
pub(crate) mod probe;
mod search;
