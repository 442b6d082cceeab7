//! Lists the pack files on the nodes, and compares them with the table. It has no locks of its own.
//!
//! A listing may take minutes, while packs are sealed, rebuilt and deleted. So a scan compares each
//! listing with the states that the packs had before it began, and leaves alone what has changed
//! since. Those states share their memory with the table, and a listing adds a bit for each pack.

use std::collections::BinaryHeap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use super::delete_queue::DeleteQueue;
use super::deleter::PackDeleter;
use super::listing_status::Inventory;
use super::orphans::OrphanList;
use crate::cluster::Cluster;
use crate::code::NodeIndex;
use crate::config::pack::MAX_LISTED_ORPHANS;
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackName;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::pack::table::{Pack, PackHealth, PackState, PackTable, ShardSource, TableSnapshot};
use crate::pack::transfer::has_answered;

/// A pack, and a node that has a file of it but no position in it.
pub(crate) type MisplacedFile = (PackName, NodeId);

/// One node's files, compared with a snapshot of the table.
struct NodeListing {
    /// A bit for each pack of the snapshot, which is set if the node has its file.
    known: Vec<u64>,
    /// The other files that are wanted, or the first of them by name if there are too many.
    unknown: BinaryHeap<PackName>,
    /// How many of those have been left out.
    omitted: u64,
}

impl NodeListing {
    fn has(&self, number: usize) -> bool {
        self.known[number / 64] & (1 << (number % 64)) != 0
    }

    /// The files of the snapshot's packs that `node` has although it had no position in them.
    fn misplaced(&self, packs: &TableSnapshot, node: NodeId) -> impl Iterator<Item = PackName> {
        let listed = packs.iter().enumerate().filter(|(number, _)| self.has(*number));
        listed
            .filter(move |(_, (_, entry))| entry.state.stripe.position(node).is_none())
            .map(|(_, (id, entry))| entry.name(id))
    }
}

/// The result of an inventory scan.
#[derive(Default)]
pub(crate) struct ScanResult {
    /// The nodes that have been listed.
    pub answered: Nodes,
    /// The nodes that were still being listed when the caller stopped waiting.
    pub unfinished: Nodes,
    /// The misplaced files that were kept because their data packs are degraded. Each may be a
    /// missing file.
    pub misplaced: Vec<MisplacedFile>,
    /// How many orphans were left to a later scan, because there were too many.
    pub omitted_orphans: u64,
}

/// Lists the nodes.
pub(crate) struct PackLister {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    inventory: Arc<Inventory>,
    delete_queue: Arc<DeleteQueue>,
    deleter: Arc<PackDeleter>,
}

