//! Adds nodes and removes them.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::convert::once_more_if_stuck;
use crate::error::{Error, Result};
use crate::format::label::{Layout, NodeLocation, Role};
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::newcomer::disk_margin;
use crate::maintenance::repair::{Admin, Progress, RepairReport};
use crate::node::discovery::probe::FoundNode;
use crate::node::io::workers::IoPriority;
use crate::node::member::{Node, release_all};
use crate::runtime::Instant;
use crate::store::check_no_overlap;
use crate::volume::Goal;

/// How often a drain that gets nowhere looks at the nodes again, before it gives up.
const FRUITLESS_ROUNDS: usize = 3;

/// The field names are JSON keys, and stay.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RemovalReport {
    pub nodes: Vec<u8>,
    /// Shards that were copied, and data that was written anew on fewer nodes.
    pub moved_bytes: u64,
    /// What had to be rebuilt, if anything.
    pub repair: Option<RepairReport>,
    /// Whether they may have files that `--accept-loss` or `--force` has kept. Those are not moved.
    #[serde(default)]
    pub keep_directories: bool,
}

/// Whether a former node has nothing that anybody could miss: its `add` never took effect, or it
/// has no packs.
fn is_spent(newcomer: &Node, found: &FoundNode, layout: &Layout) -> bool {
    let vault = found.backend.clone();
    let is_empty = || {
        let count =
            newcomer.handle().call(IoPriority::Immediate, move |pulse| vault.count_packs(pulse));
        count.wait().is_ok_and(|count| count == 0)
    };
    !found.belongs_to(layout) && (found.rank() == Some((0, 0)) || is_empty())
}

impl Admin {
    /// `paths` are absolute and free of links. All are checked before any is touched. That of a
    /// node which is leaving makes it stay. Buckets get `bucket_bytes` for their size, those that are
    /// members already too. Without `force`, it refuses places that would weaken the volume. Returns the
    /// number of each.
    pub fn add_nodes(
        &self,
        paths: &[PathBuf],
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<Vec<NodeId>> {
        let (store, members) = (self.store(), self.store().members());
        let _reshaping = self.reshaping.lock();
        self.look_at_nodes(false)?;
        store.journal().check_writable()?;
        let layout = members.layout();
        let resized = if bucket_bytes.is_some() { layout.buckets() } else { Nodes::EMPTY };
        let known = |path: &PathBuf| {
            (members.leaving() | resized)
                .iter()
                .find(|id| layout.locations[id.get()].path() == path)
        };
        let known_ones: Vec<_> = paths.iter().map(known).collect();
        let named: Nodes = known_ones.iter().copied().flatten().collect();
        let (returning, resized) = (named & members.leaving(), named & resized);
        if !(returning - members.online()).is_empty() {
            return Err(Error::degraded((returning - members.online()).iter()));
        }
        let mut numbers =
            store.unused_node_ids(known_ones.iter().filter(|it| it.is_none()).count())?.into_iter();
        let (mut newcomers, mut ids) = (Vec::new(), Vec::new());
        for (index, (path, known)) in paths.iter().zip(known_ones).enumerate() {
            check_no_overlap(path, paths[..index].iter().map(PathBuf::as_path))?;
            let Some(id) = known.or_else(|| numbers.next()) else { continue };
            ids.push(id);
            if known.is_none() {
                if let Some((node, _)) = layout.locations().find(|(_, home)| home.path() == path) {
                    return Err(Error::AlreadyMember { path: path.clone(), node: node.0 });
                }
                check_no_overlap(path, layout.paths())?;
                let newcomer = members.staging_node(id);
                self.inspect(&newcomer, path, |found| is_spent(&newcomer, found, &layout))?;
                newcomers.push((
                    newcomer,
                    members
                        .disk()
                        .location_at(path, 0, Role::Member)
                        .with_bucket_bytes(bucket_bytes),
                ));
            }
        }
        if !force {
            let homes = Vec::from_iter(newcomers.iter().map(|(node, home)| (node.id, home)));
            disk_margin::check_kept(members, &homes)?;
        }
        let is_apart = |home: &NodeLocation| check_no_overlap(home.path(), layout.paths()).is_ok();
        assert!(
            newcomers.iter().all(|it| is_apart(&it.1)),
            "a member's files would be overwritten"
        );
        let added = newcomers
            .iter()
            .try_for_each(|(node, home)| self.occupy(node, home.path()).map(drop))
            .and_then(|()| {
                // The watcher is what takes nodes in and out of use.
                let _still = self.watcher.lock();
                store.add_members(&newcomers, returning, (resized, bucket_bytes))
            });
        release_all(newcomers.iter().map(|(node, _)| node));
        added.map(|()| ids)
    }

    #[cfg(test)]
    pub fn add(&self, paths: &[PathBuf], bucket_bytes: Option<u64>) -> Result<Vec<NodeId>> {
        self.add_nodes(paths, bucket_bytes, true)
    }

    /// Returns once the nodes are no part of the volume. If this is cut short, the mover and the
    /// repairer of any later mount go on with it.
    pub fn remove(&self, nodes: Nodes) -> Result<RemovalReport> {
        let (store, members, core) = (self.store(), self.store().members(), self.volume.core());
        let (last_repair, copied_before) = (self.last_repair(), core.mover.copied_bytes());
        let reshaping = self.reshaping.lock();
        self.look_now(false)?;
        store.begin_removal(nodes)?;
        drop(reshaping);
        let drained = once_more_if_stuck(|| self.drain(nodes));
        self.activity.lock().remove = None;
        drained?;
        if !(nodes & members.all()).is_empty() {
            return Err(Error::Interrupted);
        }
        Ok(RemovalReport {
            nodes: nodes.iter().map(u8::from).collect(),
            moved_bytes: core.mover.copied_bytes() - copied_before,
            repair: self.repair_since(last_repair),
            keep_directories: store.journal().retains_any_epoch(),
        })
    }

    fn drain(&self, nodes: Nodes) -> Result<()> {
        let (store, started) = (self.store(), Instant::now());
        let left = || nodes & store.members().leaving();
        let held_bytes =
            || left().iter().map(|id| store.segments().node_totals(id).assigned.bytes).sum::<u64>();
        let total_bytes = held_bytes();
        let go_on = || {
            let (done_bytes, seconds) =
                (total_bytes.saturating_sub(held_bytes()), started.elapsed().as_secs_f64());
            self.activity.lock().remove = Some(Progress { done_bytes, total_bytes, seconds });
            !left().is_empty() && !self.stop.is_raised()
        };
        let mut fruitless_rounds = 0;
        while go_on() && fruitless_rounds < FRUITLESS_ROUNDS {
            let before = held_bytes();
            self.look_now(false)?;
            let repairing = self.repairing.lock();
            self.pass()?;
            drop(repairing);
            self.volume.core().move_while(Goal::KeepUp, go_on)?;
            fruitless_rounds += usize::from(held_bytes() >= before);
        }
        match left() {
            // Whoever retires them may not be done yet.
            left if left.is_empty() => store.journal().rotate(),
            left => Err(self.why_stuck(|pack| !pack.stripe().on(left).is_empty())),
        }
    }
}
