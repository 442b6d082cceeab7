//! The erasure codes, behind one trait: encode, decode, plan a repair and run it.
//!
//! A codeword is one *shard* per node. The first `k` shards are the user's bytes and the other `r`
//! are parity; any `k` determine the rest. A shard is [`Code::sub_chunks`] *sub-chunks* of
//! `sub_chunk_bytes` each. Nothing here does I/O or starts a thread: a plan says which sub-chunks
//! to fetch, and the caller brings them.
//!
//! [`CodeKind::build`] returns a [`Code`]. Each code has a file or folder of its own (`rs`, `emscr`
//! and `coupled`), and an entry in `registry`. The only locks guard caches and idle scratch space,
//! and nothing is computed under them.
//!
//! # Example
//!
//! Two nodes are lost, and their replacements rebuild them together from ten shards' worth of
//! reads.
//!
//! ```
//! use epsfs::code::{CodeKind, Geometry, NodeIndex, NodeSet};
//!
//! let geometry = Geometry::default();
//! let code = CodeKind::Emscr.build(geometry, 0);
//! let sub_chunk_bytes = 64;
//! let size = code.sub_chunks() * sub_chunk_bytes;
//!
//! let mut shards: Vec<Vec<u8>> = (0..16).map(|node| vec![node; size]).collect();
//! let (data, parity) = shards.split_at_mut(geometry.data());
//! let data: Vec<&[u8]> = data.iter().map(|shard| &shard[..]).collect();
//! let mut parity: Vec<&mut [u8]> = parity.iter_mut().map(|shard| &mut shard[..]).collect();
//! code.encode(&data, &mut parity);
//!
//! let lost = [NodeIndex(2), NodeIndex(7)];
//! let set = NodeSet::from_iter(lost);
//! let plan = code.plan_repair(set, geometry.all() - set)?;
//! let fetched: Vec<Vec<u8>> = (plan.fetches().iter())
//!     .map(|fetch| {
//!         let shard = &shards[fetch.node.get()];
//!         let runs = fetch.runs.iter().map(|run| &shard[run.start * sub_chunk_bytes..run.end * sub_chunk_bytes]);
//!         runs.flatten().copied().collect()
//!     })
//!     .collect();
//! assert_eq!(fetched.concat().len(), 10 * size);
//!
//! let mut rebuilt = [vec![0; size], vec![0; size]];
//! let outboxes = [0, 1].map(|me| {
//!     let sent: Vec<_> = (fetched.iter().enumerate())
//!         .map(|(helper, bytes)| plan.send(sub_chunk_bytes, helper, bytes, lost[me]))
//!         .collect();
//!     let received: Vec<&[u8]> = sent.iter().map(|bytes| &bytes[..]).collect();
//!     plan.round_one(sub_chunk_bytes, lost[me], &received, &mut rebuilt[me])
//! });
//! for (me, other) in [(0, 1), (1, 0)] {
//!     let inbox = [(lost[other], &outboxes[other][0].bytes[..])];
//!     plan.round_two(sub_chunk_bytes, lost[me], &inbox, &mut rebuilt[me]);
//!     assert_eq!(rebuilt[me], shards[lost[me].get()]);
//! }
//! # Ok::<(), epsfs::code::Error>(())
//! ```

mod cache;
mod coupled;
mod emscr;
mod erasures;
mod error;
mod fetch;
mod forward;
mod geometry;
mod gray;
mod kind;
mod limits;
mod nodes;
mod registry;
mod request;
mod rs;
mod span;
mod traits;

pub(crate) use erasures::{PartialShard, recover_sub_chunks};
pub use error::Error;
pub use fetch::Fetch;
pub use geometry::Geometry;
pub use kind::CodeKind;
pub use limits::{MAX_NODES, MAX_SUB_CHUNKS};
pub use nodes::{NodeIndex, NodeSet};
pub(crate) use rs::SUB_CHUNKS as RS_SUB_CHUNKS;
pub(crate) use span::{HeldSubChunks, SpanCode, SpanDecode, StrandSlice, SubChunkSums};
pub use traits::{Code, DecodePlan, Message, RepairPlan};
