//! Finds a code by its name, and builds it. A new code is added here and in `kind`.

use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use super::cache::MemoCache;
use super::coupled::{Coupled, Sections};
use super::emscr::{self, Emscr};
use super::rs::{self, ReedSolomon};
use super::{Code, CodeKind, Error, Geometry};

impl FromStr for CodeKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| Error::UnknownCode { name: name.to_owned() })
    }
}

impl CodeKind {
    /// The number of blocks (the paper's N). Codewords should take them in turn: the cost of a
    /// repair varies with the block, and evens out over all of them.
    pub const fn blocks(self) -> u8 {
        match self {
            Self::Emscr => emscr::BLOCKS,
            Self::Rs | Self::Coupled | Self::CoupledV2 => 1,
        }
    }

    /// The code for `block`, taken modulo [`CodeKind::blocks`]. Asking again is cheap.
    pub fn build(self, geometry: Geometry, block: u8) -> Arc<dyn Code> {
        type Codes = MemoCache<(CodeKind, Geometry, u8), Arc<dyn Code>>;
        // There are only some hundreds of codes, so none is ever dropped.
        static CODES: LazyLock<Codes> = LazyLock::new(|| MemoCache::new(usize::MAX));

        let block = block % self.blocks();
        CODES.get((self, geometry, block), || match self {
            Self::Emscr => Arc::new(Emscr::new(geometry, block)),
            Self::Rs => Arc::new(ReedSolomon::new(geometry)),
            Self::Coupled => Arc::new(Coupled::new(geometry, Sections::BelowParity)),
            Self::CoupledV2 => Arc::new(Coupled::new(geometry, Sections::ThreeAtParityThree)),
        })
    }

    /// Returns [`Code::sub_chunks`], which is the same for all blocks. Every read asks for it, so
    /// this avoids building the code where it can.
    pub(crate) fn sub_chunks(self, geometry: Geometry) -> usize {
        match self {
            Self::Emscr => emscr::LAYERS,
            Self::Rs => rs::SUB_CHUNKS,
            Self::Coupled | Self::CoupledV2 => self.build(geometry, 0).sub_chunks(),
        }
    }

    /// Whether the two kinds encode any data to the same shards at `geometry`.
    pub(crate) fn has_same_bytes(self, other: Self, geometry: Geometry) -> bool {
        let sizes_agree =
            Sections::BelowParity.size(geometry) == Sections::ThreeAtParityThree.size(geometry);
        self == other || (self.family() == other.family() && sizes_agree)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinds_say_truly_whether_they_have_the_same_bytes() {
        for parity in 1..7 {
            let geometry = Geometry::new(8, parity).unwrap();
            let encode = |kind: CodeKind| {
                let code = kind.build(geometry, 0);
                let data = Vec::from_iter((0..code.sub_chunks()).map(|it| (it * it % 251) as u8));
                let mut shards = vec![data.clone(); parity];
                let mut out = Vec::from_iter(shards.iter_mut().map(Vec::as_mut_slice));
                code.encode(&vec![&data[..]; geometry.data()], &mut out);
                shards
            };
            for &kind in CodeKind::ALL {
                let is_same = encode(kind) == encode(CodeKind::CoupledV2);
                assert_eq!(kind.has_same_bytes(CodeKind::CoupledV2, geometry), is_same, "{kind}");
            }
        }
    }

    #[test]
    fn a_kind_counts_the_sub_chunks_of_its_codes() {
        for &kind in CodeKind::ALL {
            for (nodes, parity, block) in [(3, 1, 0), (6, 2, 1), (16, 5, 2)] {
                let geometry = Geometry::new(nodes, parity).unwrap();
                assert_eq!(kind.sub_chunks(geometry), kind.build(geometry, block).sub_chunks());
            }
        }
    }
}
