//! `--size`, for the commands that make nodes.

use std::path::Path;

use super::Failure;
use crate::node::s3::is_address;

/// Less than this is more likely a forgotten unit than a wish.
const LEAST_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub(super) struct BucketSize {
    /// How much each node in an S3 bucket may hold, such as 500G [default: 1 PiB]
    #[arg(long, value_parser = parse)]
    size: Option<u64>,
}

fn parse(text: &str) -> Result<u64, String> {
    Some(super::units::size(text)?)
        .filter(|bytes| *bytes >= LEAST_BYTES)
        .ok_or("give a size of at least 1M".into())
}

impl BucketSize {
    pub fn for_nodes(&self, nodes: &[impl AsRef<Path>]) -> Result<Option<u64>, Failure> {
        match self.size.is_none() || nodes.iter().any(|node| is_address(node.as_ref())) {
            true => Ok(self.size),
            false => Err(Failure::SizeWithoutBucket),
        }
    }
}
