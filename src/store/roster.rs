//! Changes the *roster*: which nodes are members, and how many of them may be lost.
//!
//! Each change is one superblock, which a quorum of the old roster and one of the new must both
//! acknowledge. The data stays where it is, and the mover brings it into line afterwards. A node
//! that is removed is first *leaving*, until it has been *drained*, and is then *retired*. A member
//! that is gone for long is *excused*, so that the volume can again lose r of the others.
//!
//! # Invariants
//!
//! A change begins only once the last one has been acknowledged.
//!
//! # Locks
//!
//! A change holds the journal's checkpoint lock, since a checkpoint's packs must suit the roster,
//! and then the commit lock. `roles` is waited for only by `replace`, and others just try it.

use std::sync::Arc;

use super::garbage::GarbageCollector;
use super::space::SpaceAccounting;
use crate::cluster::Cluster;
use crate::code::Geometry;
use crate::config::admin::LOW_SPACE_FRACTION;
use crate::error::{Error, Result};
use crate::format::history::epoch_serial;
use crate::format::label::{
    Label, Layout, MIN_MEMBERS, NodeLocation, Role, Roster, possible_widths,
};
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::quorum::QuorumRules;
use crate::format::superblock::Rank;
use crate::journal::{CommitGuard, CommitScope, CommitWriter, Journal};
use crate::node::backend::install;
use crate::node::member::{Node, release_all};
use crate::pack::PackStore;
use crate::runtime::{Mutex, MutexGuard};

/// Returns the roster of a volume with so many members and this parity, if there can be one.
pub(crate) fn check_roster(members: usize, parity: usize) -> Result<Roster> {
    if members > MAX_MEMBERS {
        return Err(Error::TooManyNodes { nodes: members });
    }
    let roster = Roster { members: Nodes::first(members), parity: parity.try_into().unwrap_or(0) };
    match Geometry::new(roster.max_stripe_len(), parity) {
        Ok(_) => Ok(roster),
        Err(_) if members > roster.max_stripe_len() => Err(Error::TooMuchParity { parity }),
        Err(error) => Err(error.into()),
    }
}

/// Returns `width` as it is stored, if a volume with this parity can have it.
pub(crate) fn check_width(width: usize, parity: usize) -> Result<u8> {
    let possible = possible_widths(parity);
    match possible.contains(&width) {
        true => Ok(width as u8),
        false => Err(Error::BadWidth { width, parity, least: *possible.start() }),
    }
}

/// Adds and removes members, and sets the parity and the width.
pub(crate) struct RosterEditor {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    journal: Arc<Journal>,
    garbage: Arc<GarbageCollector>,
    space: Arc<SpaceAccounting>,
    /// Held while nodes are excused or taken back, and by whoever needs the roles to stay.
    roles: Mutex<()>,
}

