//! The commands that an operator gives, and the results that each may have.

use fastrand::Rng;

use super::disk::bay_path;
use super::run::Faults;
use super::testbed::Testbed;
use crate::admin::Admin;
use crate::cluster::{DIVERGED, Membership};
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::label::{Roster, possible_widths};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::member::NodeState;
use crate::node::names::META_DIR;

/// No nodes are added beyond this number, since more would only make a seed slow.
const MOST_MEMBERS: usize = 20;

/// Gives commands to a mounted volume, and keeps the testbed informed of their effects.
pub(super) struct Operator<'a> {
    pub testbed: &'a Testbed,
    pub admin: &'a Admin,
}

impl Operator<'_> {
    fn members(&self) -> &Membership {
        self.admin.volume.store().cluster().members()
    }

    /// The roster as the operator has asked for it, whichever nodes are excused.
    pub fn roster(&self) -> Roster {
        Roster { members: self.members().kept(), ..self.members().roster() }
    }

    /// Gives one random command.
    pub fn give_command(&self, faults: Faults, rng: &mut Rng) -> Result<()> {
        let (testbed, admin) = (self.testbed, self.admin);
        if faults == Faults::AnyWithinTolerance && rng.u8(..4) == 0 {
            return self.switch_node(rng);
        }
        // The repair and replace commands give up what only absent nodes have, so they are left out
        // where any number of nodes may be absent.
        let choice = rng.u8(..if faults == Faults::Absences { 12 } else { 16 });
        if (3..12).contains(&choice) && faults != Faults::None && rng.u8(..4) == 0 {
            testbed.halt_soon(rng.choice([10, 40, 150]).unwrap());
            testbed.count("cuts aimed at a change of shape", 1);
        }
        let result = match choice {
            0 => admin.scrub().map(|_| testbed.count("scrubs", 1)),
            1 | 2 => admin
                .convert(rng.choice(CodeKind::ALL).copied(), None, None)
                .map(|bytes| testbed.count("bytes converted", bytes)),
            3 | 4 if self.members().all().len() < MOST_MEMBERS => self.add(rng.usize(1..5), rng),
            5 => self.keep_leaving_nodes(),
            6 => admin.rebalance().map(|bytes| testbed.count("bytes rebalanced", bytes)),
            7 | 8 if rng.u8(..3) == 0 => self.change_width(rng),
            7 | 8 => self.change_parity(rng),
            3 | 4 | 9..12 => self.remove(self.choose_to_remove(rng)),
            12 => admin.repair().map(|report| testbed.count("segments rebuilt", report.segments)),
            _ => self.replace(rng.choice(Vec::from_iter(self.members().kept().iter())).unwrap()),
        };
        match result {
            // The mover finishes the command's work once the nodes are back.
            Err(Error::Degraded { .. } | Error::MembersAbsent { .. })
                if !testbed.impaired().is_empty() =>
            {
                Ok(())
            }
            result => result,
        }
    }

    /// Takes a node offline, which counts as a fault, or takes one online.
    fn switch_node(&self, rng: &mut Rng) -> Result<()> {
        let (testbed, commands) = (self.testbed, self.admin.node_commands());
        if rng.u8(..4) == 0 {
            testbed.halt_soon(rng.choice([10, 40]).unwrap());
        }
        let offline = Vec::from_iter(self.members().taken_offline().iter());
        let result = match rng.choice(offline).filter(|_| rng.u8(..3) > 0) {
            Some(node) => {
                commands.take_online(node, false).map(|_| testbed.count("nodes taken online", 1))
            }
            None => commands
                .take_offline(NodeId(testbed.victim() as u8), rng.bool())
                .map(|_| testbed.count("nodes taken offline", 1)),
        };
        match result {
            // The victim may have been removed, or have had another fault while it was offline.
            Err(
                Error::NoSuchNode { .. } | Error::NodeEmptied { .. } | Error::NodeNotBack { .. },
            ) => Ok(()),
            result => result,
        }
    }

    /// Ends the marks of all offline nodes, whatever has become of their disks.
    pub fn take_all_online(&self) -> Result<()> {
        let take_online = |node| match self.admin.node_commands().take_online(node, true) {
            // The mover has finished the node's removal meanwhile.
            Err(Error::NoSuchNode { .. }) => Ok(()),
            result => result.map(drop),
        };
        self.members().taken_offline().iter().try_for_each(take_online)
    }

    fn add(&self, count: usize, rng: &mut Rng) -> Result<()> {
        let (testbed, old) = (self.testbed, self.roster());
        let numbers = self.admin.volume.store().roster().unused_node_ids(count)?;
        let new = Nodes::from(numbers.clone());
        let bay =
            |node: &NodeId| bay_path(testbed.spare_for(node.get(), rng.choice([0, 0, 2]).unwrap()));
        let paths: Vec<_> = numbers.iter().map(bay).collect();
        testbed.propose(Roster { members: old.members | new, ..old });
        match self.admin.add(&paths, None) {
            Ok(given) => {
                assert_eq!(given, numbers);
                testbed.count("nodes added", count as u64);
            }
            Err(_) if !(testbed.impaired() & new).is_empty() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn keep_leaving_nodes(&self) -> Result<()> {
        let (layout, leaving) = (self.members().layout(), self.members().leaving());
        let Some(node) =
            leaving.iter().next().filter(|node| !self.testbed.impaired().contains(*node))
        else {
            return Ok(());
        };
        // The mover must not finish the removal before it is taken back.
        let _held = self.admin.volume.maintenance().mover().block_migrations();
        if self.admin.volume.store().packs().table().node_totals(node).assigned.files < 4 {
            return Ok(());
        }
        let old = self.roster();
        self.testbed.propose(Roster { members: old.members | Nodes::single(node), ..old });
        match self.admin.add(&[layout.locations[node.get()].path().into()], None) {
            Ok(given) => assert_eq!(given, [node]),
            Err(Error::Interrupted) => return Ok(()),
            Err(error) => return Err(error),
        }
        self.testbed.count("removals taken back", 1);
        Ok(())
    }

    fn change_parity(&self, rng: &mut Rng) -> Result<()> {
        let old = self.roster();
        let parity = rng.usize(1..self.members().layout().stripe_len().min(7));
        if self.testbed.propose(Roster { parity: parity as u8, ..old }) {
            self.admin.convert(None, Some(parity), None)?;
            self.testbed.count("changes of parity", 1);
            if !self.testbed.is_halted() {
                self.testbed.note_tolerance(parity);
            }
        }
        Ok(())
    }

    fn change_width(&self, rng: &mut Rng) -> Result<()> {
        let width = rng.usize(possible_widths(self.members().roster().parity()));
        let narrowest = self.testbed.machine().width.min(width);
        self.testbed.machine().width = narrowest;
        self.admin.convert(None, None, Some(width))?;
        self.testbed.count("changes of width", 1);
        Ok(())
    }

    /// Chooses the absent and the leaving nodes, and now and then others.
    fn choose_to_remove(&self, rng: &mut Rng) -> Nodes {
        let (members, absent) = (self.members().kept(), self.members().awaited());
        let others = rng.usize(usize::from(absent.is_empty())..3);
        absent | self.members().leaving() | rng.choose_multiple(members.iter(), others).into()
    }

    fn remove(&self, nodes: Nodes) -> Result<()> {
        let (testbed, old) = (self.testbed, self.roster());
        let (roster, dead) =
            (Roster { members: old.members - nodes, ..old }, nodes - self.members().readable());
        testbed.propose(roster);
        match self.admin.remove(nodes) {
            Ok(_) if testbed.is_halted() => {}
            Ok(_) => {
                testbed.note_node_bays(&self.admin.volume);
                testbed.note_removed(nodes, roster);
                testbed.count("live nodes removed", (nodes - dead).len() as u64);
                testbed.count("dead nodes removed", dead.len() as u64);
            }
            Err(Error::TooFewLeft { .. })
                if !roster.is_valid() || !self.members().excused().is_empty() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Finishes the removals that are under way. If space is short, it adds disks, as the error
    /// advises.
    pub fn finish_removals(&self, check_refusal: impl Fn(Error) -> Result<()>) -> Result<()> {
        for _ in 0..8 {
            match self.remove(self.members().leaving()) {
                Err(error @ (Error::NoSpace | Error::NoInodes | Error::QuotaReached)) => {
                    check_refusal(error)?
                }
                result => return result,
            }
            self.testbed.count("removals that needed more disks", 1);
            self.add(2, &mut self.testbed.rng())?;
        }
        panic!("no number of disks is enough: {:#?}", self.admin.status())
    }

    fn replace(&self, node: NodeId) -> Result<()> {
        let testbed = self.testbed;
        match self.admin.replace(node, &bay_path(testbed.spare_for(node.get(), 0)), None) {
            Ok(_) if testbed.is_halted() => {}
            Ok(_) => {
                testbed.count("nodes replaced", 1);
                if self.admin.status().is_fully_replaced(node) {
                    testbed.wipe_unused(&self.admin.volume, Nodes::single(node));
                }
            }
            Err(_) if testbed.impaired().contains(node) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Deals with the nodes that the volume never overwrites unasked: a directory that has diverged
    /// or was replaced, and a directory's backup in a bucket if no pack shows whose it is.
    pub fn clear_disowned_nodes(&self) -> Result<()> {
        let has_diverged = |node| self.members().node(node).condition().reason.contains(DIVERGED);
        let diverged = self.members().all().filter(has_diverged);
        assert!((diverged - self.testbed.impaired()).is_empty() || self.testbed.is_halted());
        if let Some(node) = self.members().online().iter().next()
            && !diverged.is_empty()
            && self.testbed.rng().bool()
        {
            self.testbed.give_up_copy();
            self.admin.volume.store().rollback().choose_own_state(node, false)?;
            self.admin.repair()?;
        }
        for node in self.members().all().iter() {
            let condition = self.members().node(node).condition();
            let is_disowned =
                [DIVERGED, "been replaced"].iter().any(|why| condition.reason.contains(why));
            let is_misplaced = || {
                let mut machine = self.testbed.machine();
                let buckets = machine.bays_of(node.get()).filter(|bay| bay.is_bucket);
                condition.reason.contains("other files")
                    && buckets.flat_map(|bay| &bay.media).any(|it| it.names.contains_key(META_DIR))
            };
            if condition.state == NodeState::Foreign && (is_disowned || is_misplaced()) {
                assert!(self.testbed.impaired().contains(node));
                self.testbed.check_copy_untouched();
                self.testbed.destroy(node.get());
                self.testbed.count("disowned nodes", 1);
                self.admin.repair()?;
            }
        }
        Ok(())
    }
}
