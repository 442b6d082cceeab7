//! Changes who belongs to the volume, and how many may be lost.
//!
//! Each change is one root, which the old roster and the new must both acknowledge. The data stays
//! where it is, and the mover brings it into line afterwards.

use super::Store;
use crate::error::{Error, Result};
use crate::format::history::epoch_serial;
use crate::format::label::{Label, Layout, MIN_MEMBERS, NodeLocation, Role, Roster};
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::quorum::QuorumRules;
use crate::journal::{CommitGuard, CommitScope};
use crate::node::backend::install;
use crate::node::member::{Node, release_all};

/// Fails unless a volume can have so many members, with this parity.
pub(crate) fn check_roster(members: usize, parity: usize) -> Result<Roster> {
    if members > MAX_MEMBERS {
        return Err(Error::TooManyNodes { nodes: members });
    }
    let roster = Roster { members: Nodes::first(members), parity: parity.try_into().unwrap_or(0) };
    match crate::code::Geometry::new(roster.max_stripe_len(), parity) {
        Ok(_) => Ok(roster),
        Err(_) if members > roster.max_stripe_len() => Err(Error::TooMuchParity { parity }),
        Err(error) => Err(error.into()),
    }
}

impl Store {
    /// Numbers for new nodes. One that has been used before is given out only if no other is left.
    pub fn unused_node_ids(&self, count: usize) -> Result<Vec<NodeId>> {
        let layout = self.members.layout();
        let fresh = Nodes::first(MAX_MEMBERS) - Nodes::first(layout.locations.len());
        let numbers: Vec<_> =
            fresh.iter().chain(layout.with_role(Role::Removed).iter()).take(count).collect();
        let nodes = layout.nodes().len() + count;
        if numbers.len() == count { Ok(numbers) } else { Err(Error::TooManyNodes { nodes }) }
    }

    /// Makes members of directories that have been seized and prepared, in the order of their
    /// numbers, and of nodes that were leaving. The newcomers are left with no directories. The
    /// `resized` buckets get their new size in the same step.
    pub fn add_members(
        &self,
        newcomers: &[(Node, NodeLocation)],
        returning: Nodes,
        (resized, bucket_bytes): (Nodes, Option<u64>),
    ) -> Result<()> {
        let members = &*self.members;
        self.journal.check_writable()?;
        let mut pause = self.settled()?;
        if !(returning - (members.leaving() & members.online())).is_empty() {
            // The mover has retired one meanwhile, or it has failed.
            return Err(Error::Interrupted);
        }
        // A directory from an `add` that was cut short may have had this number too.
        let epoch = u32::try_from(epoch_serial(members.rank().0)).unwrap_or(u32::MAX);
        let enter = |layout: &mut Layout| {
            returning.iter().for_each(|id| layout.set_role(id, Role::Member));
            for id in resized.iter() {
                layout.locations[id.get()] =
                    layout.locations[id.get()].clone().with_bucket_bytes(bucket_bytes);
            }
            for (node, home) in newcomers {
                let last = layout.locations.get(node.id.get()).map_or(0, |old| old.incarnation);
                let home =
                    NodeLocation { incarnation: last.saturating_add(1).max(epoch), ..home.clone() };
                match layout.locations.get_mut(node.id.get()) {
                    Some(old) => *old = home,
                    None => layout.locations.push(home),
                }
            }
        };
        let (mut layout, ids): (_, Nodes) =
            (members.layout(), newcomers.iter().map(|it| it.0.id).collect());
        enter(&mut layout);
        self.check_agreed(layout.roster(), members.online() | ids)?;
        self.introduce(newcomers, &layout, &pause)?;
        newcomers.iter().for_each(|(newcomer, _)| members.adopt_staged(newcomer));
        members.measure(ids);
        self.revise(&mut pause, enter)
    }

    /// Gives each a label, and a root that no other can lose to. So whoever learns of the new
    /// roster finds all of its members, and nobody learns of it from them.
    fn introduce(
        &self,
        newcomers: &[(Node, NodeLocation)],
        layout: &Layout,
        pause: &CommitGuard,
    ) -> Result<()> {
        let ids: Nodes = newcomers.iter().map(|(newcomer, _)| newcomer.id).collect();
        assert!((ids & self.members.all()).is_empty(), "a newcomer has a number that is in use");
        assert_eq!(ids.len(), newcomers.len(), "two newcomers have one number");
        assert!((ids - layout.roster().members).is_empty(), "a newcomer is not in its own layout");
        let former = Some(self.members.roster());
        let root = self.members.build_superblock_at(Some((0, 0)), layout, former, pause.contents());
        let start = |(newcomer, _): &(Node, NodeLocation)| {
            newcomer.run(install(&Label { layout: layout.clone(), node: newcomer.id }, &root))
        };
        let tasks: Vec<_> = newcomers.iter().map(start).collect();
        let results = tasks.into_iter().zip(newcomers);
        let errors = results.filter_map(|(task, (_, home))| {
            task.wait().map_err(Error::io("write to", home.path())).err()
        });
        let Some(error) = errors.last() else { return Ok(()) };
        disown(newcomers.iter().map(|(newcomer, _)| newcomer));
        Err(error)
    }

