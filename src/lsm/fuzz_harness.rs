//! Feeds arbitrary bytes to the engine's parsers, past the digests that would refuse them.

use std::sync::Arc;

use super::block::BlockBuilder;
use super::encoding::put_number;
use super::piece::{Location, PieceInfo};
use super::storage::MemoryStorage;
use super::*;
use crate::format::codec;

fn engine() -> Arc<Engine> {
    let group_len = |key: &[u8]| (!key.is_empty()).then_some(1);
    Engine::new(Options::tiny(group_len), BlockCache::new(4096), None)
}

/// Reads and merges all that a manifest has. Whatever can be read must be in order, and must
/// survive the merge.
fn exercise(manifest: &[u8]) {
    let engine = engine();
    let Ok(runs) = RunList::decode(manifest, &engine, |_| in_memory(Vec::new())) else { return };
    let mut tree = Lsm::new(engine, runs);
    let readable = |view: View| {
        let records = view.range(&[], None).flatten();
        Vec::from_iter(records.map(|it| (it.key().to_vec(), it.value().to_vec())))
    };
    let records = readable(tree.view());
    assert!(records.is_sorted_by(|a, b| a.0 < b.0));
    for (key, _) in &records {
        drop((tree.view().get(key), tree.view().range(key, None).next()));
    }
    let frozen = tree.freeze();
    if let Ok(merged) = frozen.merge_all().finish(&MemoryStorage) {
        tree.install(tree.runs().with_merged(&merged).expect("it replaces all"), &frozen);
        assert_eq!(readable(tree.view()), records);
    }
}

/// Appends a part with a true digest. A compressed one is taken to have `plain_len` bytes.
fn add_part(piece: &mut Vec<u8>, stored: &[u8], plain_len: Option<usize>) -> Location {
    let plain = plain_len.and_then(|len| zstd::bulk::decompress(stored, len).ok());
    let plain = plain.as_deref().unwrap_or(stored);
    let (offset, stored_len) = (piece.len() as u32, stored.len() as u32);
    piece.extend_from_slice(stored);
    let plain_len = plain_len.unwrap_or(stored.len()) as u32;
    Location { offset, stored_len, plain_len, digest: codec::digest(plain) }
}

/// A manifest with one inline piece, whose digests are true. Its keys are from `[0]` to `[9]`.
fn manifest(mut piece: Vec<u8>, index: &[u8], filter: &[u8]) -> Vec<u8> {
    let (index, filter) = (add_part(&mut piece, index, None), add_part(&mut piece, filter, None));
    let info = PieceInfo {
        first_key: vec![0],
        last_key: vec![9],
        len: piece.len() as u32,
        digest: codec::digest(&piece),
        records: 2,
        tombstones: 0,
        blocks: 1,
        index,
        filter,
        salt: None,
    };
    let mut manifest = Vec::new();
    [1, 1].into_iter().for_each(|count| put_number(&mut manifest, count));
    codec::encode_into(&(info, None::<u64>), &mut manifest);
    [manifest, piece].concat()
}

/// The bytes of a piece up to the end of its only block, and the index for that.
fn with_block(stored: &[u8], plain_len: Option<usize>) -> (Vec<u8>, Vec<u8>) {
    let (mut piece, mut index) = (Vec::new(), BlockBuilder::default());
    let location = codec::encode(&add_part(&mut piece, stored, plain_len));
    index.add(&[9], Some(&[&location[..], &[0]].concat()));
    (piece, index.stored().to_vec())
}

fn sample_block() -> Vec<u8> {
    let mut block = BlockBuilder::default();
    block.add(&[0], Some(&[7; 40]));
    block.add(&[0, 1], None);
    block.add(&[9], Some(&[]));
    block.stored().to_vec()
}

/// Parses `input` as what its first byte says: a batch, a manifest, or a part of a piece.
pub(crate) fn parse_runs(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    let (piece, index) = with_block(&sample_block(), None);
    match kind % 6 {
        0 => {
            let Ok(batch) = Batch::decode(&mut &*bytes) else { return };
            let mut encoded = Vec::new();
            batch.encode_into(&mut encoded).expect("memory is sound");
            assert!(encoded.len() <= batch.encoded_len_bound());
            assert_eq!(Batch::decode(&mut &*encoded).map(|it| it.len()), Ok(batch.len()));
        }
        1 => exercise(bytes),
        2 => exercise(&manifest(piece, bytes, &[u8::MAX; 64])),
        3 => exercise(&manifest(piece, &index, bytes)),
        kind => {
            let (piece, index) = with_block(bytes, (kind == 5).then_some(4096));
            exercise(&manifest(piece, &index, &[u8::MAX; 64]));
        }
    }
}

/// A valid input of each kind for [`parse_runs`].
pub(crate) fn sample_runs() -> Vec<Vec<u8>> {
    let (mut tree, mut batch, mut encoded) =
        (Lsm::new(engine(), RunList::default()), Batch::default(), Vec::new());
    for round in 0..2 {
        (0..12).for_each(|key| batch.put(&[key / 4, key, round], &[key; 9]));
        batch.delete(&[0, round, 0]);
        tree.apply(&batch);
        tree.spill().expect("memory is sound");
    }
    batch.encode_into(&mut encoded).expect("memory is sound");
    let samples = [
        encoded,
        tree.runs().encode().expect("memory is sound"),
        with_block(&sample_block(), None).1,
        vec![0x55; 64],
        sample_block(),
        zstd::bulk::compress(&sample_block(), 1).expect("zstd takes any bytes"),
    ];
    (0..).zip(samples).map(|(kind, bytes)| [vec![kind], bytes].concat()).collect()
}
