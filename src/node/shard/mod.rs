mod checks;
mod file;
mod meter;
pub(crate) mod open_shards;
mod pattern;
mod whole;

pub(crate) use file::ShardFile;
pub(crate) use meter::ReadMeter;
pub(crate) use pattern::access_pattern;
pub(super) use pattern::whole_pattern;
pub(crate) use whole::Shard;
pub(super) use whole::is_complete_pack;