impl PackLister {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        table: &Arc<PackTable>,
        health: &Arc<PackHealth>,
        inventory: &Arc<Inventory>,
        delete_queue: &Arc<DeleteQueue>,
        deleter: &Arc<PackDeleter>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            table: table.clone(),
            health: health.clone(),
            inventory: inventory.clone(),
            delete_queue: delete_queue.clone(),
            deleter: deleter.clone(),
        })
    }

    /// Lists `nodes`, and updates the table with the files that they have and lack. It stops
    /// waiting once `keep_waiting` returns false.
    ///
    /// `durable_sequence` is the last durable journal operation, or `None` if this process may not
    /// delete. If it may, the scan also queues the orphans that pass both `is_unneeded` and
    /// `is_garbage`, and deletes misplaced files. The first test also sifts the listings.
    pub fn scan(
        &self,
        nodes: Nodes,
        durable_sequence: Option<u64>,
        is_unneeded: impl Fn(&PackName) -> bool + Send + Sync + 'static,
        is_garbage: impl Fn(&PackName) -> bool,
        keep_waiting: impl Fn() -> bool,
    ) -> ScanResult {
        let (members, may_delete) = (self.cluster.members(), durable_sequence.is_some());
        self.inventory.note_scan_started(nodes);
        // A file that is sealed, rebuilt or migrated after this point may or may not be in a
        // listing.
        let packs = Arc::new(self.table.snapshot());
        let is_unneeded = Arc::new(is_unneeded);
        let start = |id| {
            let (session, is_unneeded) = (members.node(id).session(), is_unneeded.clone());
            let is_wanted = move |name: &PackName| may_delete && is_unneeded(name);
            (id, session, self.start_listing(id, &packs, is_wanted, MAX_LISTED_ORPHANS))
        };
        let (mut result, mut with_misplaced) = (ScanResult::default(), Vec::new());
        for (node, session, job) in nodes.iter().map(start).collect::<Vec<_>>() {
            let listing = if keep_waiting() {
                job.wait_while(&keep_waiting)
            } else {
                job.poll(Duration::ZERO)
            };
            match listing {
                None => result.unfinished.insert(node),
                // The listing may be of a location that is no longer the node's.
                Some(_) if members.node(node).has_detached_since(session) => {}
                Some(Err(error)) => self.cluster.health().listing_failed(node, &error),
                Some(Ok(mut listing)) => {
                    let mut has_misplaced = false;
                    for (number, (id, entry)) in packs.iter().enumerate() {
                        let (before, is_listed) = (&entry.state, listing.has(number));
                        match before.stripe.position(node) {
                            Some(at) => self.reconcile(entry.name(id), before, at, is_listed),
                            None => has_misplaced |= is_listed,
                        }
                    }
                    let unknown = std::mem::take(&mut listing.unknown);
                    for name in unknown.into_iter().filter(|it| is_unneeded(it) && is_garbage(it)) {
                        self.delete_queue.push(name, Nodes::single(node), 0);
                    }
                    result.omitted_orphans += listing.omitted;
                    if listing.omitted > 0 {
                        self.inventory.note_leftovers(Nodes::single(node));
                    }
                    with_misplaced.extend(has_misplaced.then_some((node, listing)));
                    self.inventory.note_listed(node, session);
                    result.answered.insert(node);
                }
            }
        }
        self.inventory.request_rescan(result.unfinished);
        self.inventory.note_leftovers(if may_delete { nodes - result.answered } else { nodes });
        if let Some(durable_sequence) = durable_sequence {
            let misplaced = with_misplaced.iter().flat_map(|(node, listing)| {
                listing.misplaced(&packs, *node).map(|name| (name, *node))
            });
            result.misplaced = self.delete_or_keep(misplaced, durable_sequence, keep_waiting);
        }
        result
    }

    /// The pack whose files have this name, if it is still in the table.
    pub fn pack_named(&self, name: PackName) -> Option<Arc<Pack>> {
        self.table.get(name.pack).filter(|pack| pack.info().name == name)
    }

    /// Updates a pack whose file at `position` was or was not listed, if its state `before` said
    /// otherwise.
    fn reconcile(&self, name: PackName, before: &PackState, position: NodeIndex, is_listed: bool) {
        if before.present.contains(position) == is_listed {
            return;
        }
        let Some(pack) = &self.pack_named(name) else { return };
        let node = before.stripe.node(position);
        if !is_listed
            && before.intact().contains(position)
            && self.cluster.members().node(node).state().is_readable()
        {
            // An intact file has vanished, which counts against the node as a failed read would.
            let id = self.health.shard_source(&pack.segment(0), position).id;
            if id.node == node {
                let source = ShardSource { id, rewrite_count: before.rewrite_count };
                self.health.note_read_failure(pack, &source, &ErrorKind::NotFound.into());
            }
        } else {
            self.table.update(pack, |now| match (now.stripe.node(position) == node, is_listed) {
                (false, _) => {}
                (true, true) => now.present.insert(position),
                (true, false) => now.present.remove(position),
            });
        }
    }

    /// Deletes the misplaced files whose packs have all their files intact, and returns those of
    /// degraded data packs. If the record of a migration has been lost, a misplaced file is the only
    /// copy of its shards. So a file waits for a later scan while any node of its pack is unlisted.
    fn delete_or_keep(
        &self,
        misplaced: impl Iterator<Item = (PackName, NodeId)>,
        durable_sequence: u64,
        keep_waiting: impl Fn() -> bool,
    ) -> Vec<MisplacedFile> {
        let (unlisted, mut kept) = (self.inventory.unlisted_nodes(), Vec::new());
        for (name, node) in misplaced {
            let Some(pack) = self.pack_named(name) else {
                // The pack has been retired meanwhile, so the file is an orphan now.
                self.inventory.request_rescan(Nodes::single(node));
                continue;
            };
            if !keep_waiting() || !pack.stripe().on(unlisted).is_empty() {
                self.inventory.request_rescan(Nodes::single(node));
            } else if self.health.intact_positions(&pack) == pack.geometry().all() {
                self.deleter.delete_misplaced(&pack, node, durable_sequence);
            } else if !name.pack.is_metadata() {
                kept.push((name, node));
            }
        }
        kept
    }

    /// Goes through the packs, each with the readable nodes that list a file of it. Unlike a scan,
    /// it changes nothing.
    pub fn list_holders(&self) -> impl Iterator<Item = (Arc<Pack>, Nodes)> {
        let packs = Arc::new(self.table.snapshot());
        let start = |node| (node, self.start_listing(node, &packs, |_| false, 0));
        let jobs = Vec::from_iter(self.cluster.members().readable().iter().map(start));
        let listings = Vec::from_iter(
            jobs.into_iter().filter_map(|(node, job)| Some((node, job.wait().ok()?))),
        );
        self.table.iter().filter_map(move |pack| {
            let (number, _) = packs.find(pack.id())?;
            let holders = listings.iter().filter(|(_, listing)| listing.has(number));
            Some((pack, holders.map(|(node, _)| *node).collect()))
        })
    }

    /// Lists the files that a node has, that the table does not assign to it, and that are
    /// `wanted`. Returns `None` if the node does not answer, and `Error::Interrupted` once
    /// `keep_waiting` returns false.
    pub fn list_orphans(
        &self,
        id: NodeId,
        wanted: impl Fn(&PackName) -> bool,
        keep_waiting: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        let (node, packs) = (self.cluster.members().node(id), Arc::new(self.table.snapshot()));
        let listing = self.start_listing(id, &packs, |_| true, usize::MAX);
        let listing = listing.wait_while(&keep_waiting).ok_or(Error::Interrupted)?;
        let mut names = match separate_shortage(listing).map_err(Error::Short)? {
            Ok(listing) => {
                Vec::from_iter(listing.misplaced(&packs, id).chain(listing.unknown.iter().copied()))
            }
            Err(error) if !has_answered(node, &error) => return Ok(None),
            Err(error) => {
                let gaps = vec![format!("its packs cannot be listed: {error}")];
                return Ok(Some(OrphanList { gaps, ..OrphanList::default() }));
            }
        };
        // During a transfer, the files that this process writes go to both locations anyway.
        let own_epoch = self.cluster.epochs().own_epoch();
        names.retain(|name| Some(name.epoch) != own_epoch && wanted(name));
        let job = node.run_in(IoPriority::Immediate, move |backend, context| {
            OrphanList::measure(backend, context, &names)
        });
        let orphans = job.wait_while(&keep_waiting).ok_or(Error::Interrupted)?;
        Ok(separate_shortage(orphans).map_err(Error::Short)?.ok())
    }

    /// Starts listing a node. Of the files that are not in `packs`, it keeps up to
    /// `most_unknown` that are wanted.
    fn start_listing(
        &self,
        node: NodeId,
        packs: &Arc<TableSnapshot>,
        is_wanted: impl Fn(&PackName) -> bool + Send + Sync + 'static,
        most_unknown: usize,
    ) -> JobHandle<NodeListing> {
        let packs = packs.clone();
        self.cluster.members().node(node).run_in(IoPriority::Immediate, move |backend, context| {
            let (known, unknown) = (vec![0; packs.len().div_ceil(64)], BinaryHeap::new());
            let mut listing = NodeListing { known, unknown, omitted: 0 };
            backend.list_packs(context, &mut |name| {
                match packs.find(name.pack).filter(|(_, entry)| entry.name(name.pack) == name) {
                    Some((number, _)) => listing.known[number / 64] |= 1 << (number % 64),
                    None => listing.unknown.extend(is_wanted(&name).then_some(name)),
                }
                if listing.unknown.len() > most_unknown {
                    listing.unknown.pop();
                    listing.omitted += 1;
                }
            })?;
            Ok(listing)
        })
    }
}
