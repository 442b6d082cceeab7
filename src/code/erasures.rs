//! Recovers sub-chunks of a codeword that has gaps in more shards than the parity.
//!
//! A plan leaves out whole nodes. Here only the erased sub-chunks are unknown. k shards are the
//! *basis*, and every intact sub-chunk of another shard is an equation for the errors in the basis.
//! Gaussian elimination then finds all that those equations determine. It is slow, and the same for
//! every code.

use super::{Code, NodeIndex, NodeSet};
use crate::config::code::ERASURES_AT_ONCE;
use crate::gf::{self, Matrix};

/// A shard of which only some sub-chunks are known. The others may hold anything.
pub(crate) struct PartialShard {
    pub node: NodeIndex,
    pub bytes: Vec<u8>,
    pub is_intact: Vec<bool>,
}

impl PartialShard {
    fn erased(&self) -> impl Iterator<Item = usize> {
        (0..self.is_intact.len()).filter(|number| !self.is_intact[*number])
    }
}

/// Linear equations in echelon form. A row has a weight for each unknown, and then a sub-chunk.
struct Equations {
    /// For each unknown, the row whose first weight is that unknown's, and is 1.
    pivots: Vec<Option<Vec<u8>>>,
}

impl Equations {
    /// Subtracts known rows from `row`. Returns the first unknown that is then left in it.
    fn reduce(&self, row: &mut [u8]) -> Option<usize> {
        let mut multiple = vec![0; row.len()];
        for (index, pivot) in self.pivots.iter().enumerate() {
            match (row[index], pivot) {
                (0, _) => {}
                (_, None) => return Some(index),
                (weight, Some(pivot)) => {
                    Matrix::scalar(weight).apply(&[&pivot[index..]], &mut [&mut multiple[index..]]);
                    gf::add(&multiple[index..], &mut row[index..]);
                }
            }
        }
        None
    }

    fn insert(&mut self, mut row: Vec<u8>) {
        if self.pivots.iter().any(Option::is_none)
            && let Some(index) = self.reduce(&mut row)
        {
            let mut pivot = vec![0; row.len()];
            Matrix::scalar(gf::inverse(row[index])).apply(&[&row], &mut [&mut pivot]);
            self.pivots[index] = Some(pivot);
        }
    }
}

/// Returns a row for each sub-chunk of each of the `implied` nodes: the weights with which the
/// erased sub-chunks of the `basis` enter it, and what it would be if they were right.
fn implied_rows(
    code: &dyn Code,
    basis: Vec<PartialShard>,
    implied: NodeSet,
) -> Option<Vec<Vec<u8>>> {
    let (all, len) = (code.sub_chunks(), basis[0].bytes.len() / code.sub_chunks());
    let plan = code.plan_decode(implied, 0..all, basis.iter().map(|it| it.node).collect()).ok()?;
    let decode = |len: usize, shards: Vec<&[u8]>| {
        let mut out = vec![0; implied.len() * all * len];
        plan.decode(len, &shards, &mut Vec::from_iter(out.chunks_mut(all * len)));
        out
    };
    let erased = Vec::from_iter(
        basis
            .iter()
            .enumerate()
            .flat_map(|(index, shard)| shard.erased().map(move |number| index * all + number)),
    );
    (erased.len() <= implied.len() * all).then_some(())?;
    let values = decode(len, basis.iter().map(|it| &it.bytes[..]).collect());
    drop(basis);

    let row = |value| [&vec![0; erased.len()][..], value].concat();
    let mut rows = Vec::from_iter(values.chunks(len).map(row));
    drop(values);
    // Each byte of a sub-chunk is a codeword of its own, so one decode traces many unknowns.
    for (first, erased) in (0..).step_by(ERASURES_AT_ONCE).zip(erased.chunks(ERASURES_AT_ONCE)) {
        let width = erased.len();
        let mut units = vec![0; code.geometry().data() * all * width];
        erased.iter().enumerate().for_each(|(column, place)| units[place * width + column] = 1);
        let weights = decode(width, units.chunks(all * width).collect());
        for (row, weights) in rows.iter_mut().zip(weights.chunks(width)) {
            row[first..first + width].copy_from_slice(weights);
        }
    }
    Some(rows)
}

