//! Builds the best tree that can be had from stored changes of which some are bad.
//!
//! It runs only after a [plain replay](super::replay) has failed, so a sound volume never meets its
//! guesses. [`framing`] finds the records, this module makes do with those that the tree refuses,
//! and [`structure`] then gives every inode a name again. All that it changes is reported.

mod framing;
mod structure;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::change::{Ended, InodeRecord, is_nameable};
use super::inode::DirectoryBody;
use super::timeline::Version;
use super::{Body, Change, Extent, FileKind, Inode, InodeContent, InodeId, Paths, Stat, Tree};
use super::{check_name, is_snapshot_name};
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};
use crate::text;
use framing::{Part, State};

/// What a bad record has cost.
#[derive(Clone, Debug)]
pub(crate) struct MetadataLoss {
    /// Where the file is now, or was, if the record is known to be a file's.
    pub path: Option<PathBuf>,
    pub problem: String,
}

/// What has become of one inode. The gravest comes last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    Corrected,
    Change,
    Attributes,
    Content,
    Name,
    Everything,
}

impl Harm {
    fn describe(self) -> &'static str {
        match self {
            Self::Corrected => "one of its records had a flipped bit, which has been corrected",
            Self::Change => "one of its records is invalid, so a change to it may be lost",
            Self::Attributes => "its record is invalid, so its owner, mode and times may be lost",
            Self::Content => "the record of some of its bytes is invalid, so those may be lost",
            Self::Name => "the record of its name is lost, so it has been put here",
            Self::Everything => "its record is lost, and nothing else is left of it",
        }
    }
}

#[derive(Default)]
pub(crate) struct MetadataSalvage {
    harmed: BTreeMap<InodeId, Harm>,
    /// Those that belong to no inode that is known.
    losses: Vec<MetadataLoss>,
    /// Records that the tree has refused.
    refused: usize,
    /// The version in which the first bad record was met. What came before it is trusted.
    damaged_since: Option<Version>,
    /// Inodes that users have deleted while they were open. They are no orphans.
    released: BTreeSet<InodeId>,
    /// Inodes that have been made up, and those among them that are not known to be files or directories.
    stand_ins: BTreeSet<InodeId>,
    undecided: BTreeSet<InodeId>,
    /// What is left of names that were invalid.
    hints: BTreeMap<InodeId, Box<[u8]>>,
    /// Of the last live inode, and of the last live extent's, in a checkpoint. Both come in order.
    last_inode: Option<InodeId>,
    last_file: Option<InodeId>,
}

impl MetadataSalvage {
    /// Whether these are whole changes, each valid in itself.
    pub fn is_well_formed(changes: &[u8]) -> bool {
        framing::is_well_formed(changes)
    }

    /// Notes a fault that may have cost changes.
    pub fn note(&mut self, tree: &Tree, problem: String) {
        self.damaged_since.get_or_insert(tree.timeline.now());
        self.losses.push(MetadataLoss { path: None, problem });
    }

    fn harm(&mut self, id: InodeId, harm: Harm) {
        let known = self.harmed.entry(id).or_insert(harm);
        *known = harm.max(*known);
    }

    /// Applies what can be made of a run of encoded changes.
    pub fn replay(&mut self, tree: &mut Tree, changes: &[u8]) {
        let mut bytes = changes.to_vec();
        for Part { range, state } in framing::split(&mut bytes, tree.next_id) {
            let change = codec::decode::<Change>(&mut &bytes[range.clone()]).ok();
            let Some(change) = change.filter(|_| state != State::Unreadable) else {
                let len = text::count(range.len(), "byte");
                self.note(tree, format!("{len} of the metadata cannot be read as records"));
                continue;
            };
            if state != State::Sound {
                self.note_unsound(tree, &change, state == State::Corrected);
            }
            match (state, change) {
                // A guess deletes nothing.
                (State::Corrected | State::Guessed, Change::DeleteSnapshot { .. }) => {}
                (State::Guessed, Change::Punch { .. } | Change::Unlink { .. }) => {}
                _ => self.take(tree, change),
            }
        }
    }

