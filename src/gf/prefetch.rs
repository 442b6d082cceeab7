//! Brings the rows that will be needed next into cache.

use std::ptr::null;
use std::slice::Iter;

use super::dot::Dot;

/// Bytes in a cache line.
pub(super) const LINE: usize = 64;

/// Prefetches rows one after another, which memory serves faster than all of them side by side.
/// It takes a few lines at a time, between multiplications, because a burst stalls the processor.
pub(super) struct RowPrefetcher<'a> {
    rows: Iter<'a, *const u8>,
    length: usize,
    next: *const u8,
    end: *const u8,
}

impl<'a> RowPrefetcher<'a> {
    pub fn new(dot: &'a Dot, length: usize) -> Self {
        Self { rows: dot.upcoming.iter(), length, next: null(), end: null() }
    }

    /// Prefetches the next `LINES` cache lines.
    #[inline(always)]
    pub fn advance<const LINES: usize>(&mut self) {
        if self.next >= self.end {
            let Some(&row) = self.rows.next() else { return };
            (self.next, self.end) = (row, row.wrapping_add(self.length));
        }
        for _ in 0..LINES {
            prefetch(self.next);
            self.next = self.next.wrapping_add(LINE);
        }
    }
}

#[inline(always)]
fn prefetch(_line: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every such processor has the instruction, and it takes any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_line.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every such processor has the instruction, and it takes any address.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) _line, options(nostack, preserves_flags, readonly));
    }
}
