//! Stores the pieces of runs in *run packs*, and knows when those may be deleted.
//!
//! A piece is normally one pack, but may be several. The tree knows a piece only by its number, so
//! a pack can be stored again on other nodes while readers use it. A small piece gets no pack, and
//! stays in the manifest.
//!
//! # Invariants
//!
//! A pack is deleted only once no superblock that may yet be elected names it, and no reader holds
//! the piece that it is part of.
//!
//! # Locks
//!
//! Whoever writes holds the checkpoint lock. Reading takes no lock of the journal but the leaf that
//! is here, under which no thread waits, so the simulator need not know of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::metadata_packs::{MetadataPackWriter, joined, read_range, read_verified};
use crate::cluster::Cluster;
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::config::journal::{
    MAX_INLINE_PIECE_BYTES, MIN_PIECE_BYTES, PIECE_MARGIN_DIVISOR, STORE_AGAIN_RETRY_AFTER,
    TABLE_PIECE_BYTES,
};
use crate::error::{Error, Result};
use crate::format::codec::{self, Digest};
use crate::format::pack::{PackId, PackName};
use crate::lsm::{self, BlockCache, PieceFile, Place, Storage};
use crate::pack::{Pack, PackStore, PackTable};
use crate::runtime::{Event, Instant, Mutex, out_of_turn};

/// The error for a piece that has other bytes than it should, or no record in the checkpoint.
const DAMAGED: Error = Error::Corrupt { what: "metadata" };

/// The storage of a volume's runs.
pub(crate) struct RunStore {
    this: Weak<Self>,
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    writer: MetadataPackWriter,
    cache: Arc<BlockCache>,
    state: parking_lot::Mutex<State>,
    /// The packs before this one are in the table, or never will be.
    first_unfinished: AtomicU64,
    /// Whether a pack may have become unneeded since that was last looked at.
    may_have_garbage: AtomicBool,
    changed: Event,
}

#[derive(Default)]
struct State {
    /// The packs of each piece, in order.
    pieces: BTreeMap<u64, Vec<Arc<Pack>>>,
    /// How many open files each piece has, if any.
    holders: BTreeMap<u64, usize>,
    /// Packs that have been stored again, or whose piece was never finished.
    replaced: Vec<Arc<Pack>>,
    /// What the newest checkpoint names.
    newest: BTreeSet<PackId>,
    /// What earlier ones name, until a quorum has a superblock with the newest.
    earlier: BTreeSet<PackId>,
    /// When a pack could not be read in order to be stored again.
    stuck_at: BTreeMap<PackId, Instant>,
}

impl State {
    fn all_packs(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.pieces.values().flatten().chain(&self.replaced)
    }

    fn held_packs(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.holders.keys().filter_map(|piece| self.pieces.get(piece)).flatten()
    }
}

