//! Labels, superblocks and shard headers in their envelopes. They are written in the present
//! version of the format, and read in any.

use super::codec::{self, Magic, Malformed};
use super::encryption::ENCRYPTION;
use super::key_slots::KeySlots;
use super::label::{Label, default_width};
use super::shard::ShardHeader;
use super::superblock::Superblock;
use super::v1;

pub(crate) const LABEL_MAGIC: &Magic = b"epsfsLBL";
pub(crate) const SUPERBLOCK_MAGIC: &Magic = b"epsfsROO";
pub(crate) const SHARD_MAGIC: &Magic = b"epsfsSHD";

/// The first version whose superblocks have a history and settings, and say whether there is
/// damage.
const FIRST_WITH_HISTORY: u32 = 3;

/// The first version whose superblocks have key slots, in place of one wrapped key.
const FIRST_WITH_KEY_SLOTS: u32 = 3;

/// The header of a shard that is alone in its span has not changed since this version, so a rebuilt
/// shard gets the bytes that it had.
const HEADER_VERSION: u32 = 2;

/// The version of the other shards' headers.
const SPAN_HEADER_VERSION: u32 = 3;

/// The feature of a volume that has nodes in buckets. It follows from the nodes' locations, so it
/// is named only in the stored label, and not in memory.
const BUCKETS: &str = "buckets";

/// The feature of a volume whose width is not the default. It too is named only in the stored label.
const WIDTH: &str = "width";

/// The feature of keeping the metadata in sorted runs. Every stored label names it, because a program
/// that lacks it would take the metadata for damaged, and offer to give it up.
const RUNS: &str = "runs";

/// The features that this release knows.
const FEATURES: &[&str] = &[BUCKETS, ENCRYPTION, RUNS, WIDTH];

/// What a node's superblock file holds. It repeats the label, so that either file says which node
/// this is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SuperblockFile {
    /// The format version in which the file was written.
    pub version: u32,
    pub label: Label,
    pub superblock: Superblock,
}

fn validated<T>(value: T, is_valid: impl FnOnce(&T) -> bool) -> Result<T, Malformed> {
    Some(value).filter(is_valid).ok_or(Malformed::Damaged)
}

/// Parses a label off the front of `payload`.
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
    label.layout.features.retain(|feature| feature != RUNS);
    if label.layout.features.extract_if(.., |feature| feature == BUCKETS).count() > 0 {
        let sizes: Vec<u64> = codec::decode(payload)?;
        for (location, bytes) in label.layout.locations.iter_mut().zip(sizes) {
            location.bucket_bytes = (bytes > 0).then_some(bytes.min(1 << 56));
        }
    }
    if label.layout.features.extract_if(.., |feature| feature == WIDTH).count() > 0 {
        label.layout.width = codec::decode(payload)?;
    }
    validated(label, Label::is_valid)
}

fn label_bytes(label: &Label) -> Vec<u8> {
    let sizes = Vec::from_iter(
        label.layout.locations.iter().map(|location| location.bucket_bytes.unwrap_or(0)),
    );
    let (mut label, mut appended) = (label.clone(), Vec::new());
    label.layout.features.push(RUNS.into());
    if sizes.iter().any(|bytes| *bytes > 0) {
        label.layout.features.push(BUCKETS.into());
        appended.extend(codec::encode(&sizes));
    }
    if label.layout.width != default_width() {
        label.layout.features.push(WIDTH.into());
        appended.push(label.layout.width);
    }
    [codec::encode(&label), appended].concat()
}

/// Parses a label file. Returns the format version that it was written in, and the label.
pub(crate) fn parse_label(bytes: &[u8]) -> Result<(u32, Label), Malformed> {
    let (version, mut payload) = codec::unwrap(LABEL_MAGIC, bytes)?;
    Ok((version, take_label(version, &mut payload)?))
}

pub(crate) fn parse_superblock(bytes: &[u8]) -> Result<SuperblockFile, Malformed> {
    let (version, mut payload) = codec::unwrap(SUPERBLOCK_MAGIC, bytes)?;
    let label = take_label(version, &mut payload)?;
    let mut superblock = match version {
        v1::VERSION => codec::decode::<v1::Superblock>(&mut payload)?.upgrade(),
        _ => codec::decode(&mut payload)?,
    };
    if version >= FIRST_WITH_HISTORY {
        (superblock.cluster.history, superblock.contents.has_damage) = codec::decode(&mut payload)?;
        superblock.contents.settings = codec::decode(&mut payload)?;
        superblock.cluster.offline = codec::decode(&mut payload)?;
        superblock.cluster.drives = codec::decode(&mut payload)?;
    }
    if label.layout.is_encrypted() {
        let keys = match version {
            FIRST_WITH_KEY_SLOTS.. => codec::decode(&mut payload)?,
            _ => KeySlots::new(codec::decode(&mut payload)?, None),
        };
        let fields = (keys, codec::decode(&mut payload)?);
        superblock.contents.set_encryption_fields(fields).ok_or(Malformed::Damaged)?;
    }
    Ok(SuperblockFile { version, label, superblock: validated(superblock, Superblock::is_valid)? })
}

/// Parses the page before a shard, and checks that the header's digests agree with each other.
pub(crate) fn parse_header(page: &[u8]) -> Result<ShardHeader, Malformed> {
    let header = match codec::unwrap(SHARD_MAGIC, page)? {
        (v1::VERSION, mut payload) => codec::decode::<v1::Header>(&mut payload)?.upgrade(),
        (SPAN_HEADER_VERSION, mut payload) => ShardHeader::decode_in_span(&mut payload)?,
        (_, mut payload) => codec::decode(&mut payload)?,
    };
    validated(header, ShardHeader::is_consistent)
}

pub(crate) fn encode_label(label: &Label) -> Vec<u8> {
    codec::wrap(LABEL_MAGIC, &[&label_bytes(label)])
}

pub(crate) fn encode_superblock(label: &Label, superblock: &Superblock) -> Vec<u8> {
    let encryption =
        superblock.contents.encryption_fields().map(|it| codec::encode(&it)).unwrap_or_default();
    let offline = codec::encode(&superblock.cluster.offline);
    let drives = codec::encode(&superblock.cluster.drives);
    let settings = codec::encode(&superblock.contents.settings);
    let superblock =
        codec::encode(&(superblock, &superblock.cluster.history, superblock.contents.has_damage));
    codec::wrap(
        SUPERBLOCK_MAGIC,
        &[&label_bytes(label), &superblock, &settings, &offline, &drives, &encryption],
    )
}

/// Encodes a shard's header, without the padding to a whole page. A shard of format 1 keeps that
/// format.
pub(crate) fn encode_header(header: &ShardHeader) -> Vec<u8> {
    if !header.id.segment.span.is_alone() {
        return codec::wrap_as(SPAN_HEADER_VERSION, SHARD_MAGIC, &[&header.encode_in_span()]);
    }
    match v1::Header::of(header) {
        Some(old) => codec::wrap_as(v1::VERSION, SHARD_MAGIC, &[&codec::encode(&old)]),
        None => codec::wrap_as(HEADER_VERSION, SHARD_MAGIC, &[&codec::encode(header)]),
    }
}