    fn note_unsound(&mut self, tree: &Tree, change: &Change, is_corrected: bool) {
        self.damaged_since.get_or_insert(tree.timeline.now());
        let harm = if is_corrected { Harm::Corrected } else { Harm::Change };
        match change.subject() {
            Some(id) => self.harm(id, harm),
            None if is_corrected => {
                self.note(tree, "a record had a flipped bit, which has been corrected".into())
            }
            None => self.note(tree, "a record is invalid".into()),
        }
    }

    fn take(&mut self, tree: &mut Tree, change: Change) {
        if tree.replay_one(change).is_none() {
            self.damaged_since.get_or_insert(tree.timeline.now());
            self.refused += 1;
            self.make_do(tree, change);
        }
        match change {
            Change::Touch { id, modified: false, .. }
                if self.damaged_since.is_none()
                    && tree.inodes.get(id).is_some_and(|inode| inode.links == 0) =>
            {
                self.released.insert(id);
            }
            Change::Delete { id } | Change::Link { id, .. } => _ = self.released.remove(&id),
            Change::Map { id, .. } | Change::SetStat { id, .. } => _ = self.undecided.remove(&id),
            Change::Inode(InodeRecord { id, ended: None, .. }) => self.last_inode = Some(id),
            Change::Extent { id, until: None, .. } => self.last_file = Some(id),
            _ => {}
        }
    }

    /// Does the nearest thing to a change that the tree has refused.
    fn make_do(&mut self, tree: &mut Tree, change: Change) -> Option<()> {
        let now = tree.timeline.now();
        // None for the end if the record is live.
        let life = |since: Version, until: Option<Version>| match until.map(|it| it.min(now)) {
            Some(until) => Some((since.min(until.checked_sub(1)?), Some(until))),
            None => Some((since.min(now), None)),
        };
        match change {
            Change::Create { id, .. } => {
                let is_in_the_way = |it: &Inode| it.links == 0 && !tree.has_entries(id);
                if self.stand_ins.contains(&id) || tree.inodes.get(id).is_some_and(is_in_the_way) {
                    self.evict(tree, id);
                }
                tree.replay_one(change).or_else(|| self.stand_in(tree, id, None, now))
            }
            Change::Link { parent, name, id } => {
                self.prepare_link(tree, (parent, name), id, now);
                tree.replay_one(change)
            }
            Change::SetStat { id, stat } => {
                self.stand_in(tree, id, stat.kind(), now);
                tree.replay_one(change).or_else(|| self.fail(id, Harm::Change))
            }
            Change::Map { id, offset, extent } => {
                self.stand_in(tree, id, Some(FileKind::File), now);
                let extent = self.possible(id, extent);
                tree.replay_one(Change::Map { id, offset, extent })
                    .or_else(|| self.fail(id, Harm::Content))
            }
            Change::Snapshot { slot, name, time, series } => {
                let is_free = |name: &str| tree.timeline.named(name.as_bytes()).is_none();
                let spares = (1..).map(|number| format!("recovered-{number}"));
                let mut names = [name.to_owned()].into_iter().chain(spares);
                let name = &names.find(|name| is_snapshot_name(name) && is_free(name))?;
                self.note(
                    tree,
                    format!("the record of the snapshot that is now {name} is invalid"),
                );
                let with = |slot| Change::Snapshot { slot, name, time, series };
                tree.replay_one(with(slot))
                    .or_else(|| tree.replay_one(with(tree.timeline.free_slot()?)))
            }
            Change::Inode(record) => {
                let (since, until) = life(record.since, record.ended.map(|it| it.until))?;
                let ended = record.ended.zip(until).map(|(it, until)| Ended { until, ..it });
                self.load_inode(tree, InodeRecord { since, ended, ..record })
            }
            Change::Extent { since, until, id, offset, extent } => {
                let ((since, until), extent) = (life(since, until)?, self.possible(id, extent));
                if until.is_none() {
                    self.stand_in(tree, id, Some(FileKind::File), since);
                    self.make_room(tree, id, offset..offset.checked_add(extent.len.into())?);
                }
                tree.replay_one(Change::Extent { since, until, id, offset, extent })
                    .or_else(|| self.fail(id, Harm::Content))
            }
            Change::Name { since, until, parent, name, id } => {
                let (since, until) = life(since, until)?;
                match until {
                    None => self.prepare_link(tree, (parent, name), id, since),
                    Some(_) => _ = self.hints.insert(id, name.into()),
                }
                tree.replay_one(Change::Name { since, until, parent, name, id })
            }
            // What is left without its name shows at the end, and so do bytes that have not moved.
            Change::Delete { .. } | Change::Unlink { .. } | Change::Move { .. } => None,
            _ => self.fail(change.subject()?, Harm::Change),
        }
    }

