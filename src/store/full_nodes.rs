//! Frees space for a writer's first rotation, on nodes that have none left, not even the reserve.
//!
//! epsfs 0.2 could fill the disks with its own metadata. The files of its failed writes are
//! garbage, but garbage may be deleted only after the first rotation, which needs their space. So
//! this deletes beforehand the few kinds of file that no superblock on any node can need.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::format::codec::FORMAT_VERSION;
use crate::format::nodes::Nodes;
use crate::format::pack::PackName;
use crate::format::superblock::{Rank, Superblock};
use crate::journal::Journal;
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::FoundNode;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::workers::{IoPriority, JobContext};
use crate::pack::PackStore;

/// Frees what it can. Returns the nodes that have space for a new superblock, but not for a label
/// beside it. They get their labels once the old journal has gone.
pub(super) fn free_space_for_opening(
    cluster: &Cluster,
    packs: &PackStore,
    journal: &Journal,
    found: &[FoundNode],
) -> Nodes {
    let (members, page) = (cluster.members(), PAGE_BYTES as u64);
    let readable = members.readable();
    // The newest superblock may have reached only the nodes on which its journal had left space.
    let journals =
        found.iter().filter_map(|it| it.superblock.as_ref()?.superblock.contents.journal);
    let journals = BTreeMap::from_iter(journals.map(|name| (name.rank, name)));
    journals.into_values().for_each(|name| journal.mirrors().trim(name));
    // An absent node may have a superblock that names more, and a bucket may yet receive one.
    if readable == members.all() && members.buckets().is_empty() {
        remove_failed_writes(cluster, found, needed_runs(journal, found));
    }
    packs.space().measure(readable);

    let free_bytes = |id| members.node(id).condition().space.free_bytes;
    let tight = (members.online() - members.buckets()).filter(|id| free_bytes(id) < 2 * page);
    // A superblock has a copy of the label, so the label can give up its page. That is done only in
    // an old format, whose release filled the node itself. Another program would take the page.
    let is_old =
        |it: &&FoundNode| it.superblock.as_ref().is_some_and(|it| it.version < FORMAT_VERSION);
    let old = Nodes::from_iter(found.iter().filter(is_old).map(|it| it.node));
    let full = (tight & old).filter(|id| free_bytes(id) < page);
    cluster.io().run_each(full, |_| |backend: &dyn NodeBackend| backend.remove_label());
    tight
}

/// The run packs that any superblock needs, if that is known. Only its checkpoint says which, and
/// only one checkpoint has been read, so all must begin their logs with the same pack.
fn needed_runs(journal: &Journal, found: &[FoundNode]) -> Option<Arc<BTreeSet<PackName>>> {
    let superblocks = found.iter().filter_map(|it| it.superblock.as_ref());
    let firsts =
        superblocks.map(|it| it.superblock.contents.metadata.first().map(|it| it.info.name));
    let is_known = BTreeSet::from_iter(firsts).len() == 1 && !journal.health().has_bad_records();
    is_known.then(|| Arc::new(journal.runs().needed_packs().0))
}

/// Deletes what no node's superblock names, if every node has a superblock.
fn remove_failed_writes(
    cluster: &Cluster,
    found: &[FoundNode],
    needed_runs: Option<Arc<BTreeSet<PackName>>>,
) {
    let members = cluster.members();
    let superblock_of =
        |id| Some(found.iter().find(|it| it.node == id)?.superblock.as_ref()?.superblock.clone());
    let superblocks: Option<Arc<[Superblock]>> = members.all().iter().map(superblock_of).collect();
    let Some(superblocks) = superblocks else { return };
    let start = |id| {
        let (superblocks, needed_runs) = (superblocks.clone(), needed_runs.clone());
        members.node(id).run_in(IoPriority::Immediate, move |backend, context| {
            remove_orphans(backend, context, &superblocks, needed_runs.as_deref())
        })
    };
    // What stays is found by the inventory scan that follows the rotation.
    Vec::from_iter(members.all().iter().map(start)).into_iter().for_each(|job| _ = job.wait());
}

/// Deletes one node's log packs and journals that none of `superblocks` names, and the run
/// packs that are known not to be needed, as a checkpoint leaves them when it is cut short.
fn remove_orphans(
    backend: &dyn NodeBackend,
    context: &JobContext,
    superblocks: &[Superblock],
    needed_runs: Option<&BTreeSet<PackName>>,
) -> io::Result<()> {
    // The files of any other epoch may be all that a copy of the volume has left.
    let is_ours = |epoch: u64| {
        let retains = |it: &Superblock| {
            it.cluster.has_skipped(epoch) || it.contents.spared_epochs.contains(&epoch)
        };
        superblocks.iter().any(|it| it.cluster.has_claimed(epoch))
            && !superblocks.iter().any(retains)
    };
    let contents = || superblocks.iter().map(|superblock| &superblock.contents);
    let named = BTreeSet::from_iter(contents().flat_map(|it| &it.metadata).map(|it| it.info.name));
    let mut packs = Vec::new();
    backend.list_packs(context, &mut |name| {
        let is_unneeded = name.pack.is_log() && !named.contains(&name)
            || name.pack.is_run() && needed_runs.is_some_and(|it| !it.contains(&name));
        if is_unneeded && is_ours(name.epoch) {
            packs.push(name);
        }
    })?;
    let is_named = |rank: Rank| contents().any(|it| it.journal.is_some_and(|it| it.rank == rank));
    let mut journals = backend.list_journals()?;
    journals.retain(|rank| is_ours(rank.epoch) && !is_named(*rank));
    backend.remove_packs(&packs, context).and(backend.remove_journals(&journals))
}
