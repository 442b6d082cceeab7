//! Finds out which of a segment's shards are wrong, when their checksums no longer tell.
//!
//! There are three kinds of witness: the spare checks, the recorded digests of the shards that are
//! absent, and with the key, the tags. Tags are proof. Without them, a version of the segment is
//! believed only if at most r / 2 of its positions speak against it, since no other can then do as well.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use itertools::Itertools;

use super::PackStore;
use super::codeword::{Codeword, hull, subsets};
use super::contradiction::{Inconsistency, SegmentDispute};
use super::pack::{Pack, Segment};
use super::read::{ReadOptions, unreadable};
use crate::cluster::settings::Access;
use crate::code::{NodeIndex, NodeSet};
use crate::error::{Error, Result, sift};
use crate::format::pack::PackId;
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::io::buffer::Bytes;
use crate::node::names::pack_path;
use crate::node::shard::Shard;

/// Each trial decodes a whole segment, so a search ends after this many.
const MOST_TRIALS: usize = 1024;

pub(super) const ALTERED: &str = "it has been altered";
pub(super) const MISRECORDED: &str = "it was wrong before its checksums were made";

pub(super) fn codeword_of(segment: &Segment, shards: &[Shard]) -> Codeword {
    Codeword::new(segment, shards.iter().map(|it| (it.header.id.position, it.bytes.clone())))
}

/// Those of `positions` whose shards do not have the digests that `header` records.
fn unrecorded(codeword: &Codeword, positions: NodeSet, header: &ShardHeader) -> NodeSet {
    let is_recorded = |position| {
        let id = ShardId { position, ..header.id };
        codeword.get(position).and_then(|shard| header.for_sibling(id, shard)).is_some()
    };
    positions.iter().filter(|position| !is_recorded(*position)).collect()
}

/// The whole codeword for which the spare checks and the digests of the `absent` shards vote.
fn elect(stored: &Codeword, absent: NodeSet, header: &ShardHeader) -> Option<Codeword> {
    let (spare, all) = (stored.spare_checks()?, header.id.segment.geometry.all());
    let most_against = (spare + absent.len()) / 2;
    let version = |wrong: NodeSet| {
        let whole = stored.without(wrong).with_decoded(all)?;
        Some((unrecorded(&whole, absent, header).len(), whole))
    };
    if let Some(wrong) = stored.locate_wrong()
        && let Some((against, whole)) = version(wrong)
        && (against == 0 || wrong.len() + against <= most_against)
    {
        return Some(whole);
    }
    let candidates = subsets(stored.positions(), 1..=spare.min(most_against))
        .take(MOST_TRIALS)
        .filter(|wrong| !absent.is_empty() && stored.without(*wrong).is_consistent())
        .filter_map(|wrong| version(wrong).filter(|it| wrong.len() + it.0 <= most_against));
    // An error that no checksum can see leaves the digests with nothing to say, and then several pass.
    let mut versions = candidates.map(|(_, whole)| whole);
    let first = versions.next()?;
    versions.all(|other| other.differences(&first).is_empty()).then_some(first)
}

impl PackStore {
    /// The whole codeword whose data is authentic.
    fn search_by_tags(
        &self,
        segment: &Segment,
        stored: &Codeword,
        manner: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let (geometry, spare) = (segment.info.geometry, stored.spare_checks().unwrap_or(0));
        let trial = |wrong: NodeSet| {
            let rest = stored.without(stored.positions() - stored.without(wrong).basis());
            let Some(whole) = rest.with_decoded(geometry.all()) else { return Ok(None) };
            Ok(self.is_authentic(segment, &whole, manner)?.then_some(whole))
        };
        if let Some(wrong) = stored.locate_wrong()
            && let Some(whole) = trial(wrong)?
        {
            return Ok(Some(whole));
        }
        let suspects = stored.positions() - self.authentic_data(segment, stored, manner)?;
        let sets = subsets(suspects, 0..=spare).unique_by(|wrong| stored.without(*wrong).basis());
        sets.take(MOST_TRIALS).find_map(|wrong| trial(wrong).transpose()).transpose()
    }

