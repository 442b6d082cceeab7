//! Runs the row operations on the fastest kernels that the processor has, and that pass the
//! self-test.

use std::sync::LazyLock;

use super::dot::{Dot, Total};
use super::kernels::Kernels;
use super::portable::Portable;
use super::self_test;

/// The environment variable that forces a kernel, for a benchmark.
const VARIABLE: &str = "EPSFS_KERNEL";

type NamedKernels = (&'static str, &'static dyn Kernels);

/// Returns the kernels whose instructions the processor has, the fastest first.
pub(super) fn available() -> Vec<NamedKernels> {
    let all: &[(_, Option<&'static dyn Kernels>)] = &[
        #[cfg(target_arch = "x86_64")]
        ("gfni", super::gfni::Gfni::detect().map(|it| it as _)),
        #[cfg(target_arch = "x86_64")]
        ("avx512", super::avx512::Avx512::detect().map(|it| it as _)),
        #[cfg(target_arch = "x86_64")]
        ("avx2", super::avx2::Avx2::detect().map(|it| it as _)),
        #[cfg(target_arch = "aarch64")]
        ("neon", super::neon::Neon::detect().map(|it| it as _)),
        ("portable", Some(&Portable)),
    ];
    all.iter().filter_map(|(name, kernels)| Some((*name, (*kernels)?))).collect()
}

/// Returns the `wanted` kernel, or else the first one, skipping any that fails the self-test.
pub(super) fn choose(mut all: Vec<NamedKernels>, wanted: Option<&str>) -> NamedKernels {
    if let Some(wanted) = wanted.filter(|wanted| all.iter().all(|(name, _)| name != wanted)) {
        let names = Vec::from_iter(all.iter().map(|(name, _)| *name)).join(", ");
        log::warn!("{VARIABLE}={wanted:?} is ignored; this processor runs {names}");
    }
    all.sort_by_key(|(name, _)| Some(*name) != wanted);
    let is_right = |(name, kernels): &NamedKernels| {
        let passes = self_test::passes(*kernels);
        if !passes {
            log::warn!("the {name} kernels compute wrongly on this processor, and are not used");
        }
        passes
    };
    all.into_iter().find(is_right).unwrap_or(("portable", &Portable))
}

static CHOSEN: LazyLock<NamedKernels> = LazyLock::new(|| {
    let wanted = std::env::var_os(VARIABLE).filter(|name| !name.is_empty());
    choose(available(), wanted.as_ref().map(|name| name.to_string_lossy()).as_deref())
});

/// Adds `source` to `target`, which has the same length.
pub(crate) fn add(source: &[u8], target: &mut [u8]) {
    CHOSEN.1.add(source, target);
}

impl Dot<'_> {
    /// Overwrites `outputs` with the sums.
    ///
    /// # Panics
    ///
    /// Panics unless all rows and outputs have one length, and each term has a weight per output.
    pub(crate) fn write(&self, outputs: &mut [&mut [u8]]) {
        CHOSEN.1.dot(self, outputs, None);
    }

    /// Writes the sums as `write` does, and also a `total`, which takes no multiplying.
    pub(crate) fn write_with(&self, outputs: &mut [&mut [u8]], total: Total) {
        CHOSEN.1.dot(self, outputs, Some(total));
    }
}