impl RunStore {
    pub fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
    ) -> Arc<Self> {
        let runs = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            writer: MetadataPackWriter::new(cluster, placement, packs, PackId::FIRST_RUN),
            cache: BlockCache::new(0),
            state: Default::default(),
            first_unfinished: PackId::FIRST_RUN.0.into(),
            may_have_garbage: false.into(),
            changed: Event::default(),
        });
        runs.fit_cache(0);
        runs
    }

    /// An engine for a tree whose runs are stored here, with the volume's cache and key.
    pub fn engine(&self, group_len: lsm::GroupLen) -> Arc<lsm::Engine> {
        let (usual, bytes) = (lsm::Options::new(group_len), self.max_memtable_bytes());
        let options = lsm::Options {
            block_bytes: usual.block_bytes.min(bytes / 4),
            read_ahead_bytes: usual.read_ahead_bytes.min(self.memtable_limit_bytes() / 8),
            ..usual
        };
        let key = self.cluster.encryption().key().map(|key| key.for_runs());
        lsm::Engine::new(options, self.cache.clone(), key)
    }

    fn piece_limit_bytes(&self) -> usize {
        self.cluster.settings().piece_limit_bytes
    }

    fn max_memtable_bytes(&self) -> usize {
        self.cluster.settings().max_memtable_bytes
    }

    /// The size of the memtable at which a checkpoint is due.
    pub fn memtable_limit_bytes(&self) -> usize {
        self.packs.memory().metadata().tree_shares().memtable_bytes.min(self.max_memtable_bytes())
    }

    /// Gives the cache its share, less what memtables of this size take beyond theirs. Reports the
    /// memory of both.
    pub fn fit_cache(&self, memtable_bytes: usize) {
        let memory = self.packs.memory().metadata();
        let shares = memory.tree_shares();
        let excess_bytes = memtable_bytes.saturating_sub(2 * shares.memtable_bytes);
        let bytes = shares.cache_bytes - excess_bytes.min(shares.cache_bytes / 4 * 3);
        self.cache.set_capacity(bytes.min(self.max_memtable_bytes().saturating_mul(4)));
        memory.set_engine_bytes(memtable_bytes, self.cache.used_bytes());
    }

    /// Notified when a piece is no longer held, and by whoever has merged runs.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    /// The file of a piece that a manifest names. If there is no such piece, its reads fail.
    pub fn open(&self, piece: u64) -> Arc<dyn PieceFile> {
        *self.state.lock().holders.entry(piece).or_default() += 1;
        let runs = self.this.upgrade().expect("the caller has the store");
        Arc::new(StoredPiece { runs, piece })
    }

    fn release(&self, piece: u64) {
        let holders = &mut self.state.lock().holders;
        match holders.get_mut(&piece) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = holders.remove(&piece),
        }
        self.may_have_garbage.store(true, Relaxed);
    }

    /// Whether a pack is in use, and could not be read when it was last to be stored again.
    pub fn is_stuck(&self, pack: &Pack) -> bool {
        let stuck_at = self.state.lock().stuck_at.get(&pack.id()).copied();
        stuck_at.is_some_and(|at| at.elapsed() < STORE_AGAIN_RETRY_AFTER)
    }

    /// Whether a pack is in use, and not stuck.
    pub fn can_store_again(&self, pack: &Pack) -> bool {
        !self.is_stuck(pack) && self.state.lock().held_packs().any(|it| it.id() == pack.id())
    }

    /// Copies a pack to new ones, which take its place in its piece at once, and on the nodes with
    /// the next checkpoint. `digest_of` gives the digest of a piece, if one is known.
    pub fn store_again(
        &self,
        pack: &Arc<Pack>,
        digest_of: impl Fn(u64) -> Option<Digest>,
    ) -> Result<()> {
        let is_own = |other: &Arc<Pack>| other.id() == pack.id();
        let mut copies = self.copy_verified(pack, digest_of).inspect_err(|error| {
            if lsm::is_loss(error) {
                let now = Instant::now();
                self.state.lock().stuck_at.insert(pack.id(), now);
            }
        })?;
        let mut state = self.state.lock();
        let place =
            state.pieces.values_mut().find_map(|it| Some((it.iter().position(is_own)?, it)));
        if let Some((at, packs)) = place {
            copies = packs.splice(at..=at, copies).collect();
        }
        state.replaced.append(&mut copies);
        drop(state);
        self.report_size();
        self.may_have_garbage.store(true, Relaxed);
        Ok(())
    }

    /// The original is deleted afterwards, so the copies are compared with a second reading of it.
    fn copy_verified(
        &self,
        pack: &Arc<Pack>,
        digest_of: impl Fn(u64) -> Option<Digest>,
    ) -> Result<Vec<Arc<Pack>>> {
        let has_pack = |packs: &[Arc<Pack>]| packs.iter().any(|it| it.id() == pack.id());
        let piece = self.state.lock().pieces.iter().find(|it| has_pack(it.1)).map(|it| *it.0);
        // Without a spare shard, only the digest would show a wrong one. A loss in another pack of
        // the piece is no reason to leave this one in danger.
        if let Some((piece, digest)) = piece.and_then(|it| Some((it, digest_of(it)?))) {
            match self.read_whole(piece) {
                Ok(bytes) if codec::digest(&bytes) != digest => return Err(DAMAGED),
                Err(error) if !lsm::is_loss(&error) => return Err(error),
                _ => {}
            }
        }
        let original = std::slice::from_ref(pack);
        let mut copies = self.write_packs(&self.read_packs(original)?)?;
        let compare = || match self.read_packs(&copies)? == self.read_packs(original)? {
            true => Ok(()),
            false => Err(Error::FailedReadBack { cause: "its copy differs from the original" }),
        };
        compare().inspect_err(|_| self.discard(&mut copies))?;
        Ok(copies)
    }

    fn read_packs(&self, packs: &[Arc<Pack>]) -> Result<Vec<u8>> {
        let read = |pack| Ok(joined(&read_verified(&self.cluster, &self.packs, pack)?));
        Ok(packs.iter().map(read).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Takes packs that are part of no piece, to be deleted.
    fn discard(&self, packs: &mut Vec<Arc<Pack>>) {
        self.state.lock().replaced.append(packs);
        self.may_have_garbage.store(true, Relaxed);
    }

    /// Tells the placement which pieces are the output of unfinished merges.
    pub fn report_unfinished(&self, pieces: impl Iterator<Item = u64>) {
        let (mut bytes, mut by_node) = (0, BTreeMap::<_, SpaceAmount>::new());
        for pack in pieces.flat_map(|piece| self.packs_of(piece).unwrap_or_default()) {
            bytes += u64::from(pack.info().len);
            let (state, file) = (pack.state(), SpaceAmount { bytes: pack.file_bytes(), files: 1 });
            for node in state.stripe.at(state.intact()).iter() {
                let taken = by_node.entry(node).or_default();
                *taken = taken.plus(file);
            }
        }
        let mut placement = self.placement.lock();
        if placement.metadata().unfinished_bytes != bytes {
            placement.set_unfinished(bytes, by_node);
        }
    }

    /// Queues the packs for deletion that nothing needs any more, and says whether there were any.
    pub fn queue_unneeded(&self) -> bool {
        if !self.cluster.epochs().is_established() || !self.may_have_garbage.swap(false, Relaxed) {
            return false;
        }
        let ids = {
            let State { pieces, holders, replaced, newest, earlier, stuck_at } =
                &mut *self.state.lock();
            let is_named = |it: &Arc<Pack>| newest.contains(&it.id()) || earlier.contains(&it.id());
            pieces.retain(|piece, packs| {
                let is_needed = holders.contains_key(piece) || packs.iter().any(is_named);
                if !is_needed {
                    replaced.append(packs);
                }
                is_needed
            });
            let ids = Vec::from_iter(replaced.extract_if(.., |it| !is_named(it)).map(|it| it.id()));
            stuck_at.retain(|id, _| !ids.contains(id));
            ids
        };
        assert!(ids.iter().all(|id| id.is_run()), "a pack is to be deleted as a run's, and is not");
        if !ids.is_empty() {
            self.packs.deleter().queue_for_deletion(&ids);
            self.report_size();
        }
        !ids.is_empty()
    }
}

/// The calls of the journal's other parts.
impl RunStore {
    pub(super) fn writer(&self) -> &MetadataPackWriter {
        &self.writer
    }

    pub(super) fn table(&self) -> &Arc<PackTable> {
        self.packs.table()
    }

    /// Takes the next pack of a piece that the recovered checkpoint names.
    pub(super) fn add_recovered(&self, piece: u64, pack: Arc<Pack>) {
        self.writer.skip_ids_below(pack.id().after(1));
        let mut state = self.state.lock();
        state.newest.insert(pack.id());
        state.pieces.entry(piece).or_default().push(pack);
    }

    /// Forgets those packs, because the replay begins again.
    pub(super) fn forget_recovered(&self) {
        let pieces = std::mem::take(&mut self.state.lock().pieces);
        self.state.lock().newest.clear();
        pieces.values().flatten().for_each(|pack| self.table().remove(pack.id()));
    }

    pub(super) fn packs_of(&self, piece: u64) -> Result<Vec<Arc<Pack>>> {
        self.state.lock().pieces.get(&piece).cloned().ok_or(DAMAGED)
    }

    /// Notes that the next superblock has a checkpoint that names these packs.
    pub(super) fn note_named(&self, packs: BTreeSet<PackId>) {
        let State { newest, earlier, .. } = &mut *self.state.lock();
        earlier.append(&mut std::mem::replace(newest, packs));
    }

    /// Notes that a quorum has a superblock with the newest checkpoint.
    pub(super) fn note_published(&self) {
        self.state.lock().earlier.clear();
        self.may_have_garbage.store(true, Relaxed);
    }

    /// The files that are needed, and the id from which on a pack may still be being written.
    pub fn needed_packs(&self) -> (BTreeSet<PackName>, PackId) {
        let first_unfinished = PackId(self.first_unfinished.load(Relaxed));
        (self.state.lock().all_packs().map(|pack| pack.info().name).collect(), first_unfinished)
    }

    /// Tells the placement the length of all run packs.
    pub(super) fn report_size(&self) {
        let mut placement = self.placement.lock();
        let bytes = self.state.lock().all_packs().map(|pack| u64::from(pack.info().len)).sum();
        placement.update_metadata(|size| size.run_bytes = bytes);
    }

    /// The most bytes that are stored in the checkpoint rather than in a pack of their own.
    pub(super) fn inline_bytes(&self) -> usize {
        MAX_INLINE_PIECE_BYTES.min(self.piece_limit_bytes() / 16).min(self.max_piece_bytes() / 2)
    }

    /// The most bytes in a piece of the table of packs.
    pub(super) fn table_piece_bytes(&self) -> usize {
        TABLE_PIECE_BYTES.min(self.piece_limit_bytes() / 4).min(self.max_piece_bytes())
    }

    /// Stores a piece that is not empty, and returns its number and its file.
    pub(super) fn write_to_packs(&self, bytes: &[u8]) -> Result<(u64, Arc<dyn PieceFile>)> {
        let packs = self.write_packs(bytes)?;
        let piece = packs[0].id().0 - PackId::FIRST_RUN.0;
        let file = self.open(piece);
        self.state.lock().pieces.insert(piece, packs);
        self.report_size();
        Ok((piece, file))
    }

    /// Reads and verifies a whole piece. No pack may be stored again meanwhile.
    pub(super) fn read_whole(&self, piece: u64) -> Result<Vec<u8>> {
        self.read_packs(&self.packs_of(piece)?)
    }

    /// Whether some of a piece's bytes may be unreadable.
    pub(super) fn may_be_lost(&self, piece: u64) -> bool {
        let is_lost =
            |it: &Arc<Pack>| self.is_stuck(it) || self.packs.health().may_have_data_loss(it);
        self.packs_of(piece).map_or(true, |packs| packs.iter().any(is_lost))
    }

    fn write_packs(&self, mut bytes: &[u8]) -> Result<Vec<Arc<Pack>>> {
        self.cluster.quorum().check_quorate()?;
        let epoch = self.cluster.epochs().own_epoch().ok_or(Error::MaybeStale)?;
        let mut packs = Vec::new();
        while !bytes.is_empty() {
            let sealed = self.writer.seal(epoch, bytes);
            self.first_unfinished.store(self.writer.next_id().0, Relaxed);
            let (pack, stored) = sealed.inspect_err(|_| self.discard(&mut packs))?;
            packs.push(pack);
            bytes = &bytes[stored.len()..];
        }
        Ok(packs)
    }

    /// Joins what `read` gives for each pack's part of a range of a piece.
    fn read_parts(
        &self,
        piece: u64,
        range: &Range<usize>,
        read: impl Fn(&Arc<Pack>, Range<usize>) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        'again: loop {
            let (mut bytes, mut start) = (Vec::with_capacity(range.len()), 0);
            for pack in self.packs_of(piece)? {
                let end = start + pack.info().len as usize;
                let part = range.start.max(start)..range.end.min(end);
                if !part.is_empty() {
                    match out_of_turn(|| read(&pack, part.start - start..part.end - start)) {
                        Ok(part) => bytes.extend_from_slice(&part),
                        // The pack has been stored again meanwhile, and its files have gone.
                        Err(_) if self.packs_of(piece)?.iter().all(|it| it.id() != pack.id()) => {
                            continue 'again;
                        }
                        Err(error) => return Err(error),
                    }
                }
                start = end;
            }
            return if bytes.len() == range.len() { Ok(bytes) } else { Err(DAMAGED) };
        }
    }
}