    /// Works out the right shards from `shards`, and notes which are wrong, or that there is no telling.
    pub(super) fn diagnose(
        &self,
        segment: &Segment,
        shards: &[Shard],
        manner: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let (read, known) =
            (codeword_of(segment, shards), segment.inconsistency().unwrap_or_default());
        let stored = read.without(known.wrong);
        if stored.spare_checks().is_none() {
            return Ok(None);
        }
        let (header, all) = (&shards[0].header, segment.info.geometry.all());
        let right = match self.members.encryption().key() {
            Some(_) => self.search_by_tags(segment, &stored, manner)?,
            None => {
                elect(&stored, all - stored.positions() - known.wrong, header).filter(|right| {
                    // Those that are left may agree only because the one that knew better is gone.
                    let are_all_here =
                        |it: &SegmentDispute| (it.among - read.positions()).is_empty();
                    known.dispute.as_ref().is_none_or(are_all_here)
                        || !stored.differences(right).is_empty()
                })
            }
        };
        match &right {
            Some(right) => {
                let misrecorded = unrecorded(right, all, header);
                self.note_wrong(segment, read.positions(), read.differences(right), misrecorded);
            }
            None => {
                let (among, sub_chunks) = (read.positions(), stored.suspect_sub_chunks());
                self.note_dispute(segment, SegmentDispute { among, sub_chunks });
            }
        }
        Ok(right)
    }

    /// Ends any dispute. Of the positions that were `compared`, only these are wrong.
    fn note_wrong(
        &self,
        segment: &Segment,
        compared: NodeSet,
        differing: NodeSet,
        misrecorded: NodeSet,
    ) {
        let (pack, mut news) = (&segment.pack, NodeSet::EMPTY);
        self.update_inconsistencies(pack, |all| {
            let known = all.entry(segment.index).or_default();
            let wrong = (known.wrong - compared) | differing | misrecorded;
            news = wrong - known.wrong;
            *known = Inconsistency { wrong, misrecorded, ..Inconsistency::default() };
        });
        let file = pack_path(pack.info().name);
        for (position, node) in pack.stripe().iter().filter(|(at, _)| news.contains(*at)) {
            if misrecorded.contains(position) {
                log::error!(
                    "node {node}: {file} is damaged: {MISRECORDED}. That is no fault of the disk; \
                     test the memory of the machine that wrote it"
                );
            } else {
                self.members.node(node).read_failed(&io::Error::from(ErrorKind::InvalidData));
                log::warn!("node {node}: {file} is damaged: {ALTERED}");
            }
        }
        if !news.is_empty() {
            self.discredit(pack);
        }
    }

    pub(super) fn note_dispute(&self, segment: &Segment, mut dispute: SegmentDispute) {
        let mut is_news = false;
        self.update_inconsistencies(&segment.pack, |all| {
            let known = &mut all.entry(segment.index).or_default().dispute;
            is_news = known.is_none();
            if let Some(known) = known {
                dispute.among |= known.among;
                dispute.sub_chunks = hull(dispute.sub_chunks.clone(), &known.sub_chunks);
            }
            *known = Some(dispute);
        });
        if is_news {
            log::error!(
                "pack {:x} has wrong bytes under right checksums, and too few sound shards to put \
                 them right; it is kept as it is",
                segment.pack.id().0
            );
            self.discredit(&segment.pack);
        }
    }

    /// Drops what has been read of a pack so far, and calls for a repair.
    fn discredit(&self, pack: &Pack) {
        self.cache.lock().forget(|id| id == pack.id());
        if pack.is_unencrypted_data() {
            self.discredited.lock().insert(pack.id());
        }
        self.members.repair_signal().raise();
    }

    /// The packs of which readers may have been given wrong bytes, since this was last called.
    pub fn take_invalidated(&self) -> BTreeSet<PackId> {
        std::mem::take(&mut self.discredited.lock())
    }

    /// Reads whole shards, all at once, and leaves out those that cannot be had.
    pub(super) fn load_all(
        &self,
        segment: &Segment,
        positions: NodeSet,
        manner: &ReadOptions,
        may_give_up: bool,
    ) -> Result<Vec<Shard>> {
        let start = |position| {
            let source = self.shard_source(segment, position);
            (source, self.load_shard_file(source.id, manner.priority, &manner.meter))
        };
        let mut shards = Vec::new();
        for (source, task) in Vec::from_iter(positions.iter().map(start)) {
            let go_on = || !may_give_up || self.is_worth_waiting(&segment.pack, source.id.node);
            let Some(read) = task.wait_while(go_on) else { continue };
            let note = |error| self.note_read_failure(&segment.pack, &source, &error);
            shards.extend(sift(read).map_err(Error::Short)?.map_err(note).ok());
        }
        Ok(shards)
    }