/// Returns the sub-chunks of the node `wanted` that have these `numbers`, or `None` if the `shards`
/// do not determine them all.
pub(crate) fn recover_sub_chunks(
    code: &dyn Code,
    mut shards: Vec<PartialShard>,
    wanted: NodeIndex,
    numbers: &[usize],
) -> Option<Vec<Vec<u8>>> {
    let (data, all) = (code.geometry().data(), code.sub_chunks());
    (shards.len() > data).then_some(())?;
    let len = shards[0].bytes.len() / all;
    shards.sort_by_key(|shard| (shard.node == wanted, shard.erased().count()));
    let checks = shards.split_off(data);
    shards.sort_by_key(|shard| shard.node);
    let implied = NodeSet::from_iter(checks.iter().map(|it| it.node).chain([wanted]));
    let first_row = |node: NodeIndex| (implied & NodeSet::first(node.get())).len() * all;

    let mut rows = implied_rows(code, shards, implied)?;
    let unknowns = rows[0].len() - len;
    let results = Vec::from_iter(numbers.iter().map(|it| rows[first_row(wanted) + it].clone()));
    let mut equations = Equations { pivots: vec![None; unknowns] };
    for PartialShard { node, bytes, is_intact } in checks {
        for (number, bytes) in bytes.chunks(len).enumerate().filter(|(it, _)| is_intact[*it]) {
            let mut row = std::mem::take(&mut rows[first_row(node) + number]);
            gf::add(bytes, &mut row[unknowns..]);
            equations.insert(row);
        }
    }
    let solve =
        |mut row: Vec<u8>| equations.reduce(&mut row).is_none().then(|| row[unknowns..].to_vec());
    results.into_iter().map(solve).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeKind, Geometry};

    const LEN: usize = 3;

    /// Encodes random data in 4 + 2, and erases on each node the places in the order of layers that
    /// `is_erased` names. Returns whether the first node is recovered, which must then be right.
    fn recovers(kind: CodeKind, is_erased: impl Fn(usize, usize) -> bool) -> bool {
        let (code, mut rng) =
            (kind.build(Geometry::new(6, 2).unwrap(), 0), fastrand::Rng::with_seed(1));
        let (all, span) = (code.sub_chunks(), crate::code::SpanCode::new(code.clone(), 2));
        let mut stored = vec![vec![0; all * LEN]; 6];
        let (data, parity) = stored.split_at_mut(4);
        data.iter_mut().for_each(|bytes| rng.fill(bytes));
        let mut parity = Vec::from_iter(parity.iter_mut().map(|it| &mut it[..]));
        code.encode(&Vec::from_iter(data.iter().map(|it| &it[..])), &mut parity);
        let damage = |(node, bytes): (usize, &Vec<u8>)| {
            let (mut bytes, mut is_intact) = (bytes.clone(), vec![true; all]);
            for row in (0..all).filter(|row| is_erased(node, row * 8 / all)) {
                is_intact[span.in_strand(2 * row)] = false;
                rng.fill(&mut bytes[span.in_strand(2 * row) * LEN..][..LEN]);
            }
            PartialShard { node: NodeIndex(node as u8), bytes, is_intact }
        };
        let shards = stored.iter().enumerate().map(damage).collect();
        let found = recover_sub_chunks(&*code, shards, NodeIndex(0), &Vec::from_iter(0..all));
        found.inspect(|found| assert!(found.concat() == stored[0], "{kind}")).is_some()
    }

    #[test]
    fn another_eighth_of_every_node_is_recovered_and_one_eighth_of_too_many_is_refused() {
        for &kind in CodeKind::ALL {
            assert!(recovers(kind, |node, eighth| node == eighth), "{kind}");
            assert!(recovers(kind, |node, eighth| node == 0 || node == eighth), "{kind}");
            assert!(!recovers(kind, |node, eighth| node < 2 || eighth == 3), "{kind}");
        }
    }
}
