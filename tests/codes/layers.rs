//! The order in which a code asks to have its layers stored.

use epsfs::code::{CodeKind, Geometry, NodeSet};
use sha2::{Digest, Sha256};

use crate::codeword::{geometries, nodes};

#[test]
fn the_order_holds_each_layer_once() {
    for geometry in geometries() {
        for &kind in CodeKind::ALL {
            let code = kind.build(geometry, 0);
            let mut order = code.layer_order();
            assert_eq!(order, kind.build(geometry, 1).layer_order());
            order.sort_unstable();
            assert!(order.into_iter().eq(0..code.sub_packetization()), "{kind} {geometry:?}");
            assert!(code.sub_chunks().is_multiple_of(code.sub_packetization()));
        }
    }
}

#[test]
fn the_order_stays_as_it_is_stored() {
    let order = |kind: CodeKind| kind.build(Geometry::new(6, 2).unwrap(), 0).layer_order();
    assert_eq!(order(CodeKind::Rs), [0]);
    assert_eq!(order(CodeKind::Coupled), [0, 4, 6, 2, 3, 7, 5, 1]);
    let emscr = order(CodeKind::Emscr);
    assert_eq!(emscr[..10], [0, 81, 162, 165, 84, 3, 6, 87, 168, 222]);
    assert_eq!(
        format!("{:x}", Sha256::digest(format!("{emscr:?}"))),
        "ea4ad069eab560dea45913330a144c40a8a812d8a5eeabb12a6d2bf374243eba"
    );
}

/// The most runs that any helper reads, if the layers are stored in the code's order.
fn most_runs(kind: CodeKind, lost: NodeSet) -> usize {
    let code = kind.build(Geometry::default(), 0);
    let plan = code.plan_repair_in_long_runs(lost, NodeSet::first(16)).unwrap();
    let (order, repeat) = (code.layer_order(), code.sub_chunks() / code.sub_packetization());
    let runs = plan.fetches().iter().map(|fetch| {
        let is_read = |layer: &usize| fetch.runs.iter().any(|run| run.contains(&(layer * repeat)));
        order.split(|layer| !is_read(layer)).filter(|run| !run.is_empty()).count()
    });
    runs.max().unwrap()
}

#[test]
fn a_helper_of_one_lost_node_reads_few_runs() {
    let runs = |kind, lost: [u8; 4]| lost.map(|node| most_runs(kind, nodes(&[node])));
    assert_eq!(runs(CodeKind::Emscr, [0, 1, 2, 3]), [1, 3, 9, 27]);
    assert_eq!(runs(CodeKind::Coupled, [0, 4, 8, 12]), [1, 3, 9, 33]);
    assert_eq!(runs(CodeKind::Coupled, [1, 5, 9, 13]), [1, 4, 16, 64]);
}
