//! The process's large buffers, reused so that streaming pays for no page faults, and the allocator's
//! settings. There is one pool, which follows the budget of the volume that was last looked at. Its lock
//! is held with no other call.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::MemoryShares;

/// However large the budget, idle buffers are kept only while they and those in use stay below this.
const MOST_BYTES: usize = 496 << 20;

/// Below this, a budget cannot afford what the heaps keep for speed.
const THRIFTY_BELOW_BYTES: usize = 192 << 20;

struct BufferPool {
    idle: Vec<MmapMut>,
    mapped_bytes: usize,
    limit_bytes: usize,
    /// The part of the limit that has been ceded to the heap.
    ceded_bytes: usize,
    /// A buffer's length is rounded up to this part of a power of two. With few lengths, a returned
    /// buffer is likely to fit again. With many, little is wasted.
    steps: usize,
    is_thrifty: bool,
}

static POOL: Mutex<BufferPool> = Mutex::new(BufferPool {
    idle: Vec::new(),
    mapped_bytes: 0,
    limit_bytes: MOST_BYTES,
    ceded_bytes: 0,
    steps: 4,
    is_thrifty: false,
});

/// The library leaves the allocator of another program alone.
static OWNS_ALLOCATOR: AtomicBool = AtomicBool::new(false);

impl BufferPool {
    /// Takes out idle buffers, for the caller to unmap once it has let go of the pool. The largest go
    /// first: they are made again from huge pages, which costs much less for each byte.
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
        self.shrink_to(self.limit_bytes.saturating_sub(self.ceded_bytes))
    }
}

/// At least `len` bytes, which hold leftovers.
pub(crate) fn take(len: usize) -> Option<MmapMut> {
    let mut pool = POOL.lock();
    let size = len.next_multiple_of(len.next_power_of_two() / pool.steps);
    if let Some(index) = pool.idle.iter().rposition(|map| map.len() == size) {
        return Some(pool.idle.remove(index));
    }
    let map = MmapMut::map_anon(size).ok()?;
    pool.mapped_bytes += size;
    let _surplus = pool.shrink();
    drop(pool);
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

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

pub(super) fn allow_heap(bytes: usize) -> HeapAllowance {
    POOL.lock().ceded_bytes += bytes;
    release_idle();
    trim_heap();
    HeapAllowance(bytes)
}

impl Drop for HeapAllowance {
    fn drop(&mut self) {
        POOL.lock().ceded_bytes -= self.0;
    }
}

/// Keeps no more idle memory than these shares have room for.
pub(super) fn fit(shares: &MemoryShares) {
    let (mut pool, is_thrifty) = (POOL.lock(), shares.working_bytes < THRIFTY_BELOW_BYTES);
    pool.limit_bytes = shares.buffer_bytes().min(MOST_BYTES);
    pool.steps = if shares.is_ample() { 4 } else { 32 };
    let has_changed = std::mem::replace(&mut pool.is_thrifty, is_thrifty) != is_thrifty;
    let _surplus = pool.shrink();
    drop(pool);
    if has_changed && OWNS_ALLOCATOR.load(Relaxed) {
        set_heap_thresholds(is_thrifty);
    }
}

/// Makes the allocator give large blocks back when they are freed. Left to itself, glibc keeps up
/// to 64 MiB for every thread that has once read a journal or written a checkpoint.
///
/// Also keeps it to one heap for each processor. With its usual eight, threads that take turns at
/// requests would each find theirs cold.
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
fn set_heap_thresholds(is_thrifty: bool) {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes two integers, and locks what it changes.
    unsafe {
        let mapped_from_bytes = if is_thrifty { 256 << 10 } else { 4 << 20 };
        libc::mallopt(libc::M_MMAP_THRESHOLD, mapped_from_bytes);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * mapped_from_bytes);
    }
}

/// Gives back the pages that deleted metadata has left free in the heaps, so that buffers can have them.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    if OWNS_ALLOCATOR.load(Relaxed) {
        // SAFETY: `malloc_trim` takes an integer, and locks what it changes.
        unsafe { libc::malloc_trim(0) };
    }
}
