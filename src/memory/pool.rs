//! The pool of large buffers, which are reused so that streaming pays for no page faults, and the
//! settings of the C library's allocator.
//!
//! The process has one pool. If it has several volumes open, the pool follows the budget that was
//! refreshed last. No other lock is taken while the pool's is held, and buffers are unmapped only
//! after it has been released.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::shares::MemoryShares;
use crate::config::memory::{
    COARSE_SIZE_CLASSES, FINE_SIZE_CLASSES, MAX_POOL_BYTES, MMAP_THRESHOLD_BYTES,
    TIGHT_MMAP_THRESHOLD_BYTES, TIGHT_WORKING_BYTES,
};

struct BufferPool {
    idle: Vec<MmapMut>,
    /// The length of all buffers, idle or in use.
    mapped_bytes: usize,
    limit_bytes: usize,
    /// The part of the limit that jobs are using on the heap instead.
    heap_bytes: usize,
    /// A buffer's length is rounded up to this fraction of a power of two.
    size_classes: usize,
    /// Whether the allocator is set up for a small budget.
    is_tight: bool,
}

static POOL: Mutex<BufferPool> = Mutex::new(BufferPool {
    idle: Vec::new(),
    mapped_bytes: 0,
    limit_bytes: MAX_POOL_BYTES,
    heap_bytes: 0,
    size_classes: COARSE_SIZE_CLASSES,
    is_tight: false,
});

/// Whether this is the `epsfs` program. The library leaves another program's allocator alone.
static OWNS_ALLOCATOR: AtomicBool = AtomicBool::new(false);

impl BufferPool {
    /// Takes out idle buffers, for the caller to unmap once it has let go of the pool. The largest
    /// go first: they are made again from huge pages, which costs much less for each byte.
    fn shrink_to(&mut self, limit_bytes: usize) -> Vec<MmapMut> {
        let mut surplus = Vec::new();
        while self.mapped_bytes > limit_bytes
            && let Some(place) = self.idle.iter().position_min_by_key(|map| Reverse(map.len()))
        {
            self.mapped_bytes -= self.idle[place].len();
            surplus.push(self.idle.remove(place));
        }
        surplus
    }

    fn shrink(&mut self) -> Vec<MmapMut> {
        self.shrink_to(self.limit_bytes.saturating_sub(self.heap_bytes))
    }
}

/// Takes a buffer of at least `len` bytes, which may hold old data. Returns `None` if the system
/// refuses to map one.
pub(crate) fn take(len: usize) -> Option<MmapMut> {
    let mut pool = POOL.lock();
    let size = len.next_multiple_of(len.next_power_of_two() / pool.size_classes);
    if let Some(index) = pool.idle.iter().rposition(|map| map.len() == size) {
        return Some(pool.idle.remove(index));
    }
    let map = MmapMut::map_anon(size).ok()?;
    pool.mapped_bytes += size;
    let _surplus = pool.shrink();
    drop(pool);
    // Huge pages gain a tenth in the first streaming reads and writes of a mount.
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

/// Returns a buffer to the pool.
pub(crate) fn give_back(map: MmapMut) {
    let mut pool = POOL.lock();
    pool.idle.push(map);
    let _surplus = pool.shrink();
    drop(pool);
}

/// Gives idle buffers back to the system.
pub(crate) fn release_idle() {
    let surplus = POOL.lock().shrink_to(0);
    drop(surplus);
}

/// Keeps idle buffers out of memory that is about to be allocated elsewhere, until this is dropped.
pub(crate) struct HeapAllowance(usize);

/// Frees the idle buffers, and lowers the pool's limit by `bytes` for as long as the result is
/// kept.
pub(super) fn allow_heap(bytes: usize) -> HeapAllowance {
    POOL.lock().heap_bytes += bytes;
    release_idle();
    trim_heap();
    HeapAllowance(bytes)
}

impl Drop for HeapAllowance {
    fn drop(&mut self) {
        POOL.lock().heap_bytes -= self.0;
    }
}

/// Adapts the pool's limit and the allocator's thresholds to these shares.
pub(super) fn fit(shares: &MemoryShares) {
    let (mut pool, is_tight) = (POOL.lock(), shares.working_bytes < TIGHT_WORKING_BYTES);
    pool.limit_bytes = shares.buffer_bytes().min(MAX_POOL_BYTES);
    pool.size_classes = if shares.is_ample() { COARSE_SIZE_CLASSES } else { FINE_SIZE_CLASSES };
    let has_changed = std::mem::replace(&mut pool.is_tight, is_tight) != is_tight;
    let _surplus = pool.shrink();
    drop(pool);
    if has_changed && OWNS_ALLOCATOR.load(Relaxed) {
        set_heap_thresholds(is_tight);
    }
}

/// Makes the allocator give large blocks back when they are freed. Left to itself, glibc keeps up
/// to 64 MiB for every thread that has once read a journal or written a checkpoint.
///
/// It also keeps the allocator to one heap for each processor. With the usual eight, threads that
/// take turns at requests would each find theirs cold.
pub(crate) fn bound_allocator() {
    OWNS_ALLOCATOR.store(true, Relaxed);
    set_heap_thresholds(false);
    #[cfg(target_env = "gnu")]
    let heaps = std::thread::available_parallelism().map_or(1, |count| count.get() as libc::c_int);
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes two integers, and locks what it changes.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, heaps);
    }
}

#[cfg_attr(not(target_env = "gnu"), allow(unused_variables))]
fn set_heap_thresholds(is_tight: bool) {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes two integers, and locks what it changes.
    unsafe {
        let mapped_from_bytes =
            if is_tight { TIGHT_MMAP_THRESHOLD_BYTES } else { MMAP_THRESHOLD_BYTES };
        libc::mallopt(libc::M_MMAP_THRESHOLD, mapped_from_bytes);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * mapped_from_bytes);
    }
}

/// Gives back the pages that deleted metadata has left free in the heaps, so that buffers can have
/// them.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    if OWNS_ALLOCATOR.load(Relaxed) {
        // SAFETY: `malloc_trim` takes an integer, and locks what it changes.
        unsafe { libc::malloc_trim(0) };
    }
}
