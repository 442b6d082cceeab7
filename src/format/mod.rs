//! The records that nodes hold, their bytes, and the rules by which one superblock is elected.
//! `docs/format.md` describes the same bytes for a reader without the source.
//!
//! | File | Has |
//! |---|---|
//! | `codec` | Serialisation, checksums, and the envelope around every stored record |
//! | `nodes`, `stripe` | Node numbers, sets of them, and the node at each position of a stripe |
//! | `address` | The kinds of a node's address, and their syntax |
//! | `label` | Which volume and node a directory is, and where the others are |
//! | `superblock`, `history`, `node_record` | The superblock and its parts |
//! | `settings` | What `epsfs set` stores in the superblock |
//! | `offline` | The marks of the nodes that the user has taken offline |
//! | `drives` | The models, serial numbers and health of the nodes' drives |
//! | `pack`, `shard` | A pack's record, and the header before each shard |
//! | `journal`, `entry`, `batches` | The journal's frames, and the entries in them and in metadata packs |
//! | `encryption`, `key_slots` | What an encrypted volume stores besides |
//! | `files`, `v1` | Labels, superblocks and headers as whole files, in this version and earlier ones |
//! | `quorum`, `election` | How many nodes decide, and which superblock wins |
//!
//! # Invariants
//!
//! - The order and the types of a stored struct's fields are the format. Their names are not
//!   stored.
//! - Bytes from a node are never trusted. Parsing does not panic, and allocates only within fixed
//!   limits.
//! - Every earlier version of the format stays readable.
//!
//! Nothing here does I/O or takes a lock.

pub(crate) mod address;
pub(crate) mod batches;
pub(crate) mod codec;
pub(crate) mod drives;
pub(crate) mod election;
pub(crate) mod encryption;
pub(crate) mod entry;
pub(crate) mod files;
pub(crate) mod history;
pub(crate) mod journal;
pub(crate) mod key_slots;
pub(crate) mod label;
mod node_record;
pub(crate) mod nodes;
pub(crate) mod offline;
pub(crate) mod pack;
pub(crate) mod quorum;
pub(crate) mod settings;
pub(crate) mod shard;
pub(crate) mod stripe;
pub(crate) mod superblock;
mod v1;