    fn fail(&mut self, id: InodeId, harm: Harm) -> Option<()> {
        self.harm(id, harm);
        None
    }

    /// The extent, or one that cannot be read in its place: a hole would read as zeros.
    fn possible(&mut self, id: InodeId, extent: Extent) -> Extent {
        if extent.is_possible() {
            return extent;
        }
        self.harm(id, Harm::Content);
        Extent { at: PackAddress { pack: PackId::LOST, offset: 0 }, ..extent }
    }

    /// Grows a file for an extent of a checkpoint, unless that looks like another file's.
    fn make_room(&mut self, tree: &mut Tree, id: InodeId, range: std::ops::Range<u64>) {
        let is_hole = tree.file(id).is_ok_and(|it| it.from(range.start).next().is_none());
        if is_hole && Some(id) >= self.last_file && range.end <= super::MAX_FILE_BYTES {
            if tree.inodes.get(id).is_some_and(|inode| inode.stat.size < range.end) {
                self.harm(id, Harm::Change);
            }
            tree.update(id, false, |inode| inode.stat.size = inode.stat.size.max(range.end));
        }
    }

    fn prepare_link(
        &mut self,
        tree: &mut Tree,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        since: Version,
    ) {
        self.hints.insert(id, name.into());
        self.stand_in(tree, id, None, since);
        if check_name(name).is_ok() {
            self.stand_in(tree, parent, Some(FileKind::Directory), since);
        }
    }

    fn load_inode(&mut self, tree: &mut Tree, record: InodeRecord) -> Option<()> {
        let id = record.id;
        // The record of the highest number may be the bad one.
        tree.replay_one(Change::NextId { id: InodeId(id.0.checked_add(1)?) })?;
        if record.ended.is_none() && tree.inodes.get(id).is_some() {
            // Two records have this number. The one that is in its place in the order is right.
            self.harm(id, Harm::Change);
            let follows_gap = id > InodeId::ROOT && tree.inodes.get(InodeId(id.0 - 1)).is_none();
            if Some(id) > self.last_inode || Some(id) == self.last_inode && follows_gap {
                self.evict(tree, id);
            }
        }
        tree.replay_one(Change::Inode(record)).or_else(|| {
            self.harm(id, Harm::Attributes);
            tree.replay_one(Change::Inode(InodeRecord { xattrs: &[], ..record }))
        })
    }

    /// Makes up a live inode whose record is lost, or settles what kind one is that has been made up.
    fn stand_in(
        &mut self,
        tree: &mut Tree,
        id: InodeId,
        kind: Option<FileKind>,
        since: Version,
    ) -> Option<()> {
        // Numbers are given out in turn, so a higher one is itself the fault.
        if tree.inodes.get(id).is_none() && is_nameable(id) && id <= tree.next_id {
            tree.insert_inode(id, made_up(tree, FileKind::File, since));
            self.harm(id, Harm::Attributes);
            self.stand_ins.insert(id);
            self.undecided.insert(id);
        }
        if matches!(kind?, FileKind::File | FileKind::Directory) && self.undecided.remove(&id) {
            let Inode { stat, body, .. } = made_up(tree, kind?, since);
            tree.update(id, true, |inode| (inode.stat, inode.body) = (stat, body));
        }
        Some(())
    }

