//! The formulas of Rekha Devi and Lalitha, for codes of any size.

use std::fmt;

use serde::Serialize;

use super::magnitude::Magnitude;

/// The paper's theorems assume at least this much parity, and an alphabet larger than the parity.
pub(super) const LEAST_PARITY: usize = 5;

#[derive(Debug, thiserror::Error)]
pub(super) enum Impossible {
    #[error("no field has {0} elements; make --q a prime power, such as 4, 5, 7, 8 or 9")]
    Alphabet(u32),
    #[error(
        "words of length {length} cannot differ in {distance} places; make --outer-distance at \
         most --outer-length"
    )]
    Distance { length: u32, distance: u32 },
    #[error(
        "each node needs a word of the outer code, which has at most {most} ({limit}), not \
         {nodes}; lower --nodes or --outer-distance, or raise --q or --outer-length"
    )]
    TooManyNodes { nodes: usize, most: Magnitude, limit: Limit },
    #[error(
        "repairing two nodes takes at least 3, not {0}; raise --nodes, or without it lower \
         --outer-distance"
    )]
    TooFewNodes(Magnitude),
    #[error(
        "the formulas are for two losses, so with {nodes} nodes --parity must be at least 2 and \
         less than the nodes, not {parity}"
    )]
    Parity { nodes: Magnitude, parity: usize },
}

/// An upper bound on the number of words in a code.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Limit {
    Singleton,
    Plotkin,
}

impl fmt::Display for Limit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {self:?} bound")
    }
}

/// The code whose words assign the nodes to groups.
#[derive(Clone, Copy, Serialize)]
pub(super) struct OuterCode {
    pub q: u32,
    /// N.
    pub length: u32,
    /// D.
    pub distance: u32,
}

impl OuterCode {
    pub fn new(q: u32, length: u32, distance: u32) -> Result<Self, Impossible> {
        let prime = (2..=q.isqrt()).find(|&factor| q.is_multiple_of(factor)).unwrap_or(q);
        if q < 2 || prime.pow(q.ilog(prime)) != q {
            return Err(Impossible::Alphabet(q));
        }
        if distance > length {
            return Err(Impossible::Distance { length, distance });
        }
        Ok(Self { q, length, distance })
    }

    /// No such code has more words than this. One with so many need not exist.
    pub fn most_nodes(self) -> (Magnitude, Limit) {
        let [q, length, distance] = [self.q, self.length, self.distance].map(u64::from);
        let singleton = Magnitude::power(q, length - distance + 1);
        let margin = (q * distance).saturating_sub((q - 1) * length);
        match (q * distance).checked_div(margin).map(Magnitude::new) {
            Some(plotkin) if plotkin.saturated() < singleton.saturated() => {
                (plotkin, Limit::Plotkin)
            }
            _ => (singleton, Limit::Singleton),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Formulas {
    pub outer_code: OuterCode,
    /// M.
    pub nodes: Magnitude,
    /// What decided the number of nodes, unless the user did.
    pub nodes_from: Option<Limit>,
    /// r.
    pub parity: usize,
    /// L = N × 3^C(q,2).
    pub sub_packetization: Magnitude,
    /// At least 2qM + 1.
    pub field_size: Magnitude,
    /// The theorem's bound, where all P = M − 2 survivors help.
    pub epsilon_bound: f64,
    /// What the bound tends to with many nodes and D/N close to 1.
    pub epsilon_limit: f64,
    /// Whether q > r ≥ 5.
    pub conditions_hold: bool,
}

impl Formulas {
    /// Without a number of `nodes`, takes as many as the outer code could have words.
    pub fn new(outer: OuterCode, nodes: Option<usize>, parity: usize) -> Result<Self, Impossible> {
        let (most, limit) = outer.most_nodes();
        let (nodes, nodes_from) = match nodes {
            Some(nodes) if nodes > most.saturated() => {
                return Err(Impossible::TooManyNodes { nodes, most, limit });
            }
            Some(nodes) => (Magnitude::new(nodes as u64), None),
            None => (most, Some(limit)),
        };
        if nodes.saturated() < 3 {
            return Err(Impossible::TooFewNodes(nodes));
        }
        if !(2..nodes.saturated()).contains(&parity) {
            return Err(Impossible::Parity { nodes, parity });
        }

        // r (1/2 + (2 − δ) P/3) / (P + 1), arranged to hold for an infinite P as well.
        let slope = (2.0 - f64::from(outer.distance) / f64::from(outer.length)) / 3.0;
        let factor = parity as f64 * (slope + (0.5 - slope) / (nodes.approximate() - 1.0));
        let q = u64::from(outer.q);
        Ok(Self {
            outer_code: outer,
            nodes,
            nodes_from,
            parity,
            sub_packetization: Magnitude::power(3, q * (q - 1) / 2).times(outer.length.into()),
            field_size: nodes.times(2 * q).plus_one(),
            epsilon_bound: factor - 1.0,
            epsilon_limit: parity as f64 / 3.0 - 1.0,
            conditions_hold: q > parity as u64 && parity >= LEAST_PARITY,
        })
    }
}
