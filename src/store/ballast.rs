//! Keeps a way out for nodes whose disks have no room left, not even the reserve.
//!
//! Other programs can fill a disk, and epsfs 0.2 could let its metadata do so. Against the first,
//! each node keeps a ballast. After the second, a writer must find room for its opening rotation
//! among what the failed writes have left: the rotation is what would otherwise let it delete them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Store;
use crate::error::Error;
use crate::format::codec::FORMAT_VERSION;
use crate::format::nodes::Nodes;
use crate::format::superblock::{Rank, Superblock};
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::FoundNode;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::workers::{IoPriority, JobContext};

/// Deletes the metadata packs and the journals that none of `roots` names.
fn remove_unnamed(
    vault: &dyn NodeBackend,
    pulse: &JobContext,
    roots: &[Superblock],
) -> std::io::Result<()> {
    // The files of any other epoch may be all that a copy of the volume has left.
    let is_ours = |epoch: u64| {
        let is_kept = |it: &Superblock| {
            it.cluster.has_skipped(epoch) || it.contents.spared_epochs.contains(&epoch)
        };
        roots.iter().any(|it| it.cluster.has_claimed(epoch)) && !roots.iter().any(is_kept)
    };
    let contents = || roots.iter().map(|root| &root.contents);
    let named = BTreeSet::from_iter(contents().flat_map(|it| &it.metadata).map(|it| it.info.name));
    let mut packs = Vec::new();
    vault.list_packs(pulse, &mut |name| {
        if name.pack.is_metadata() && is_ours(name.epoch) && !named.contains(&name) {
            packs.push(name);
        }
    })?;
    let is_named = |rank: Rank| contents().any(|it| it.journal.is_some_and(|it| it.rank == rank));
    let mut journals = vault.list_journals()?;
    journals.retain(|rank| is_ours(rank.0) && !is_named(*rank));
    vault.remove_packs(&packs, pulse).and(vault.remove_journals(&journals))
}

impl Store {
    /// The error for a change that has no room, which names what is lacking.
    pub fn lack_of_room(&self) -> Error {
        let short = self.placement().out_of_inodes();
        let is_of_inodes = (short & self.members.readable()).len() > self.members.roster().parity();
        if is_of_inodes { Error::NoInodes } else { Error::NoSpace }
    }

    /// Gives each node that has room for it the ballast that it lacks.
    pub fn replenish_ballast(&self) {
        self.resize_bucket_ballast(false);
        let online = self.members.online();
        let needing_headroom =
            online.filter(|id| self.members.node(id).condition().space.needs_headroom);
        let mut sizes = self.placement().ballast_bytes(online, needing_headroom);
        sizes.retain(|id, wanted| {
            let kept = self.members.node(*id).handle().backend().and_then(|it| it.ballast_bytes());
            // A node's size wavers a little, and its disk should be left to sleep.
            kept.is_some_and(|kept| kept < *wanted / 4 * 3)
        });
        let nodes = Nodes::from_iter(sizes.keys().copied());
        let outcomes = self.members.run_each(nodes, |id| {
            let bytes = sizes[&id];
            move |vault: &dyn NodeBackend| vault.allocate_ballast(bytes)
        });
        for (id, error) in outcomes.into_iter().filter_map(|(id, it)| Some((id, it.err()?))) {
            log::debug!("node {id} has no ballast: {error}");
        }
        if !nodes.is_empty() {
            self.segments.measure(online);
        }
    }

    /// Before a writer's first rotation. Returns the nodes that have room for a new root, but not for
    /// a label beside it. They get theirs once the old journal has gone.
    pub(super) fn make_way_for_opening(&self, found: &[FoundNode]) -> Nodes {
        if !self.placement().is_critically_full() {
            return Nodes::EMPTY;
        }
        self.remove_failed_writes(found);
        let (members, page) = (&*self.members, PAGE_BYTES as u64);
        let free_bytes = |id| members.node(id).condition().space.free_bytes;
        let directories = members.online() - members.buckets();
        // A root has a copy of the label. Only an earlier release leaves a node so full by itself: where
        // another program is at work, it would take the label's room.
        let is_old =
            |it: &&FoundNode| it.superblock.as_ref().is_some_and(|it| it.version < FORMAT_VERSION);
        let old = Nodes::from_iter(found.iter().filter(is_old).map(|it| it.node));
        let tight = directories.filter(|id| free_bytes(id) < 2 * page);
        let full = (tight & old).filter(|id| free_bytes(id) < page);
        members.run_each(full, |_| |vault: &dyn NodeBackend| vault.remove_label());
        tight
    }

    /// Nothing that any root could need is lost.
    fn remove_failed_writes(&self, found: &[FoundNode]) {
        let (members, readable) = (&*self.members, self.members.readable());
        // The newest root may have reached only the nodes that its journal had left room on.
        let journals =
            found.iter().filter_map(|it| it.superblock.as_ref()?.superblock.contents.journal);
        let journals = BTreeMap::from_iter(journals.map(|name| (name.rank, name)));
        journals.into_values().for_each(|name| self.journal.trim_journal(name));
        // An absent node may have a root that names more, and a bucket may yet receive one.
        let root_of = |id| {
            Some(found.iter().find(|it| it.node == id)?.superblock.as_ref()?.superblock.clone())
        };
        let roots: Option<Arc<[Superblock]>> = members.all().iter().map(root_of).collect();
        if let Some(roots) =
            roots.filter(|_| readable == members.all() && members.buckets().is_empty())
        {
            let start = |id| {
                let roots = roots.clone();
                members.node(id).run_in(IoPriority::Immediate, move |it, pulse| {
                    remove_unnamed(it, pulse, &roots)
                })
            };
            // What stays is found by the audit that follows the rotation.
            Vec::from_iter(readable.iter().map(start)).into_iter().for_each(|task| _ = task.wait());
        }
        self.segments.measure(readable);
    }
}
