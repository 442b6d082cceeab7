//! The bounds of a budget, which follow from the size that the user gave and from the machine's
//! memory.
//!
//! `read_at` may be held while `given_bytes` or `bounds` is taken. No other lock is taken under
//! any of them, so the simulator need not know of them.

use parking_lot::{Mutex, RwLock};

use super::shares;
use super::system::{self, SystemMemory};
use crate::config::memory::{
    FULL_JOB_BYTES, MAX_DEFAULT_BUDGET_BYTES, MIN_BUDGET_BYTES, SYSTEM_READING_LIFETIME,
};
use crate::error::{Error, Result};
use crate::runtime::Instant;

/// Stands for no limit, and is small enough that sums of a few sizes do not overflow.
const UNLIMITED_BYTES: usize = usize::MAX / 4;

/// The sizes between which a budget moves.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    /// The budget while there is no metadata.
    pub base_bytes: usize,
    /// How far the budget can grow with the metadata, beside what other programs use now.
    pub ceiling_bytes: usize,
    /// How far the budget could grow, were nothing else running. A volume that fits in this opens.
    pub max_bytes: usize,
}

impl Bounds {
    pub fn new(given_bytes: Option<usize>, system: Option<SystemMemory>) -> Self {
        let (base_bytes, ceiling_bytes, max_bytes) = match (given_bytes, system) {
            // A given size beyond the machine's memory is used for metadata, as far as that can be
            // swapped.
            (Some(bytes), Some(system)) => {
                let bytes = bytes.min(system.grantable_bytes());
                (bytes.min(system.usable_bytes()), bytes, bytes)
            }
            (Some(bytes), None) => (bytes, bytes, bytes),
            (None, Some(system)) => {
                let base_bytes = system.default_budget_bytes();
                (base_bytes, system.attainable_bytes().max(base_bytes), system.usable_bytes())
            }
            (None, None) => (MAX_DEFAULT_BUDGET_BYTES, UNLIMITED_BYTES, UNLIMITED_BYTES),
        };
        Self { base_bytes, ceiling_bytes, max_bytes }
    }
}

/// Keeps a budget's bounds in step with the machine.
pub(super) struct MemoryLimit {
    /// It changes only under `read_at`, so that no reading puts back the bounds of an older size.
    given_bytes: RwLock<Option<usize>>,
    request_bytes: usize,
    bounds: RwLock<Bounds>,
    /// When the machine's memory was last read.
    read_at: Mutex<Instant>,
}

impl MemoryLimit {
    /// Fails if the machine does not allow even the smallest budget.
    pub fn new(given_bytes: Option<u64>) -> Result<Self> {
        let given_bytes = given_bytes.map(|bytes| bytes.min(UNLIMITED_BYTES as u64) as usize);
        let system = SystemMemory::observe();
        let possible_bytes = system.map(|system| match given_bytes {
            Some(_) => system.grantable_bytes(),
            None => system.usable_bytes(),
        });
        if possible_bytes.is_some_and(|bytes| bytes < MIN_BUDGET_BYTES) {
            let needed_bytes = system::size_for(shares::budget_for(0, FULL_JOB_BYTES)) as u64;
            return Err(Error::TooLittleMemory { needed_bytes, is_given: false });
        }
        let bounds = Bounds::new(given_bytes, system);
        Ok(Self {
            given_bytes: given_bytes.into(),
            request_bytes: shares::request_bytes(bounds.base_bytes),
            bounds: bounds.into(),
            read_at: Instant::now().into(),
        })
    }

    /// Whether the user gave no size, so that the budget grows with the metadata.
    pub fn is_automatic(&self) -> bool {
        self.given_bytes.read().is_none()
    }

    pub fn request_bytes(&self) -> usize {
        self.request_bytes
    }

    pub fn bounds(&self) -> Bounds {
        *self.bounds.read()
    }

    pub fn set_bounds(&self, bounds: Bounds) {
        *self.bounds.write() = bounds;
    }

    /// Takes another size from the user. The length of requests stays as it is.
    pub fn set_given_bytes(&self, given_bytes: Option<u64>) {
        let given_bytes = given_bytes.map(|bytes| bytes.min(UNLIMITED_BYTES as u64) as usize);
        let _read_at = self.read_at.lock();
        *self.given_bytes.write() = given_bytes;
        self.set_bounds(Bounds::new(given_bytes, SystemMemory::observe()));
    }

    /// Reads the machine's memory again if the last reading is out of date, and says whether it
    /// did.
    pub fn follow_system(&self) -> bool {
        let mut read_at = self.read_at.lock();
        let is_due = read_at.elapsed() >= SYSTEM_READING_LIFETIME;
        if is_due {
            *read_at = Instant::now();
            if let system @ Some(_) = SystemMemory::observe() {
                self.set_bounds(Bounds::new(*self.given_bytes.read(), system));
            }
        }
        is_due
    }

    /// What the user must provide for a budget of `budget_bytes`. The flag is set if that is a
    /// larger `memory=`. Otherwise it is a larger machine or cgroup, whose size is more than the
    /// budget.
    pub fn size_to_ask_for(&self, budget_bytes: usize) -> (u64, bool) {
        let given_bytes = *self.given_bytes.read();
        let is_given = given_bytes == Some(self.bounds().max_bytes);
        (if is_given { budget_bytes } else { system::size_for(budget_bytes) } as u64, is_given)
    }
}
