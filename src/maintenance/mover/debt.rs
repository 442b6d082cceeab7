//! Works out how much a writer must clean while writers outrun the mover. Each pays in proportion
//! to what it writes, so a small write does at most one step of cleaning.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config::maintenance::{HELP_MARGIN, MAX_HELP_RATE, MIN_HELP_RATE};
use crate::error::Result;

/// The bytes that writers have yet to copy for the bytes that they have written.
#[derive(Default)]
pub(super) struct CleaningDebt {
    owed_bytes: AtomicU64,
}

impl CleaningDebt {
    /// Forgets the debt, since the mover has caught up.
    pub fn clear(&self) {
        self.owed_bytes.store(0, Relaxed);
    }

    /// Adds the debt of a write, and pays it by calling `clean`, which copies up to `step_bytes`
    /// and says whether it found any work. `fullness` is the share in use of the next pack to
    /// clean.
    pub fn charge(
        &self,
        written_bytes: u64,
        fullness: f64,
        step_bytes: u64,
        mut clean: impl FnMut() -> Result<bool>,
    ) -> Result<()> {
        // To free one byte of a pack that is three quarters full, three must be copied.
        let rate = (HELP_MARGIN * fullness / (1.0 - fullness)).clamp(MIN_HELP_RATE, MAX_HELP_RATE);
        let share_bytes = (written_bytes as f64 * rate) as u64;
        self.owed_bytes.fetch_add(share_bytes, Relaxed);
        let pay = |owed: u64| owed.checked_sub(step_bytes);
        for _ in 0..share_bytes.div_ceil(step_bytes) {
            if self.owed_bytes.fetch_update(Relaxed, Relaxed, pay).is_err() || !clean()? {
                break;
            }
        }
        Ok(())
    }
}