    /// Stops giving shards to these nodes. They are read until the mover has emptied them.
    pub fn begin_removal(&self, nodes: Nodes) -> Result<()> {
        self.members.check_authoritative()?;
        let (mut pause, old) = (self.settled()?, self.members.roster());
        let roster = Roster { members: old.members - nodes, ..old };
        if roster == old {
            return Ok(());
        }
        if !roster.is_valid() {
            let (left, parity) = (roster.members.len(), roster.parity());
            return Err(Error::TooFewLeft { left, needed: MIN_MEMBERS.max(parity + 1), parity });
        }
        self.check_change(roster)?;
        let going = old.members & nodes;
        self.revise(&mut pause, |layout| {
            going.iter().for_each(|id| layout.set_role(id, Role::Leaving))
        })
    }

    pub fn set_parity(&self, parity: usize) -> Result<()> {
        self.journal.check_writable()?;
        let (mut pause, old) = (self.settled()?, self.members.roster());
        let roster = Roster { members: old.members, ..check_roster(old.members.len(), parity)? };
        if roster == old {
            return Ok(());
        }
        self.check_change(roster)?;
        self.revise(&mut pause, |layout| layout.parity = roster.parity)
    }

    /// The nodes that are leaving, and hold nothing that is needed.
    pub fn drained_nodes(&self) -> Nodes {
        self.members.leaving().filter(|id| self.segments.node_totals(id).assigned.files == 0)
    }

    /// Ends the membership of the drained nodes, and leaves their directories empty.
    pub fn retire_drained_nodes(&self) -> Result<()> {
        // Their files go only once the moves are durable.
        self.journal.commit(CommitScope::All)?;
        self.delete_all();
        self.scan_inventory(self.drained_nodes() & self.members.readable(), || true);
        self.delete_all();
        let mut pause = self.journal.pause_for_roster();
        // After this, no move is still to be recorded, and no pack to be sealed on them.
        pause.rotate()?;
        let drained = self.drained_nodes();
        if !drained.is_empty() {
            self.revise(&mut pause, |layout| {
                drained.iter().for_each(|id| layout.set_role(id, Role::Removed))
            })?;
            assert!((drained & self.members.all()).is_empty(), "a member would lose its label");
            assert!(
                drained.iter().all(|id| self.segments.node_totals(id).assigned.files == 0),
                "a node that has shards would lose its label"
            );
            let nodes = || drained.iter().map(|id| self.members.node(id));
            disown(nodes());
            release_all(nodes());
            drained.iter().for_each(|id| self.members.note_removed(id));
        }
        Ok(())
    }

    /// Pauses the log, once the last change of the roster has been acknowledged.
    fn settled(&self) -> Result<CommitGuard<'_>> {
        let mut pause = self.journal.pause_for_roster();
        if self.members.quorum_rules().former.is_some() {
            pause.rotate()?;
        }
        Ok(pause)
    }

    fn check_agreed(&self, roster: Roster, online: Nodes) -> Result<()> {
        match (QuorumRules { roster, former: Some(self.members.roster()) }).shortfall(online) {
            None => Ok(()),
            Some((writable, needed)) => Err(Error::NoQuorum { writable, needed }),
        }
    }

    /// Fails unless the data could be rewritten for this roster, at full strength.
    fn check_change(&self, roster: Roster) -> Result<()> {
        let online = self.members.online();
        if !(roster.members - online).is_empty() {
            return Err(Error::degraded((roster.members - online).iter()));
        }
        self.check_agreed(roster, online)?;
        self.segments.measure(self.members.readable());
        let (now, then) = (self.free_space().available_bytes, self.available_bytes_with(roster));
        match then {
            ..0 if then < now => Err(Error::WouldNotFit { lacking_bytes: then.unsigned_abs() }),
            _ => Ok(()),
        }
    }

    /// If this fails, the change stands in memory, and the next rotation carries it.
    fn revise(&self, pause: &mut CommitGuard, change: impl FnOnce(&mut Layout)) -> Result<()> {
        self.members.revise(change);
        self.segments.update_placement();
        self.members.note_change();
        pause.rotate()?;
        // This root no longer asks for the old roster's consent.
        pause.outrank();
        let told = pause.inform(self.members.online())?;
        self.members.check_reached(told)
    }
}

/// Takes the label and the root out of directories that are no nodes.
fn disown<'a>(nodes: impl Iterator<Item = &'a Node>) {
    let start = |node: &Node| node.run(|vault| vault.remove_superblock().and(vault.remove_label()));
    nodes.map(start).collect::<Vec<_>>().into_iter().for_each(|task| drop(task.wait()));
}
