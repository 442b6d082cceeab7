//! Evaluates the formulas of Rekha Devi and Lalitha, the paper behind `emscr`, for codes of any
//! size.

use std::fmt;

use serde::Serialize;

use super::magnitude::Magnitude;

/// The paper's theorems assume at least this much parity, and an alphabet larger than the parity.
pub(super) const MIN_THEOREM_PARITY: usize = 5;

/// Why the given parameters describe no code.
#[derive(Debug, thiserror::Error)]
pub(super) enum FormulaError {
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
    TooManyNodes { nodes: usize, most: Magnitude, limit: SizeBound },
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

/// The upper bound that limits the number of words in an outer code.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SizeBound {
    Singleton,
    Plotkin,
}

impl fmt::Display for SizeBound {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {self:?} bound")
    }
}

/// The paper's outer code, whose words assign the nodes to groups.
#[derive(Clone, Copy, Serialize)]
pub(super) struct OuterCode {
    /// The size of the alphabet.
    pub q: u32,
    /// The length of a word, N in the paper.
    pub length: u32,
    /// The minimum distance between words, D in the paper.
    pub distance: u32,
}

impl OuterCode {
    pub fn new(q: u32, length: u32, distance: u32) -> Result<Self, FormulaError> {
        let prime = (2..=q.isqrt()).find(|&factor| q.is_multiple_of(factor)).unwrap_or(q);
        if q < 2 || prime.pow(q.ilog(prime)) != q {
            return Err(FormulaError::Alphabet(q));
        }
        if distance > length {
            return Err(FormulaError::Distance { length, distance });
        }
        Ok(Self { q, length, distance })
    }

    /// Returns the most words that such a code can have, and the bound that says so. A code with
    /// that many words need not exist.
    pub fn max_nodes(self) -> (Magnitude, SizeBound) {
        let [q, length, distance] = [self.q, self.length, self.distance].map(u64::from);
        let singleton = Magnitude::power(q, length - distance + 1);
        let margin = (q * distance).saturating_sub((q - 1) * length);
        match (q * distance).checked_div(margin).map(Magnitude::new) {
            Some(plotkin) if plotkin.saturated() < singleton.saturated() => {
                (plotkin, SizeBound::Plotkin)
            }
            _ => (singleton, SizeBound::Singleton),
        }
    }
}

/// The paper's figures for one code. The field names are JSON keys, and must not change.
#[derive(Serialize)]
pub(super) struct Formulas {
    pub outer_code: OuterCode,
    /// The number of nodes, M in the paper.
    pub nodes: Magnitude,
    /// The bound that decided the number of nodes, unless the user gave that number.
    pub nodes_from: Option<SizeBound>,
    /// The parity, r in the paper.
    pub parity: usize,
    /// The sub-packetization, L = N × 3^C(q,2).
    pub sub_packetization: Magnitude,
    /// The least size of the field, 2qM + 1.
    pub field_size: Magnitude,
    /// The theorem's bound on epsilon, when all P = M − 2 surviving nodes help.
    pub epsilon_bound: f64,
    /// The limit of that bound with many nodes and D/N close to 1.
    pub epsilon_limit: f64,
    /// Whether the theorem's conditions, q > r ≥ 5, hold.
    pub conditions_hold: bool,
}

impl Formulas {
    /// Evaluates the formulas. If `nodes` is not given, takes as many as the outer code can have
    /// words.
    pub fn new(
        outer: OuterCode,
        nodes: Option<usize>,
        parity: usize,
    ) -> Result<Self, FormulaError> {
        let (most, limit) = outer.max_nodes();
        let (nodes, nodes_from) = match nodes {
            Some(nodes) if nodes > most.saturated() => {
                return Err(FormulaError::TooManyNodes { nodes, most, limit });
            }
            Some(nodes) => (Magnitude::new(nodes as u64), None),
            None => (most, Some(limit)),
        };
        if nodes.saturated() < 3 {
            return Err(FormulaError::TooFewNodes(nodes));
        }
        if !(2..nodes.saturated()).contains(&parity) {
            return Err(FormulaError::Parity { nodes, parity });
        }

        // This is r (1/2 + (2 − δ) P/3) / (P + 1), rearranged so that it also holds for an infinite
        // P.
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
            conditions_hold: q > parity as u64 && parity >= MIN_THEOREM_PARITY,
        })
    }
}
