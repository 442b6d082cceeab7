//! Verifies a shard's header page and its sub-chunks. Every failure counts as damage to the file.

use std::io;

use crate::format::files::parse_header;
use crate::format::shard::{ShardHeader, ShardId, checksums};
use crate::node::io::errors::damage;

pub(super) fn parse_page(page: &[u8]) -> io::Result<ShardHeader> {
    parse_header(page).map_err(|_| damage("its header is damaged"))
}

/// Parses a header page, which must be that of the shard `id`.
pub(super) fn header_of(page: &[u8], id: ShardId) -> io::Result<ShardHeader> {
    Some(parse_page(page)?).filter(|header| header.id == id).ok_or(damage("it holds another shard"))
}

/// Checks `bytes` against the header's checksums. They are the sub-chunks from number `first` on.
pub(super) fn verify(header: &ShardHeader, first: usize, bytes: &[u8]) -> io::Result<()> {
    let found = checksums(bytes, header.id.segment.sub_chunk_bytes.into());
    match header.checksums.get(first * 4..first * 4 + found.len()) == Some(&found) {
        true => Ok(()),
        false => Err(damage("a checksum does not match")),
    }
}
