//! Labels, roots and shard headers in their envelopes, written in this version and read in any.

use super::codec::{self, Magic, Malformed};
use super::encryption::ENCRYPTION;
use super::label::Label;
use super::shard::ShardHeader;
use super::superblock::Superblock;
use super::v1;

pub(crate) const LABEL_MAGIC: &Magic = b"epsfsLBL";
pub(crate) const SUPERBLOCK_MAGIC: &Magic = b"epsfsROO";
pub(crate) const SHARD_MAGIC: &Magic = b"epsfsSHD";

/// The first version whose roots have a history, and say whether there is damage.
const FIRST_WITH_HISTORY: u32 = 3;

/// Shard headers have not changed since this version, so a rebuilt shard gets the bytes that it had.
const HEADER_VERSION: u32 = 2;

/// It follows from the homes, so it is named only on disk.
const BUCKETS: &str = "buckets";

/// The features that this release knows.
const FEATURES: &[&str] = &[BUCKETS, ENCRYPTION];

/// What a node's root file holds. It repeats the label, so that either file says who the node is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SuperblockFile {
    pub version: u32,
    pub label: Label,
    pub superblock: Superblock,
}

fn validated<T>(value: T, is_possible: impl FnOnce(&T) -> bool) -> Result<T, Malformed> {
    Some(value).filter(is_possible).ok_or(Malformed::Damaged)
}

fn take_label(version: u32, payload: &mut &[u8]) -> Result<Label, Malformed> {
    if version == v1::VERSION {
        let label = codec::decode::<v1::Label>(payload)?.upgrade();
        return validated(label.ok_or(Malformed::Damaged)?, Label::is_valid);
    }
    let features: Vec<String> = codec::decode(&mut &**payload)?;
    if let Some(unknown) = features.into_iter().find(|feature| !FEATURES.contains(&&**feature)) {
        return Err(Malformed::Feature(unknown));
    }
    let mut label: Label = codec::decode(payload)?;
    if label.layout.features.extract_if(.., |feature| feature == BUCKETS).count() > 0 {
        let sizes: Vec<u64> = codec::decode(payload)?;
        for (home, bytes) in label.layout.locations.iter_mut().zip(sizes) {
            home.bucket_bytes = (bytes > 0).then_some(bytes.min(1 << 56));
        }
    }
    validated(label, Label::is_valid)
}

fn label_bytes(label: &Label) -> Vec<u8> {
    let sizes =
        Vec::from_iter(label.layout.locations.iter().map(|home| home.bucket_bytes.unwrap_or(0)));
    if sizes.iter().all(|bytes| *bytes == 0) {
        return codec::encode(label);
    }
    let mut label = label.clone();
    label.layout.features.push(BUCKETS.into());
    codec::encode(&(label, sizes))
}

/// The label, and the version that it was written in.
pub(crate) fn parse_label(bytes: &[u8]) -> Result<(u32, Label), Malformed> {
    let (version, mut payload) = codec::unwrap(LABEL_MAGIC, bytes)?;
    Ok((version, take_label(version, &mut payload)?))
}

pub(crate) fn parse_superblock(bytes: &[u8]) -> Result<SuperblockFile, Malformed> {
    let (version, mut payload) = codec::unwrap(SUPERBLOCK_MAGIC, bytes)?;
    let label = take_label(version, &mut payload)?;
    let mut root = match version {
        v1::VERSION => codec::decode::<v1::Superblock>(&mut payload)?.upgrade(),
        _ => codec::decode(&mut payload)?,
    };
    if version >= FIRST_WITH_HISTORY {
        (root.cluster.history, root.contents.has_damage) = codec::decode(&mut payload)?;
    }
    if label.layout.is_encrypted() {
        root.contents
            .set_encryption_fields(codec::decode(&mut payload)?)
            .ok_or(Malformed::Damaged)?;
    }
    Ok(SuperblockFile { version, label, superblock: validated(root, Superblock::is_valid)? })
}

pub(crate) fn parse_header(page: &[u8]) -> Result<ShardHeader, Malformed> {
    let header = match codec::unwrap(SHARD_MAGIC, page)? {
        (v1::VERSION, mut payload) => codec::decode::<v1::Header>(&mut payload)?.upgrade(),
        (_, mut payload) => codec::decode(&mut payload)?,
    };
    validated(header, ShardHeader::is_consistent)
}

pub(crate) fn encode_label(label: &Label) -> Vec<u8> {
    codec::wrap(LABEL_MAGIC, &[&label_bytes(label)])
}

pub(crate) fn encode_superblock(label: &Label, root: &Superblock) -> Vec<u8> {
    let secrets =
        root.contents.encryption_fields().map(|it| codec::encode(&it)).unwrap_or_default();
    let root = codec::encode(&(root, &root.cluster.history, root.contents.has_damage));
    codec::wrap(SUPERBLOCK_MAGIC, &[&label_bytes(label), &root, &secrets])
}

pub(crate) fn encode_header(header: &ShardHeader) -> Vec<u8> {
    match v1::Header::of(header) {
        Some(old) => codec::wrap_as(v1::VERSION, SHARD_MAGIC, &[&codec::encode(&old)]),
        None => codec::wrap_as(HEADER_VERSION, SHARD_MAGIC, &[&codec::encode(header)]),
    }
}