    /// Reads and compares all of a segment's shards. Returns the right ones at `wanted`, as far as they
    /// can be told and the record vouches for them. The caller has a lease for that.
    pub fn examine(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        manner: &ReadOptions,
    ) -> Result<Vec<Shard>> {
        let shards =
            self.load_all(segment, self.present_positions(&segment.pack), manner, false)?;
        let Some(right) = self.diagnose(segment, &shards, manner)? else { return Ok(Vec::new()) };
        // The record does not vouch for the tags in a header, so the headers vote.
        let votes = |shard: &&Shard| {
            shards.iter().filter(|it| it.header.parity_tags == shard.header.parity_tags).count()
        };
        let sibling = &shards.iter().max_by_key(votes).expect("k shards were read").header;
        let shard = |position: NodeIndex| {
            let bytes = right.get(position)?.clone();
            Some(Shard {
                header: sibling.for_sibling(self.shard_source(segment, position).id, &bytes)?,
                bytes,
            })
        };
        Ok(wanted.iter().filter_map(shard).collect())
    }

    /// For a reader who has met a header that betrays a wrong shard. Other readers wait for the result.
    pub(super) fn examine_once(&self, segment: &Segment, manner: &ReadOptions) -> Result<()> {
        let _lease = (!manner.has_lease).then(|| self.lease_for(segment)).transpose()?;
        let _alone = self.examining.lock();
        if segment.is_unexamined() {
            self.examine(segment, NodeSet::EMPTY, &ReadOptions::with_lease())?;
        }
        Ok(())
    }

    /// For a reader who has got authentic bytes from these segments only without the `suspects`. Not all
    /// of those need be wrong, nor their disks at fault, so they are blamed only if no more can be told.
    pub(super) fn examine_suspects(&self, segments: &[Segment], suspects: NodeSet) -> Result<()> {
        // No later segment of a pack is longer.
        let _lease = self.lease_for(&segments[0])?;
        let _alone = self.examining.lock();
        for segment in segments {
            if !segment.is_disputed() && !(suspects - segment.wrong_positions()).is_empty() {
                self.examine(segment, NodeSet::EMPTY, &ReadOptions::with_lease())?;
            }
        }
        if segments.iter().all(|segment| segment.wrong_positions().is_empty()) {
            let (first, error) = (&segments[0], io::Error::new(ErrorKind::InvalidData, ALTERED));
            for suspect in suspects.iter() {
                self.note_read_failure(&first.pack, &self.shard_source(first, suspect), &error);
            }
        }
        Ok(())
    }

    /// Examines again each disputed segment for which another shard has come within reach.
    pub fn reopen_disputes(&self, pack: &Arc<Pack>) -> Result<()> {
        for segment in pack.segments() {
            let dispute = segment.inconsistency().and_then(|it| it.dispute);
            if dispute.is_some_and(|it| !(self.intact_positions(pack) - it.among).is_empty()) {
                let _lease = self.lease_for(&segment)?;
                self.examine(&segment, NodeSet::EMPTY, &ReadOptions::with_lease())?;
            }
        }
        Ok(())
    }

    /// The bytes of a metadata pack, compared with one spare shard, since the next checkpoint would make
    /// any error in them final. None if they have to be read without that: they have a voucher, too few
    /// shards are whole, or the shards are in dispute and the caller will not write or accepts the loss.
    pub fn read_metadata_cross_checked(&self, pack: &Arc<Pack>) -> Result<Option<Vec<Bytes>>> {
        if self.members.encryption().key().is_some() || pack.info().segments() > 1 {
            return Ok(None);
        }
        let (segment, manner) = (pack.segment(0), ReadOptions::no_read_ahead());
        let first = self.quick_helpers(pack).iter().take(pack.geometry().data() + 1).collect();
        let mut shards = self.load_all(&segment, first, &manner, true)?;
        let is_confirmed = |shards: &[Shard]| {
            Some(codeword_of(&segment, shards))
                .filter(|it| it.spare_checks() > Some(0) && it.is_consistent())
        };
        let mut right = is_confirmed(&shards);
        if right.is_none() {
            shards.extend(self.load_all(
                &segment,
                self.quick_helpers(pack) - first,
                &manner,
                true,
            )?);
            right = self.diagnose(&segment, &shards, &manner)?;
        }
        if segment.is_disputed() && self.members.settings().access == Access::Write {
            return Err(unreadable(pack));
        }
        let Some(data) = right.and_then(|it| it.with_decoded(segment.used_positions())) else {
            return Ok(None);
        };
        let content = |position: NodeIndex| {
            let left = segment.info.len as usize - position.get() * segment.shard_bytes();
            Some(data.get(position)?.slice(0, left.min(segment.shard_bytes())))
        };
        Ok(segment.used_positions().iter().map(content).collect())
    }
}
