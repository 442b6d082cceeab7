//! Compares the files on the nodes with the table.
//!
//! Listing a large node takes minutes, so nothing has to wait for it. Until a node has been listed,
//! it counts as having what it had, and is given no repairs.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use super::PackStore;
use super::ShardSource;
use super::pack::{Pack, PackState};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackName;
use crate::node::io::workers::{IoPriority, JobHandle};

/// A node's file of a pack in which that node has no position.
pub(crate) type MisplacedFile = (Arc<Pack>, NodeId);

#[derive(Default)]
pub(super) struct Listings {
    /// A session of each node's in which its files were listed.
    sessions: BTreeMap<NodeId, u64>,
    /// Garbage may have been left on these, because it could not be deleted then.
    leftovers: Nodes,
    /// Somebody else may have changed these.
    doubted: Nodes,
}

pub(super) struct Listing {
    /// For each of the table's packs, whether it is there.
    has: Vec<bool>,
    pub others: Vec<PackName>,
}

#[derive(Default)]
pub(crate) struct ScanResult {
    pub answered: Nodes,
    /// Those that were still being listed when time ran out.
    pub unfinished: Nodes,
    /// The ones that were kept.
    pub misplaced: Vec<MisplacedFile>,
}

impl PackStore {
    /// The readable nodes whose files have not been listed since they came.
    pub fn unlisted_nodes(&self) -> Nodes {
        let sessions = self.listings.lock().sessions.clone();
        let is_unlisted =
            |id| sessions.get(&id).is_none_or(|it| self.members.node(id).has_detached_since(*it));
        self.members.readable().filter(is_unlisted)
    }

    /// Asks for these to be listed again.
    pub fn request_rescan(&self, nodes: Nodes) {
        self.listings.lock().doubted |= nodes;
    }

    pub fn nodes_to_rescan(&self) -> Nodes {
        self.listings.lock().doubted
    }

    pub fn note_leftovers(&self, nodes: Nodes) {
        self.listings.lock().leftovers |= nodes;
    }

    pub fn nodes_with_leftovers(&self) -> Nodes {
        self.listings.lock().leftovers
    }

    pub(super) fn start_listing(&self, node: NodeId, names: Arc<[PackName]>) -> JobHandle<Listing> {
        self.members.node(node).run_in(IoPriority::Immediate, move |vault, pulse| {
            let mut listing = Listing { has: vec![false; names.len()], others: Vec::new() };
            vault.list_packs(pulse, &mut |name| match names.binary_search(&name) {
                Ok(index) => listing.has[index] = true,
                Err(_) => listing.others.push(name),
            })?;
            Ok(listing)
        })
    }

    /// Each pack, with the nodes that list a file of it. Unlike an audit, it notes nothing.
    pub fn list_holders(&self) -> Vec<(Arc<Pack>, Nodes)> {
        let mut packs = Vec::from_iter(self.all().into_iter().map(|pack| (pack, Nodes::EMPTY)));
        let names: Arc<[PackName]> = packs.iter().map(|(pack, _)| pack.info().name).collect();
        let start = |node| (node, self.start_listing(node, names.clone()));
        for (node, task) in Vec::from_iter(self.members.readable().iter().map(start)) {
            let has = task.wait().map(|listing| listing.has).unwrap_or_default();
            for ((_, holders), _) in packs.iter_mut().zip(has).filter(|(_, is_listed)| *is_listed) {
                holders.insert(node);
            }
        }
        packs
    }

    /// Learns which packs `nodes` hold, for as long as it is told to `go_on`.
    ///
    /// With `durable`, the count of operations that are, it also deletes what has moved away, and
    /// puts in the trash what is not in the table if it `is_garbage`.
    pub fn scan(
        &self,
        nodes: Nodes,
        durable: Option<u64>,
        is_garbage: impl Fn(&PackName) -> bool,
        go_on: impl Fn() -> bool,
    ) -> ScanResult {
        let mut listings = self.listings.lock();
        (listings.doubted, listings.leftovers) =
            (listings.doubted - nodes, listings.leftovers - nodes);
        drop(listings);
        // Whatever is sealed, rebuilt or moved after this point may or may not be in a listing.
        let packs: Vec<_> = self.all().into_iter().map(|pack| (pack.state(), pack)).collect();
        let names: Arc<[PackName]> = packs.iter().map(|(_, pack)| pack.info().name).collect();
        let start =
            |id| (id, self.members.node(id).session(), self.start_listing(id, names.clone()));
        let mut audit = ScanResult::default();
        for (node, session, task) in nodes.iter().map(start).collect::<Vec<_>>() {
            let listing =
                if go_on() { task.wait_while(&go_on) } else { task.poll(Default::default()) };
            match listing {
                None => audit.unfinished.insert(node),
                // It may be of a directory that is no longer the node's.
                Some(Ok(listing)) if !self.members.node(node).has_detached_since(session) => {
                    for ((before, pack), is_listed) in packs.iter().zip(listing.has) {
                        self.compare(pack, before, node, is_listed, &mut audit.misplaced);
                    }
                    let garbage = listing.others.into_iter().filter(|_| durable.is_some());
                    for name in garbage.filter(&is_garbage) {
                        self.trash.lock().add(name, Nodes::single(node), 0);
                    }
                    self.listings.lock().sessions.insert(node, session.max(1));
                    audit.answered.insert(node);
                }
                Some(Err(error)) if !self.members.node(node).has_detached_since(session) => {
                    self.members.listing_failed(node, &error);
                }
                Some(_) => {}
            }
        }
        self.request_rescan(audit.unfinished);
        self.note_leftovers(if durable.is_some() { nodes - audit.answered } else { nodes });
        let strays = std::mem::take(&mut audit.misplaced);
        let Some(durable) = durable else { return audit };
        let unlisted = self.unlisted_nodes();
        for (pack, node) in strays {
            // If the record of its move has been lost, a stray is the only copy of a shard.
            if !go_on() || !pack.stripe().on(unlisted).is_empty() {
                self.request_rescan(Nodes::single(node));
            } else if self.intact_positions(&pack) == pack.geometry().all() {
                self.remove_stray(&pack, node, durable);
            } else {
                audit.misplaced.push((pack, node));
            }
        }
        audit
    }

    fn compare(
        &self,
        pack: &Arc<Pack>,
        before: &PackState,
        node: NodeId,
        is_listed: bool,
        strays: &mut Vec<MisplacedFile>,
    ) {
        let Some(at) = before.stripe.position(node) else {
            return strays.extend(is_listed.then(|| (pack.clone(), node)));
        };
        if before.present.contains(at) == is_listed {
            return;
        }
        if !is_listed
            && before.intact().contains(at)
            && self.members.node(node).state().is_readable()
        {
            let source = ShardSource {
                generation: before.generation,
                ..self.shard_source(&pack.segment(0), at)
            };
            if source.id.node == node {
                self.note_read_failure(pack, &source, &ErrorKind::NotFound.into());
            }
        } else {
            self.update(pack, |now| match () {
                () if now.stripe.node(at) != node => {}
                () if is_listed => now.present.insert(at),
                () => now.present.remove(at),
            });
        }
    }
}
