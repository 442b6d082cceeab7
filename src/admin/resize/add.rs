//! The `add` command: makes new nodes members of the volume.
//!
//! It has two more uses. The path of a leaving node cancels that node's removal, and the address of
//! a bucket that is a member already changes that bucket's size.
//!
//! Invariant: all paths are checked before any is written to.

use std::path::{Path, PathBuf};

use crate::admin::new_location;
use crate::error::{Error, Result};
use crate::format::label::{Layout, NodeLocation, Role};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::maintenance::repair::{NodeMonitor, disk_margin};
use crate::node::discovery::probe::FoundNode;
use crate::node::io::workers::IoPriority;
use crate::node::member::{Node, release_all};
use crate::runtime::Mutex;
use crate::store::{Store, check_no_overlap};

/// Carries out `add`.
pub(crate) struct NodeAdder<'a> {
    store: &'a Store,
    monitor: &'a NodeMonitor,
    reconfiguration: &'a Mutex<()>,
}

impl<'a> NodeAdder<'a> {
    pub fn new(store: &'a Store, monitor: &'a NodeMonitor, reconfiguration: &'a Mutex<()>) -> Self {
        Self { store, monitor, reconfiguration }
    }

    /// Adds a node at each of `paths`, which are absolute and free of links, and returns their
    /// numbers. Each bucket among them gets `bucket_bytes` as its size. Without `force`, it refuses
    /// locations that would lower the number of disks that the volume can lose.
    pub fn add(
        &self,
        paths: &[PathBuf],
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<Vec<NodeId>> {
        let (cluster, members) = (self.store.cluster(), self.store.cluster().members());
        let _reconfiguration = self.reconfiguration.lock();
        self.monitor.probe_all()?;
        self.store.journal().ensure_writable()?;

        let layout = members.layout();
        let resizable = if bucket_bytes.is_some() { layout.buckets() } else { Nodes::EMPTY };
        let existing_node_at = |path: &PathBuf| {
            (members.leaving() | resizable)
                .iter()
                .find(|id| layout.locations[id.get()].path() == path)
        };
        let existing = Vec::from_iter(paths.iter().map(existing_node_at));
        let named: Nodes = existing.iter().copied().flatten().collect();
        let (staying, resized) = (named & members.leaving(), named & resizable);
        if !(staying - members.online()).is_empty() {
            return Err(Error::degraded((staying - members.online()).iter()));
        }

        let new_count = existing.iter().filter(|id| id.is_none()).count();
        let mut unused_ids = self.store.roster().unused_node_ids(new_count)?.into_iter();
        let (mut new_nodes, mut ids) = (Vec::new(), Vec::new());
        for (index, (path, existing)) in paths.iter().zip(existing).enumerate() {
            check_no_overlap(path, paths[..index].iter().map(PathBuf::as_path))?;
            let Some(id) = existing.or_else(|| unused_ids.next()) else { continue };
            ids.push(id);
            if existing.is_none() {
                let staging = self.inspect(id, path, &layout)?;
                let location = cluster.storage().location_at(path, 0, Role::Member);
                new_nodes.push((staging, location.with_bucket_bytes(bucket_bytes)));
            }
        }
        if !force {
            let locations = Vec::from_iter(new_nodes.iter().map(|(node, at)| (node.id, at)));
            disk_margin::check_not_lowered(cluster, &locations)?;
        }
        let is_apart = |at: &NodeLocation| check_no_overlap(at.path(), layout.paths()).is_ok();
        assert!(
            new_nodes.iter().all(|it| is_apart(&it.1)),
            "a member's files would be overwritten"
        );

        let added = new_nodes
            .iter()
            .try_for_each(|(node, at)| new_location::claim(cluster, node, at.path()).map(drop))
            .and_then(|()| {
                let _pause = self.monitor.pause();
                self.store.roster().add_members(&new_nodes, staying, (resized, bucket_bytes))
            });
        release_all(new_nodes.iter().map(|(node, _)| node));
        added.map(|()| ids)
    }

    /// Fails unless a new node may be made at `path`. Returns the staging node for it.
    fn inspect(&self, id: NodeId, path: &Path, layout: &Layout) -> Result<Node> {
        if let Some((node, _)) = layout.locations().find(|(_, location)| location.path() == path) {
            return Err(Error::AlreadyMember { path: path.into(), node: node.0 });
        }
        new_location::check_not_taken(path, layout.locations())?;
        let cluster = self.store.cluster();
        let staging = cluster.attacher().staging_node(id);
        new_location::inspect(cluster, &staging, path, |found| {
            is_disposable(&staging, found, layout)
        })?;
        Ok(staging)
    }
}

/// Whether a node of this volume that is no member holds nothing of value: either its `add` never
/// took effect, or it has no packs.
fn is_disposable(staging: &Node, found: &FoundNode, layout: &Layout) -> bool {
    let backend = found.backend.clone();
    let has_no_packs = || {
        let count = staging.handle().call(IoPriority::Immediate, move |it| backend.count_packs(it));
        count.wait().is_ok_and(|count| count == 0)
    };
    !found.belongs_to(layout) && (found.rank() == Some(Rank::NEW_NODE) || has_no_packs())
}
