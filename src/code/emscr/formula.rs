//! Writes a lost stored sub-chunk as a short weighted sum of surviving ones.
//!
//! Let P_a keep the plain layers that flip group a and zero the rest. Whether a layer flips a is a
//! sum over three digits, so P_a is a sum of three one-digit projections, and stays sparse in the
//! stored basis. A helper's weight in the solution of a layer depends on the layer's pattern only,
//! which makes it a polynomial in the four P_a. The lower its degree, the fewer sub-chunks it
//! reads.
//!
//! Spare checks buy a lower degree. A missing node may be *split* into two unknowns, one for each
//! of its points; that costs a second check, but the solution no longer depends on which point the
//! layer uses. With every missing node split, a helper's weight depends on its own group alone. For
//! one missing node the weights are then all 1: the XOR of all stored shards is zero.

use std::sync::LazyLock;

use super::construction::{Block, Digit, GROUPS, Groups, LAYERS, PATTERNS};
use crate::code::{NodeIndex, NodeSet};
use crate::gf::Matrix;

/// A 0/1 matrix over stored layers: for each row, the columns that hold a 1.
type Projection = Vec<Vec<u16>>;

/// For each set of groups, the product of their P_a.
static PROJECTIONS: LazyLock<Vec<Projection>> = LazyLock::new(|| {
    let mut products = vec![Vec::from_iter((0..LAYERS as u16).map(|layer| vec![layer]))];
    for group in 0..GROUPS {
        let factor: Projection = (0..LAYERS).map(|layer| projection_row(group, layer)).collect();
        for lower in 0..products.len() {
            let rows = products[lower].iter().map(|row| {
                odd_ones(row.iter().flat_map(|&layer| &factor[usize::from(layer)]).copied())
            });
            products.push(rows.collect());
        }
    }
    products
});

/// The stored layers whose sum is `layer` of P_`group`.
fn projection_row(group: usize, layer: usize) -> Vec<u16> {
    odd_ones(Digit::all().flat_map(|digit| {
        let slot = digit.of(layer);
        let base = layer - slot * digit.weight();
        digit.projection(group, slot).iter().map(move |slot| (base + slot * digit.weight()) as u16)
    }))
}

/// The layers that occur an odd number of times, since pairs cancel.
fn odd_ones(layers: impl Iterator<Item = u16>) -> Vec<u16> {
    let mut layers: Vec<u16> = layers.collect();
    layers.sort_unstable();
    layers.chunk_by(u16::eq).filter(|run| run.len() % 2 == 1).map(|run| run[0]).collect()
}

/// One weight per wanted node, a byte each, the first node's lowest.
pub(super) type Weights = u128;

/// Products of projections, each with its weights, which are not all zero.
type Polynomial = Vec<(&'static Projection, Weights)>;

/// The wanted shards as polynomials applied to the helpers' shards.
pub(super) struct Formula {
    pub(super) helpers: Vec<NodeIndex>,
    /// One polynomial for each helper.
    polynomials: Vec<Polynomial>,
}

impl Formula {
    /// The formula with the fewest terms, among all choices of groups whose missing nodes to split.
    pub(super) fn sparsest(block: Block, wanted: NodeSet, available: NodeSet) -> Self {
        let missing = block.geometry.all() - available;
        let affected = missing.iter().fold(0, |groups, node| groups | 1 << block.group(node));
        let terms = |formula: &Self| -> usize {
            let rows = formula.polynomials.iter().flatten().flat_map(|(projection, _)| *projection);
            rows.map(Vec::len).sum()
        };
        (0..PATTERNS)
            .filter(|unsplit| unsplit & !affected == 0)
            .filter_map(|unsplit| Self::new(block, wanted, available, unsplit))
            .min_by_key(terms)
            .expect("splitting no node needs no spare check")
    }

    /// Splits the missing nodes outside the groups `unsplit`, if there are enough checks.
    fn new(block: Block, wanted: NodeSet, available: NodeSet, unsplit: Groups) -> Option<Self> {
        let all = block.geometry.all();
        let whole: NodeSet =
            all.iter().filter(|&node| unsplit >> block.group(node) & 1 == 1).collect();
        let split = all - available - whole;
        let spare = (available.len() - block.geometry.data()).checked_sub(split.len())?;
        // The solution depends on these groups already, so leaving out their nodes is free.
        let skipped: NodeSet = (available & whole).iter().rev().take(spare).collect();
        let helpers: Vec<NodeIndex> = (available - skipped).iter().collect();
        let unknown = wanted.iter().chain(((all - available - wanted) | skipped).iter());

        let mut polynomials = vec![[0; PATTERNS]; helpers.len()];
        for pattern in 0..PATTERNS {
            let known =
                Vec::from_iter(helpers.iter().map(|&node| block.symbol(node).column(pattern)));
            let symbols = unknown.clone().map(|node| block.symbol(node).column(pattern & unsplit));
            let flipped_parts = split.iter().map(|node| block.symbol(node).change());
            let matrix =
                Matrix::solve(&known, &Vec::from_iter(symbols.chain(flipped_parts)), wanted.len());
            for (helper, polynomial) in polynomials.iter_mut().enumerate() {
                let weights = matrix.weights(helper).iter().rev();
                let value = weights.fold(0, |value, &weight| value << 8 | Weights::from(weight));
                // Möbius inversion: a product's weight sums the values at all subsets of its
                // groups.
                for groups in (0..PATTERNS).filter(|groups| groups & pattern == pattern) {
                    polynomial[groups] ^= value;
                }
            }
        }
        let nonzero = |weights: [Weights; PATTERNS]| {
            PROJECTIONS.iter().zip(weights).filter(|&(_, weights)| weights != 0).collect()
        };
        Some(Self { helpers, polynomials: polynomials.into_iter().map(nonzero).collect() })
    }

    /// Replaces `terms` with the stored layers of `helpers[helper]` that `layer` of the wanted
    /// nodes depends on, each once and with its weights.
    pub(super) fn terms(&self, helper: usize, layer: usize, terms: &mut Vec<(u16, Weights)>) {
        terms.clear();
        for &(projection, weights) in &self.polynomials[helper] {
            for &source in &projection[layer] {
                match terms.iter_mut().find(|term| term.0 == source) {
                    Some(term) => term.1 ^= weights,
                    None => terms.push((source, weights)),
                }
            }
        }
        terms.retain(|&(_, weights)| weights != 0);
    }
}
