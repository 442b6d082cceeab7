//! Node sets, geometries and the names of the codes.

use std::sync::Arc;

use epsfs::code::{CodeKind, Error, Geometry, NodeIndex, NodeSet};
use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::Error as SerdeError;

use crate::codeword::nodes;

fn deserialize<T: for<'de> Deserialize<'de>>(
    value: impl IntoDeserializer<'static, SerdeError>,
) -> Result<T, SerdeError> {
    T::deserialize(value.into_deserializer())
}

#[test]
fn node_sets_are_sets() {
    let (a, b) = (nodes(&[0, 3, 15]), nodes(&[3, 4]));
    assert_eq!([a | b, a & b, a - b], [nodes(&[0, 3, 4, 15]), nodes(&[3]), nodes(&[0, 15])]);
    assert!(a.iter().eq([0, 3, 15].map(NodeIndex)));
    assert_eq!([0, 3, 16, 99].map(|n| NodeSet::first(n).len()), [0, 3, 16, 16]);
    assert_eq!(deserialize(0x8009u16), Ok(a));
}

#[test]
fn node_sets_ignore_indices_out_of_range() {
    for node in [16, 17, 255].map(NodeIndex) {
        let (mut none, mut all) = (NodeSet::EMPTY, NodeSet::first(16));
        none.insert(node);
        all.remove(node);
        assert_eq!((none.len(), all.len(), all.contains(node)), (0, 16, false));
    }
}

#[test]
fn impossible_geometries_say_what_is_allowed() {
    let error = |nodes, parity| Geometry::new(nodes, parity).unwrap_err().to_string();
    assert_eq!(error(2, 1), "the number of nodes must be from 3 to 16, not 2");
    assert_eq!(error(259, 1), "the number of nodes must be from 3 to 16, not 259");
    assert_eq!(error(6, 0), "with 6 nodes, parity must be from 1 to 5, not 0");
    assert_eq!(error(6, 6), "with 6 nodes, parity must be from 1 to 5, not 6");
}

#[test]
fn a_stored_geometry_is_validated() {
    assert_eq!(deserialize(vec![16u8, 5]), Ok(Geometry::default()));
    assert!(deserialize::<Geometry>(vec![17u8, 5]).is_err());
    assert!(deserialize::<Geometry>(vec![5u8, 5]).is_err());
}

#[test]
fn every_code_is_found_by_its_name() {
    for &kind in CodeKind::ALL {
        assert_eq!(kind.to_string().to_uppercase().parse(), Ok(kind));
        assert_eq!(deserialize(kind.to_string()), Ok(kind));
    }
    // A name that a program has stored with its shards must go on meaning the same bytes.
    assert_eq!("coupled".parse(), Ok(CodeKind::Coupled));
    assert_eq!("raid".parse::<CodeKind>(), Err(Error::UnknownCode { name: "raid".into() }));
}

#[test]
fn blocks_wrap_around_and_codes_are_shared() {
    for &kind in CodeKind::ALL {
        let build = |block| kind.build(Geometry::default(), block);
        assert!(Arc::ptr_eq(&build(1), &build(1 + kind.blocks())));
    }
}
