//! The stored bytes, which must not change.

use super::super::filter::{Filter, Probe};
use super::*;
use crate::format::codec::{self, Malformed};

#[test]
fn a_batch_has_fixed_bytes() {
    let mut batch = Batch::default();
    batch.put(b"abd", b"x");
    batch.insert(b"ab", b"yz");
    batch.delete(b"c");
    let mut bytes = Vec::new();
    batch.encode_into(&mut bytes).unwrap();
    assert_eq!(bytes, b"\x03\x00\x02\x06abyz\x02\x01\x03dx\x00\x01\x00c");
    let decoded = Batch::decode(&mut &*bytes).unwrap();
    let mut again = Vec::new();
    decoded.encode_into(&mut again).unwrap();
    assert_eq!(again, bytes);
    assert!((0..bytes.len()).all(|len| Batch::decode(&mut &bytes[..len]).is_err()));
}

#[test]
fn keys_that_do_not_ascend_are_refused() {
    for mut bytes in [&b"\x02\x00\x01\x00b\x00\x01\x00a"[..], b"\x02\x00\x01\x00b\x01\x00\x00"] {
        assert_eq!(Batch::decode(&mut bytes).err(), Some(Malformed::Damaged));
    }
}

#[test]
fn a_filter_has_fixed_bits_and_few_false_hits() {
    let probes = Vec::from_iter(
        (0..2000).flat_map(|it| [Probe::key(&key(it)), Probe::group(&key(it)[..2])]),
    );
    let stored = Filter::build(&probes);
    assert_eq!(
        (stored.len(), u64::from_le_bytes(codec::digest(&stored))),
        (5056, 16_191_766_850_956_793_944)
    );
    let filter = Filter::parse(&stored).unwrap();
    let false_hits = (2000..12_000).filter(|it| !filter.rules_out(Probe::key(&key(*it))).unwrap());
    assert!(false_hits.count() < 150);
}

#[test]
fn no_change_of_a_byte_makes_a_parser_panic() {
    for sample in sample_runs() {
        parse_runs(&sample);
        for at in 1..sample.len().min(200) {
            parse_runs(&sample[..at]);
            for byte in [0, 1, 0x80, 0xff, sample[at] ^ 1] {
                parse_runs(&[&sample[..at], &[byte], &sample[at + 1..]].concat());
            }
        }
    }
}
