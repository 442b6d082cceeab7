//! Tuning figures for passphrases.

/// The memory, passes and lanes with which Argon2id stretches a new passphrase. They are RFC 9106's
/// choice where memory is short. Tests use the least, since the simulator opens a volume many times
/// a second. A volume stores its figures, so changing these leaves old volumes readable.
pub(crate) const ARGON2_MEMORY_KIB: u32 = if cfg!(test) { 8 } else { 64 << 10 };
pub(crate) const ARGON2_PASSES: u32 = if cfg!(test) { 1 } else { 3 };
pub(crate) const ARGON2_LANES: u32 = if cfg!(test) { 1 } else { 4 };

/// How much of the stack is wiped after stretching. It is more than Argon2's calls take, even
/// without optimisation.
pub(crate) const WIPED_STACK_BYTES: usize = 128 << 10;

/// The longest passphrase. A buffer of this size is allocated at once, so that it never grows and
/// leaves a copy behind.
pub(crate) const MAX_PASSPHRASE_BYTES: usize = 64 << 10;

// The smallest memory budget has space for stretching a passphrase.
const _: () = assert!(ARGON2_MEMORY_KIB as usize * 1024 < super::memory::MIN_BUDGET_BYTES);
