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
    /// [`Self::Coupled`] with larger sections at parity 3, where one node is then rebuilt from
    /// about a quarter less. At any other parity the two have the same bytes. Its name is
    /// `coupled-v2`, and it is what the program's `--code coupled` chooses.
    #[serde(rename = "coupled-v2")]
    CoupledV2,
}

impl CodeKind {
    /// Every kind.
    pub const ALL: &[CodeKind] = &[Self::Emscr, Self::Rs, Self::Coupled, Self::CoupledV2];

    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Emscr => "emscr",
            Self::Rs => "rs",
            Self::Coupled => "coupled",
            Self::CoupledV2 => "coupled-v2",
        }
    }

    /// The first version of this code, by whose name the program shows all versions.
    pub(crate) const fn family(self) -> Self {
        match self {
            Self::CoupledV2 => Self::Coupled,
            other => other,
        }
    }

    /// The latest version of this code, which a user who names it gets.
    pub(crate) const fn latest(self) -> Self {
        match self {
            Self::Coupled => Self::CoupledV2,
            other => other,
        }
    }

    /// The first version of each code.
    pub(crate) fn families() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|kind| kind.family() == *kind)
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
