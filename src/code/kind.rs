//! The names of the codes. `registry` builds them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A family of codes, with one member for each geometry and block.
///
/// ```
/// use epsfs::code::{CodeKind, Geometry};
///
/// let kind: CodeKind = "RS".parse()?;
/// assert_eq!(kind.to_string(), "rs");
/// assert_eq!(kind.build(Geometry::default(), 0).sub_packetization(), 1);
/// # Ok::<(), epsfs::code::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CodeKind {
    /// The ε-MSCR code of Rekha Devi and Lalitha, which rebuilds two nodes cooperatively.
    #[default]
    Emscr,
    /// Reed-Solomon, the baseline.
    Rs,
    /// The coupled-layer code of Sasidharan, Vajha and Kumar, whose repairs read the least.
    Coupled,
}

impl CodeKind {
    /// Every kind.
    pub const ALL: &[CodeKind] = &[Self::Emscr, Self::Rs, Self::Coupled];

    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Emscr => "emscr",
            Self::Rs => "rs",
            Self::Coupled => "coupled",
        }
    }

    /// Returns the names of all codes, for an error message.
    pub(super) fn names() -> String {
        Self::ALL.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for CodeKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
