//! The `--size` option of the commands that create nodes.

use std::path::Path;

use crate::cli::failure::CommandError;
use crate::config::cli::MIN_BUCKET_NODE_BYTES;
use crate::format::address::NodeAddress;

/// The size that the user has given for new nodes in buckets, if any.
#[derive(clap::Args)]
pub(crate) struct BucketSize {
    /// How much each node in an S3 bucket may hold, such as 500G [default: 1 PiB]
    #[arg(long, value_parser = parse)]
    size: Option<u64>,
}

fn parse(text: &str) -> Result<u64, String> {
    Some(super::units::size(text)?)
        .filter(|bytes| *bytes >= MIN_BUCKET_NODE_BYTES)
        .ok_or("give a size of at least 1M".into())
}

impl BucketSize {
    /// Returns the size, if one was given. Fails if none of `nodes` is in a bucket, because the
    /// size would then be ignored.
    pub fn for_nodes(&self, nodes: &[impl AsRef<Path>]) -> Result<Option<u64>, CommandError> {
        let has_bucket = nodes.iter().any(|node| NodeAddress::of(node.as_ref()).is_in_bucket());
        match self.size.is_none() || has_bucket {
            true => Ok(self.size),
            false => Err(CommandError::SizeWithoutBucket),
        }
    }
}
