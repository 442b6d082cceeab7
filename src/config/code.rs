//! Tuning figures for the erasure codes and the field arithmetic. None affects the stored bytes.
//!
//! The figures that follow from an instruction set's registers stay with its kernel in `gf`.

/// How many patterns of lost nodes a code keeps its solutions for. A volume meets only a handful at
/// a time, so a full cache is simply emptied.
pub(crate) const CACHED_LOSS_PATTERNS: usize = 256;

/// How many repair plans each block of `emscr` keeps: both kinds for a lost node in each of 16
/// positions. Each takes some tens of kilobytes.
pub(crate) const CACHED_EMSCR_REPAIRS: usize = 32;

/// How many programs for whole shards the coupled code keeps. Each takes a few hundred kilobytes.
pub(crate) const CACHED_PROGRAMS: usize = 32;

/// How many matrices the coupled code keeps. A degraded read solves each layer from that layer's
/// cheapest nodes, so one pattern of lost nodes needs many matrices.
pub(crate) const CACHED_MATRICES: usize = 4096;

/// How many bytes of each row pass through the coupled code's whole program before the next ones
/// do. This is one layer of a full default segment, because memory serves one long run faster than
/// three short ones.
pub(crate) const PROGRAM_STRIP_BYTES: usize = 3 * 4096;

/// The coupled code assumes that a row stays in the second-level cache, and needs no prefetching,
/// until this many more rows have been used.
pub(crate) const ROWS_IN_L2_CACHE: usize = 96;

/// `emscr` prefetches a correction that lies this many rows back, since it has left the
/// second-level cache by then.
pub(crate) const FAR_CORRECTION_ROWS: usize = 27;

/// How many scratch buffers `emscr` keeps for reuse. Each takes several shards.
pub(crate) const MAX_IDLE_SCRATCH_BUFFERS: usize = 2;

/// `emscr` decodes k whole shards once a partial read would sum more than this many sources for
/// each sub-chunk of those shards. Decoding them whole is much faster then.
pub(crate) const MAX_SOURCES_PER_SUB_CHUNK: usize = 16;

/// How many bytes of each row a matrix is applied to while as many more are prefetched.
pub(crate) const MATRIX_STRIP_BYTES: usize = 4096;

/// How many bytes of each row the portable kernel finishes at a time, so that they stay in cache.
pub(crate) const PORTABLE_TILE_BYTES: usize = 512;

/// A strand of a span is copied together and computed in this many slices, which divides the
/// scratch space that it takes.
pub(crate) const SPAN_COLUMN_SLICES: usize = 4;

/// A slice takes a multiple of this many bytes from each sub-chunk, which the kernels do fastest.
/// Tests have tiny sub-chunks.
pub(crate) const SPAN_COLUMN_ALIGNMENT: usize = if cfg!(test) { 24 } else { 64 };

/// The weights of this many erased sub-chunks are found in one decode, whose input then takes a
/// sixteenth of a full segment.
pub(crate) const ERASURES_AT_ONCE: usize = 256;
