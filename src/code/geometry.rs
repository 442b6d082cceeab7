//! The geometry of a code: how many nodes it has, and how many of them may be lost.

use serde::{Deserialize, Serialize};

use super::limits::MIN_NODES;
use super::{Error, MAX_NODES, NodeSet};

/// The number of nodes and of parity nodes among them. The default is 16 and 5.
///
/// ```
/// use epsfs::code::Geometry;
///
/// assert_eq!(Geometry::new(12, 4)?.data(), 8);
/// assert!(Geometry::new(12, 12).is_err());
/// # Ok::<(), epsfs::code::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Geometry {
    nodes: u8,
    parity: u8,
}

/// A geometry as it is deserialized, before it has been validated.
#[derive(Deserialize)]
#[serde(rename = "Geometry")]
struct Unchecked {
    nodes: u8,
    parity: u8,
}

impl TryFrom<Unchecked> for Geometry {
    type Error = Error;

    fn try_from(stored: Unchecked) -> Result<Self, Error> {
        Self::new(stored.nodes.into(), stored.parity.into())
    }
}

impl Geometry {
    /// A geometry of `nodes` nodes that survives the loss of any `parity` of them.
    ///
    /// # Errors
    ///
    /// A geometry of `nodes` nodes that survives the loss of any `parity` of them.
    ///
    /// # Errors
    ///
    /// Fails unless there are 3 to [`MAX_NODES`] nodes, with at least one for parity and one for
    /// data.
    pub fn new(nodes: usize, parity: usize) -> Result<Self, Error> {
        if !(MIN_NODES..=MAX_NODES).contains(&nodes) {
            return Err(Error::NodeCount { nodes });
        }
        if !(1..nodes).contains(&parity) {
            return Err(Error::ParityCount { nodes, parity });
        }
        Ok(Self { nodes: nodes as u8, parity: parity as u8 })
    }

    /// Returns the geometry of a stripe. Unlike `new` it allows a mirror of two nodes, because a
    /// stripe may have fewer nodes than any volume.
    pub(crate) fn of_stripe(nodes: usize, parity: usize) -> Option<Self> {
        let is_possible = nodes <= MAX_NODES && (1..nodes).contains(&parity);
        is_possible.then_some(Self { nodes: nodes as u8, parity: parity as u8 })
    }

    /// The number of nodes (the paper's M).
    pub const fn nodes(self) -> usize {
        self.nodes as usize
    }

    /// The number of parity nodes, which is the number of losses survived (r).
    pub const fn parity(self) -> usize {
        self.parity as usize
    }

    /// The number of data nodes (k).
    pub const fn data(self) -> usize {
        self.nodes() - self.parity()
    }

    /// Every node.
    pub const fn all(self) -> NodeSet {
        NodeSet::first(self.nodes())
    }

    /// The least traffic, in shards and over both rounds, with which any code of this geometry can
    /// rebuild `lost` nodes (h) from `helpers` nodes (d): h(h + d − 1) / (h + d − k).
    ///
    /// It is zero if nothing is lost, and otherwise infinite with fewer than k helpers.
    ///
    /// ```
    /// assert_eq!(epsfs::code::Geometry::default().cut_set_shards(2, 14), 6.0);
    /// ```
    pub fn cut_set_shards(self, lost: usize, helpers: usize) -> f64 {
        if lost == 0 {
            return 0.0;
        }
        if helpers < self.data() {
            return f64::INFINITY;
        }
        let (lost, helpers, data) = (lost as f64, helpers as f64, self.data() as f64);
        lost * (lost + helpers - 1.0) / (lost + helpers - data)
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self { nodes: 16, parity: 5 }
    }
}
