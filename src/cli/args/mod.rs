//! Parses the arguments that several commands share, and the command lines with which mount(8) and
//! its relatives call this program.

pub(super) mod aliases;
pub(super) mod bucket_size;
pub(super) mod mount_options;
pub(super) mod mount_parent;
pub(super) mod node_name;
pub(super) mod settings;
pub(super) mod units;