impl RosterEditor {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        journal: &Arc<Journal>,
        garbage: &Arc<GarbageCollector>,
        space: &Arc<SpaceAccounting>,
    ) -> Self {
        let (cluster, packs, journal) = (cluster.clone(), packs.clone(), journal.clone());
        let (garbage, space) = (garbage.clone(), space.clone());
        Self { cluster, packs, journal, garbage, space, roles: Mutex::default() }
    }

    /// Chooses ids for `count` new nodes. An id that has been used before is given out only if no
    /// other is left.
    pub fn unused_node_ids(&self, count: usize) -> Result<Vec<NodeId>> {
        let layout = self.cluster.members().layout();
        let fresh = Nodes::first(MAX_MEMBERS) - Nodes::first(layout.locations.len());
        let ids: Vec<_> =
            fresh.iter().chain(layout.with_role(Role::Removed).iter()).take(count).collect();
        let nodes = layout.nodes().len() + count;
        if ids.len() == count { Ok(ids) } else { Err(Error::TooManyNodes { nodes }) }
    }

    /// Makes members of the `staged` nodes, and of the `returning` ones, which were leaving. The
    /// `resized` buckets get their new size in the same step.
    ///
    /// The staged nodes must be locked and prepared, and in the order of their ids. The volume
    /// takes their backends over.
    pub fn add_members(
        &self,
        staged: &[(Node, NodeLocation)],
        returning: Nodes,
        (resized, bucket_bytes): (Nodes, Option<u64>),
    ) -> Result<()> {
        let members = self.cluster.members();
        self.journal.ensure_writable()?;
        let (_checkpoint_lock, mut writer) = self.lock_for_change()?;
        if !(returning - (members.leaving() & members.online())).is_empty() {
            // The mover has retired one of them meanwhile, or it has failed.
            return Err(Error::Interrupted);
        }
        // An `add` that was cut short may have left a node with this id. The epoch outranks it.
        let epoch =
            u32::try_from(epoch_serial(self.cluster.epochs().rank().epoch)).unwrap_or(u32::MAX);
        let change = |layout: &mut Layout| {
            returning.iter().for_each(|id| layout.set_role(id, Role::Member));
            let locations = &mut layout.locations;
            for id in resized.iter() {
                locations[id.get()] = locations[id.get()].clone().with_bucket_bytes(bucket_bytes);
            }
            for (node, location) in staged {
                let last = locations.get(node.id.get()).map_or(0, |old| old.incarnation);
                let incarnation = last.saturating_add(1).max(epoch);
                let location = NodeLocation { incarnation, ..location.clone() };
                match locations.get_mut(node.id.get()) {
                    Some(old) => *old = location,
                    None => locations.push(location),
                }
            }
        };
        let ids: Nodes = staged.iter().map(|(node, _)| node.id).collect();
        let mut layout = members.layout();
        change(&mut layout);
        self.check_both_quorums(layout.roster(), members.online() | ids)?;
        self.label_new_members(staged, &layout, &writer)?;
        staged.iter().for_each(|(node, _)| self.cluster.attacher().adopt_staged(node));
        self.cluster.io().measure(ids);
        self.publish_change(&mut writer, change)
    }

    /// Gives each staged node a label, and a superblock of the lowest rank, to which no other can
    /// lose. So whoever learns of the new roster finds all of its members, and nobody learns of it
    /// from them.
    fn label_new_members(
        &self,
        staged: &[(Node, NodeLocation)],
        layout: &Layout,
        writer: &CommitWriter,
    ) -> Result<()> {
        let members = self.cluster.members();
        let ids: Nodes = staged.iter().map(|(node, _)| node.id).collect();
        assert!((ids & members.all()).is_empty(), "a new node has an id that is in use");
        assert_eq!(ids.len(), staged.len(), "two new nodes have one id");
        assert!((ids - layout.roster().members).is_empty(), "a new node is not in its own layout");
        let (rank, former) = (Some(Rank::NEW_NODE), Some(members.roster()));
        let superblock =
            self.cluster.superblocks().build_at(rank, layout, former, writer.contents());
        let start = |(node, _): &(Node, NodeLocation)| {
            node.run(install(&Label { layout: layout.clone(), node: node.id }, &superblock))
        };
        let jobs: Vec<_> = staged.iter().map(start).collect();
        let errors = jobs.into_iter().zip(staged).filter_map(|(job, (_, location))| {
            job.wait().map_err(Error::io("write to", location.path())).err()
        });
        let Some(error) = errors.last() else { return Ok(()) };
        remove_labels_and_superblocks(staged.iter().map(|(node, _)| node));
        Err(error)
    }

    /// Makes `nodes` leaving. They get no more shards, and are read until the mover has drained
    /// them.
    pub fn begin_removal(&self, nodes: Nodes) -> Result<()> {
        self.cluster.quorum().check_authoritative()?;
        let (_checkpoint_lock, mut writer) = self.lock_for_change()?;
        let old = self.cluster.members().roster();
        let roster = Roster { members: old.members - nodes, ..old };
        let leaving = self.cluster.members().kept() & nodes;
        if leaving.is_empty() {
            return Ok(());
        }
        if !roster.is_valid() {
            let (left, parity) = (roster.members.len(), roster.parity());
            return Err(Error::TooFewLeft { left, needed: MIN_MEMBERS.max(parity + 1), parity });
        }
        self.check_can_repack_for(roster, self.cluster.members().width())?;
        self.publish_change(&mut writer, |layout| {
            leaving.iter().for_each(|id| layout.set_role(id, Role::Leaving))
        })
    }

    /// Keeps any node from being excused or taken back, until the guard is dropped.
    pub fn hold_roles(&self) -> MutexGuard<'_, ()> {
        self.roles.lock()
    }

    /// Excuses the `overdue` members if the volume can do without them, and takes back the excused
    /// nodes that are online. It does nothing while the roles are held.
    pub fn review_excuses(&self, overdue: Nodes) -> Result<()> {
        let Some(_roles) = self.reviewed_roster(overdue).and_then(|_| self.roles.try_lock()) else {
            return Ok(());
        };
        let (_checkpoint_lock, mut writer) = self.lock_for_change()?;
        let Some(roster) = self.reviewed_roster(overdue) else { return Ok(()) };
        let kept = self.cluster.members().kept();
        let role = |id| if roster.members.contains(id) { Role::Member } else { Role::Excused };
        self.publish_change(&mut writer, |layout| {
            kept.iter().for_each(|id| layout.set_role(id, role(id)))
        })
    }

    /// The roster that [`Self::review_excuses`] would put in force, if it is another and can be.
    fn reviewed_roster(&self, overdue: Nodes) -> Option<Roster> {
        let (cluster, members) = (&*self.cluster, self.cluster.members());
        let (old, online) = (members.roster(), members.staying_online());
        let (overdue, returned) = ((overdue & old.members) - online, members.excused() & online);
        let without = |nodes| Roster { members: (old.members | returned) - nodes, ..old };
        let is_dispensable = |nodes: &Nodes| {
            !nodes.is_empty()
                && (without(*nodes).members & online).len() >= members.width()
                && (nodes.iter().all(|id| self.has_no_shards(id))
                    || self.can_hold_all_data(without(*nodes)))
        };
        let choices = [overdue, overdue.filter(|id| self.has_no_shards(id))];
        let roster = without(choices.into_iter().find(is_dispensable).unwrap_or(Nodes::EMPTY));
        let is_possible = roster != old
            && cluster.quorum().check_authoritative().is_ok()
            && cluster.divergence().conflict().is_none()
            && !cluster.encryption().is_locked()
            && self.check_both_quorums(roster, online).is_ok();
        is_possible.then_some(roster)
    }

    /// Whether all data can be read, and would fit on these members without space becoming low.
    fn can_hold_all_data(&self, roster: Roster) -> bool {
        let members = self.cluster.members();
        let kept_bytes = self.space.capacity_bytes() as f64 * LOW_SPACE_FRACTION;
        self.space.available_bytes_with(roster, members.width()) >= kept_bytes as i64
            && !self.packs.table().has_lost_packs(members.readable())
    }

    /// Sets the parity of new packs, and so of the quorums, and their width. `None` leaves one as it
    /// is.
    pub fn set_stripes(&self, parity: Option<usize>, width: Option<usize>) -> Result<()> {
        self.journal.ensure_writable()?;
        let (_checkpoint_lock, mut writer) = self.lock_for_change()?;
        let (old, old_width) = (self.cluster.members().roster(), self.cluster.members().width());
        let (parity, width) = (parity.unwrap_or(old.parity()), width.unwrap_or(old_width));
        let roster = Roster { members: old.members, ..check_roster(old.members.len(), parity)? };
        let stored = (roster.parity, check_width(width, parity)?);
        if (roster, width) == (old, old_width) {
            return Ok(());
        }
        self.check_can_repack_for(roster, width)?;
        self.publish_change(&mut writer, |layout| (layout.parity, layout.width) = stored)
    }

    /// The nodes that are leaving, and hold nothing that is needed.
    pub fn drained_nodes(&self) -> Nodes {
        self.cluster.members().leaving().filter(|id| self.has_no_shards(id))
    }

    fn has_no_shards(&self, id: NodeId) -> bool {
        self.packs.table().node_totals(id).assigned.files == 0
    }

    /// Ends the membership of the drained nodes, and leaves their locations empty.
    pub fn retire_drained_nodes(&self) -> Result<()> {
        let members = self.cluster.members();
        // Their files may be deleted only once the migrations are durable.
        self.journal.commit(CommitScope::All)?;
        self.garbage.delete_all();
        self.garbage.clear_nodes(self.drained_nodes() & members.readable());
        let (_checkpoint_lock, mut writer) = self.lock();
        // After this, no migration is still to be recorded, and no pack to be sealed on those
        // nodes.
        writer.end_journal_and_rotate()?;
        let drained = self.drained_nodes();
        if drained.is_empty() {
            return Ok(());
        }
        self.publish_change(&mut writer, |layout| {
            drained.iter().for_each(|id| layout.set_role(id, Role::Removed))
        })?;
        assert!((drained & members.all()).is_empty(), "a member would lose its label");
        assert!(
            drained.iter().all(|id| self.has_no_shards(id)),
            "a node that has shards would lose its label"
        );
        let nodes = || drained.iter().map(|id| members.node(id));
        remove_labels_and_superblocks(nodes());
        release_all(nodes());
        drained.iter().for_each(|id| self.cluster.health().note_removed(id));
        Ok(())
    }

    /// Takes the checkpoint lock and the commit lock.
    fn lock(&self) -> (MutexGuard<'_, ()>, CommitGuard<'_>) {
        (self.journal.checkpoints().block(), self.journal.commits().lock())
    }

    /// Takes both locks, and has the last change acknowledged if it has not been yet.
    fn lock_for_change(&self) -> Result<(MutexGuard<'_, ()>, CommitGuard<'_>)> {
        let (checkpoint_lock, mut writer) = self.lock();
        if self.cluster.members().quorum_rules().former.is_some() {
            writer.end_journal_and_rotate()?;
        }
        Ok((checkpoint_lock, writer))
    }

    /// Fails unless `online` is a quorum of the present roster and of the new one.
    fn check_both_quorums(&self, roster: Roster, online: Nodes) -> Result<()> {
        let rules = QuorumRules { roster, former: Some(self.cluster.members().roster()) };
        match rules.shortfall(online) {
            None => Ok(()),
            Some((writable, needed)) => Err(Error::NoQuorum { writable, needed }),
        }
    }

    /// Fails unless the data could be repacked for `roster` and `width`, with all of its redundancy.
    fn check_can_repack_for(&self, roster: Roster, width: usize) -> Result<()> {
        let online = self.cluster.members().online();
        if !(roster.members - online).is_empty() {
            return Err(Error::degraded((roster.members - online).iter()));
        }
        self.check_both_quorums(roster, online)?;
        self.packs.space().measure(self.cluster.members().readable());
        let now = self.space.free_space().available_bytes;
        // A volume that is overfull already may still make a change that does not make it worse.
        match self.space.available_bytes_with(roster, width) {
            then @ ..0 if then < now => {
                Err(Error::WouldNotFit { lacking_bytes: then.unsigned_abs() })
            }
            _ => Ok(()),
        }
    }

    /// Applies `change` to the layout, and has both rosters acknowledge it. If that fails, the
    /// change stands in memory, and the next rotation carries it.
    fn publish_change(
        &self,
        writer: &mut CommitWriter,
        change: impl FnOnce(&mut Layout),
    ) -> Result<()> {
        self.cluster.members().revise(change);
        self.packs.space().update_placement();
        self.cluster.health().note_change();
        writer.end_journal_and_rotate()?;
        // This second superblock no longer asks for the old roster's consent.
        writer.advance_rank();
        let updated = writer.update_nodes(self.cluster.members().online())?;
        self.cluster.quorum().check_reached(updated)
    }
}

/// Takes the label and the superblock away from nodes that are no members, as far as it can.
fn remove_labels_and_superblocks<'a>(nodes: impl Iterator<Item = &'a Node>) {
    let start =
        |node: &Node| node.run(|backend| backend.remove_superblock().and(backend.remove_label()));
    nodes.map(start).collect::<Vec<_>>().into_iter().for_each(|job| drop(job.wait()));
}