    /// Removes a live inode that stands in the way of the true one with its number.
    fn evict(&mut self, tree: &mut Tree, id: InodeId) {
        if id == InodeId::ROOT {
            return;
        }
        let all = tree.names.from((InodeId(0), 0, ()));
        let own = all.filter(|((parent, ..), entry)| *parent == id || entry.id == id);
        for (parent, name) in Vec::from_iter(own.map(|(place, it)| (place.0, it.name.clone()))) {
            tree.unlink(parent, &name, true);
        }
        tree.delete(id);
        self.harmed.remove(&id);
        self.stand_ins.remove(&id);
        self.undecided.remove(&id);
    }

    /// After the last change, in place of [`Tree::end_replay`]. It tells the tree all that has been lost.
    pub fn finish(mut self, tree: &mut Tree) {
        if !std::mem::take(&mut tree.displaced).is_empty() {
            self.damaged_since.get_or_insert(tree.timeline.now());
        }
        tree.begin_purge().into_iter().for_each(|purge| tree.finish(purge));
        // They lose their names below, so their paths are found first.
        let mut losses = self.locate(tree, self.undecided.iter().map(|id| (*id, Harm::Everything)));
        self.mend_structure(tree);
        tree.end_replay();
        losses.extend(self.locate(tree, self.harmed.iter().map(|(id, harm)| (*id, *harm))));
        if self.refused > 0 {
            let problem = format!("the tree cannot take {}", text::count(self.refused, "record"));
            losses.push(MetadataLoss { path: None, problem });
        }
        losses.append(&mut self.losses);
        tree.losses = losses;
    }

    /// Leaves out the inodes that have no path: they have been deleted since, or never were.
    fn locate(
        &self,
        tree: &Tree,
        harmed: impl Iterator<Item = (InodeId, Harm)> + Clone,
    ) -> Vec<MetadataLoss> {
        let mut paths = Paths::of_inodes(harmed.clone().map(|(id, _)| id));
        while paths.step(tree) {}
        let loss = |(id, harm): (InodeId, Harm)| {
            let top = (id == InodeId::ROOT).then(|| "/".into());
            let path = top.or_else(|| paths.newest(id, tree.timeline.snapshots()))?;
            Some(MetadataLoss { path: Some(path), problem: harm.describe().into() })
        };
        harmed.filter_map(loss).collect()
    }
}

/// An empty file or directory that only the volume's owner can use.
fn made_up(tree: &Tree, kind: FileKind, since: Version) -> Inode {
    let top = tree.inodes.get(InodeId::ROOT).expect("the top directory is always there").stat;
    let mode =
        if kind == FileKind::Directory { libc::S_IFDIR | 0o700 } else { libc::S_IFREG | 0o600 };
    let stat = Stat::new(mode, top.uid, top.gid, top.changed);
    Inode::of(stat, InodeContent::Nothing, since).expect("files and directories need no content")
}

impl Tree {
    /// Makes the bytes of a pack from `start` on unreadable for good, for all that use them. Their
    /// pack's number can then be forgotten, or given out again.
    pub fn give_up(&mut self, start: PackAddress, len: u32) {
        let whole = Extent::whole_pack(start.pack);
        let len = len.min(whole.len.saturating_sub(start.offset));
        let used = (len > 0).then(|| self.usage.within(Extent { at: start, len }));
        for from in Vec::from_iter(used.into_iter().flatten()) {
            self.replay_one(Change::Move {
                from,
                to: PackAddress { pack: PackId::LOST, ..from.at },
            });
        }
        self.settle_all();
    }

    /// Counts each live directory's subdirectories again, and finds its parent.
    fn recount_directories(&mut self) {
        let is_directory = |id| self.directory(id).is_ok();
        let fresh = DirectoryBody { parent: InodeId::ROOT, subdirectories: 0 };
        let ids = self.inodes.from(InodeId(0)).map(|(id, _)| id).filter(|id| is_directory(*id));
        let mut all = BTreeMap::from_iter(ids.map(|id| (id, fresh)));
        for ((parent, ..), entry) in self.names.from((InodeId(0), 0, ())) {
            if let Some(directory) = all.get_mut(&entry.id) {
                directory.parent = parent;
                all.entry(parent).and_modify(|above| above.subdirectories += 1);
            }
        }
        for (id, directory) in all {
            self.update(id, false, |inode| inode.body = Body::Directory(directory));
        }
    }
}
