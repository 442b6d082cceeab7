//! Positive whole numbers that may be far too large for any integer type.

use std::fmt;

use serde::Serialize;

/// A positive whole number, known exactly if it is small and by its logarithm otherwise.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Magnitude {
    /// The exact value, if it is below 2^64.
    exact: Option<u64>,
    log10: f64,
}

impl Magnitude {
    pub fn new(value: u64) -> Self {
        Self { exact: Some(value), log10: (value as f64).log10() }
    }

    pub fn power(base: u64, exponent: u64) -> Self {
        let exact = u32::try_from(exponent).ok().and_then(|exponent| base.checked_pow(exponent));
        Self::either(exact, exponent as f64 * (base as f64).log10())
    }

    pub fn times(self, factor: u64) -> Self {
        let exact = self.exact.and_then(|value| value.checked_mul(factor));
        Self::either(exact, self.log10 + (factor as f64).log10())
    }

    pub fn plus_one(self) -> Self {
        Self::either(self.exact.and_then(|value| value.checked_add(1)), self.log10)
    }

    fn either(exact: Option<u64>, log10: f64) -> Self {
        exact.map_or(Self { exact, log10 }, Self::new)
    }

    /// Returns the number, or `usize::MAX` if the number is larger.
    pub fn saturated(self) -> usize {
        self.exact.and_then(|value| value.try_into().ok()).unwrap_or(usize::MAX)
    }

    /// Returns the number as an `f64`, which is infinite if the number is too large for that.
    pub fn approximate(self) -> f64 {
        self.exact.map_or(10f64.powf(self.log10), |value| value as f64)
    }
}

impl fmt::Display for Magnitude {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.exact, self.approximate()) {
            (Some(value), _) => write!(formatter, "{value}"),
            (None, value) if value.is_finite() => write!(formatter, "about {value:.2e}"),
            _ if self.log10 < 1e9 => write!(formatter, "about 10^{:.0}", self.log10),
            _ => write!(formatter, "about 10^({:.2e})", self.log10),
        }
    }
}
