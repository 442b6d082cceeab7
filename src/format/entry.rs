//! The entries that make up the journal and the metadata packs. Each begins with a byte that gives
//! its kind.

use super::codec::{self, Malformed};
use super::pack::{PackId, PackInfo, PackRecord};
use super::v1;

/// One entry of the journal or of a metadata pack.
#[derive(Debug, PartialEq)]
pub(crate) enum LogEntry<'a> {
    /// A data pack is durable. A later record of the same pack says that some of its files have
    /// moved.
    Sealed(PackRecord),
    /// The changes of whole operations on the tree, in order, as formats 1 and 2 logged them.
    Changes(&'a [u8]),
    /// The records that whole operations have put and deleted, in order.
    Batches(&'a [u8]),
    /// In a checkpoint: a pack with the next bytes of a run's piece.
    Piece { piece: u64, record: PackRecord },
    /// In a checkpoint: this piece has the records of the data packs up to `last`, from where the
    /// one before it has ended.
    Table { piece: u64, last: PackId },
    /// In a checkpoint, after all records: which runs hold the tree.
    Manifest(&'a [u8]),
    /// Synced bytes of a pack that was still open. This entry occurs only in the journal.
    Data { pack: PackId, offset: u32, bytes: &'a [u8] },
    /// The end of a checkpoint, which already includes the first `len` bytes of entries of the
    /// journal with this nonce. A replay skips those.
    Covers { nonce: [u8; 8], len: usize },
}

const SEALED_IN_FORMAT_1: u8 = 0;
const CHANGES: u8 = 1;
const DATA: u8 = 2;
const SEALED: u8 = 3;
const COVERS_IN_FORMAT_2: u8 = 4;
const SEALED_AND_ENCRYPTED: u8 = 5;
const SEALED_IN_SPANS: u8 = 6;
const BATCHES: u8 = 7;
const MANIFEST: u8 = 8;
const PIECE: u8 = 9;
const COVERS: u8 = 10;
const TABLE: u8 = 11;

/// Appends the CRC-32C with which the payload of batches or of a manifest ends, before it is
/// encrypted. An empty payload stays empty.
pub(crate) fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    match bytes {
        [] => Vec::new(),
        _ => [bytes, &codec::extend_crc(0, bytes).to_le_bytes()].concat(),
    }
}

/// Returns such a payload without its checksum, or `None` if that is wrong.
pub(crate) fn without_checksum(payload: &[u8]) -> Option<&[u8]> {
    let (bytes, crc) = payload.split_last_chunk()?;
    (codec::extend_crc(0, bytes).to_le_bytes() == *crc).then_some(bytes)
}

impl<'a> LogEntry<'a> {
    /// Appends the stored form of this entry to `out`. An entry with no changes is left out.
    pub fn append_to(&self, out: &mut Vec<u8>) {
        let mut with_payload = |kind: u8, bytes: &[u8]| {
            codec::encode_into(&(kind, bytes.len()), out);
            out.extend_from_slice(bytes);
        };
        match *self {
            Self::Sealed(ref record) if record.info.span_segments > 1 => {
                let PackInfo { span_segments, salt_or_hash, .. } = record.info;
                codec::encode_into(&(SEALED_IN_SPANS, record, span_segments, salt_or_hash), out);
            }
            Self::Sealed(ref record) => match record.info.salt_or_hash {
                None => codec::encode_into(&(SEALED, record), out),
                Some(salt) => codec::encode_into(&(SEALED_AND_ENCRYPTED, record, salt), out),
            },
            Self::Covers { nonce, len } => {
                out.extend(with_checksum(&codec::encode(&(COVERS, nonce, len))))
            }
            Self::Table { piece, last } => {
                out.extend(with_checksum(&codec::encode(&(TABLE, piece, last))))
            }
            Self::Piece { piece, ref record } => {
                let fields = (PIECE, piece, record, record.info.salt_or_hash);
                out.extend(with_checksum(&codec::encode(&fields)));
            }
            Self::Changes([]) | Self::Batches([]) => {}
            Self::Changes(bytes) => with_payload(CHANGES, bytes),
            Self::Batches(bytes) => with_payload(BATCHES, bytes),
            Self::Manifest(bytes) => with_payload(MANIFEST, bytes),
            Self::Data { pack, offset, bytes } => {
                codec::encode_into(&(DATA, pack, offset, bytes.len()), out);
                out.extend_from_slice(bytes);
            }
        }
    }

    /// Whether entries of this kind end with a payload of bytes.
    pub fn has_payload(kind: u8) -> bool {
        matches!(kind, CHANGES | BATCHES | MANIFEST | DATA)
    }

    /// The length of this entry's payload, or 0 if it has none.
    pub fn payload_len(&self) -> usize {
        match self {
            Self::Changes(bytes)
            | Self::Batches(bytes)
            | Self::Manifest(bytes)
            | Self::Data { bytes, .. } => bytes.len(),
            Self::Sealed(_) | Self::Piece { .. } | Self::Table { .. } | Self::Covers { .. } => 0,
        }
    }

    /// The pack record, if this is a `Sealed` entry.
    pub fn record(&self) -> Option<&PackRecord> {
        if let Self::Sealed(record) = self { Some(record) } else { None }
    }

    /// Parses entries off the front of `rest`, and stops before the first that cannot be parsed.
    pub fn parse_all(rest: &mut &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let mut after = *rest;
            Self::parse_next(&mut after).ok().inspect(|_| *rest = after)
        })
    }

    /// Parses one entry off the front of `rest`.
    pub fn parse_next(rest: &mut &'a [u8]) -> Result<Self, Malformed> {
        let bytes = |rest: &mut &'a [u8]| {
            let len: usize = codec::decode(rest)?;
            rest.split_off(..len).ok_or(Malformed::Damaged)
        };
        let whole = *rest;
        // One flipped bit in such an entry would cost many files, so it ends with a checksum.
        let checked = |rest: &mut &'a [u8], entry| {
            let _: [u8; 4] = codec::decode(rest)?;
            let stored = &whole[..whole.len() - rest.len()];
            without_checksum(stored).map(|_| entry).ok_or(Malformed::Damaged)
        };
        Ok(match codec::decode(rest)? {
            SEALED => Self::Sealed(codec::decode(rest)?),
            SEALED_AND_ENCRYPTED => {
                let (mut record, salt): (PackRecord, _) = codec::decode(rest)?;
                record.info.salt_or_hash = Some(salt);
                Self::Sealed(record)
            }
            SEALED_IN_SPANS => {
                let mut record: PackRecord = codec::decode(rest)?;
                (record.info.span_segments, record.info.salt_or_hash) = codec::decode(rest)?;
                if record.info.span_segments < 2 {
                    return Err(Malformed::Damaged);
                }
                Self::Sealed(record)
            }
            SEALED_IN_FORMAT_1 => Self::Sealed(codec::decode::<v1::Segment>(rest)?.upgrade()),
            COVERS_IN_FORMAT_2 => {
                Self::Covers { nonce: codec::decode(rest)?, len: codec::decode(rest)? }
            }
            COVERS => {
                let (nonce, len) = codec::decode(rest)?;
                checked(rest, Self::Covers { nonce, len })?
            }
            TABLE => {
                let (piece, last) = codec::decode(rest)?;
                checked(rest, Self::Table { piece, last })?
            }
            CHANGES => Self::Changes(bytes(rest)?),
            BATCHES => Self::Batches(bytes(rest)?),
            MANIFEST => Self::Manifest(bytes(rest)?),
            PIECE => {
                let (piece, mut record, hash): (_, PackRecord, _) = codec::decode(rest)?;
                record.info.salt_or_hash = hash;
                checked(rest, Self::Piece { piece, record })?
            }
            DATA => {
                let (pack, offset) = codec::decode(rest)?;
                Self::Data { pack, offset, bytes: bytes(rest)? }
            }
            _ => return Err(Malformed::Damaged),
        })
    }
}