impl Storage for RunStore {
    fn write(&self, bytes: Vec<u8>) -> Result<Arc<dyn PieceFile>> {
        #[cfg(test)]
        let bytes = (self.writer.bit_flips()).flipped(super::FlipPoint::Checkpoint(0), &bytes);
        if bytes.len() <= self.inline_bytes() {
            return Ok(lsm::in_memory(bytes));
        }
        Ok(self.write_to_packs(&bytes)?.1)
    }

    fn max_piece_bytes(&self) -> usize {
        let least_bytes = MIN_PIECE_BYTES.min(self.piece_limit_bytes());
        let bytes = least_bytes.next_multiple_of(self.writer.pack_capacity().max(1));
        bytes - bytes / PIECE_MARGIN_DIVISOR
    }
}

/// Keeps a piece's packs from being deleted.
struct StoredPiece {
    runs: Arc<RunStore>,
    piece: u64,
}

impl PieceFile for StoredPiece {
    fn place(&self) -> Place<'_> {
        Place::Stored(self.piece)
    }

    fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        let read = |pack: &Arc<Pack>, part| Ok(joined(&read_range(&self.runs.packs, pack, part)?));
        self.runs.read_parts(self.piece, &range, read)
    }

    fn search(&self, range: Range<usize>, accept: &dyn Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let RunStore { cluster, packs, .. } = &*self.runs;
        self.runs.read_parts(self.piece, &range, |pack, part| match part.len() == range.len() {
            true => packs.reader().read_authentic(pack, part, |bytes| accept(bytes)),
            // Only a part of what `accept` judges lies in this pack.
            false => Ok(joined(&read_verified(cluster, packs, pack)?)[part].to_vec()),
        })
    }
}

impl Drop for StoredPiece {
    fn drop(&mut self) {
        self.runs.release(self.piece);
        self.runs.changed.notify();
    }
}
