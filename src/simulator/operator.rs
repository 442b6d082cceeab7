//! The commands that an operator gives, and what each may answer.

use fastrand::Rng;

use super::disk::bay_path;
use super::run::Faults;
use super::site::Site;
use crate::admin::Admin;
use crate::cluster::{DIVERGED, Membership};
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::label::Roster;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::member::NodeState;
use crate::node::names::META_DIR;

/// More would only make a seed slow.
const MOST_MEMBERS: usize = 20;

pub(super) struct Operator<'a> {
    pub site: &'a Site,
    pub repairer: &'a Admin,
}

impl Operator<'_> {
    fn members(&self) -> &Membership {
        self.repairer.volume.store().cluster().members()
    }

    pub fn do_something(&self, faults: Faults, rng: &mut Rng) -> Result<()> {
        let (site, repairer) = (self.site, self.repairer);
        // A repair on order gives up what only absent nodes have.
        let choice = rng.u8(..if faults == Faults::Absences { 12 } else { 16 });
        if (3..12).contains(&choice) && faults != Faults::None && rng.u8(..4) == 0 {
            site.halt_soon(rng.choice([10, 40, 150]).unwrap());
            site.count("cuts aimed at a change of shape", 1);
        }
        let result = match choice {
            0 => repairer.scrub().map(|_| site.count("scrubs", 1)),
            1 | 2 => repairer
                .convert(rng.choice(CodeKind::ALL).copied(), None)
                .map(|bytes| site.count("bytes converted", bytes)),
            3 | 4 if self.members().all().len() < MOST_MEMBERS => self.add(rng.usize(1..5), rng),
            5 => self.keep_leaving_nodes(),
            6 => repairer.rebalance().map(|bytes| site.count("bytes rebalanced", bytes)),
            7 | 8 => self.change_parity(rng),
            3 | 4 | 9..12 => self.remove(self.choose_to_remove(rng)),
            12 => repairer.repair().map(|report| site.count("segments rebuilt", report.segments)),
            _ => self.replace(
                rng.choice(Vec::from_iter(self.members().roster().members.iter())).unwrap(),
            ),
        };
        match result {
            // The mover goes on with it once the nodes are back.
            Err(Error::Degraded { .. } | Error::MembersAbsent { .. })
                if !site.impaired().is_empty() =>
            {
                Ok(())
            }
            result => result,
        }
    }

    fn add(&self, count: usize, rng: &mut Rng) -> Result<()> {
        let (site, old) = (self.site, self.members().roster());
        let numbers = self.repairer.volume.store().roster().unused_node_ids(count)?;
        let new = Nodes::from(numbers.clone());
        let bay =
            |node: &NodeId| bay_path(site.spare_for(node.get(), rng.choice([0, 0, 2]).unwrap()));
        let paths: Vec<_> = numbers.iter().map(bay).collect();
        site.propose(Roster { members: old.members | new, ..old });
        match self.repairer.add(&paths, None) {
            Ok(given) => {
                assert_eq!(given, numbers);
                site.count("nodes added", count as u64);
            }
            Err(_) if !(site.impaired() & new).is_empty() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn keep_leaving_nodes(&self) -> Result<()> {
        let (layout, leaving) = (self.members().layout(), self.members().leaving());
        let Some(node) = leaving.iter().next().filter(|node| !self.site.impaired().contains(*node))
        else {
            return Ok(());
        };
        // The mover must not be done with it first.
        let _held = self.repairer.volume.maintenance().mover().block_migrations();
        if self.repairer.volume.store().packs().table().node_totals(node).assigned.files < 4 {
            return Ok(());
        }
        let old = layout.roster();
        self.site.propose(Roster { members: old.members | Nodes::single(node), ..old });
        match self.repairer.add(&[layout.locations[node.get()].path().into()], None) {
            Ok(given) => assert_eq!(given, [node]),
            Err(Error::Interrupted) => return Ok(()),
            Err(error) => return Err(error),
        }
        self.site.count("removals taken back", 1);
        Ok(())
    }

    fn change_parity(&self, rng: &mut Rng) -> Result<()> {
        let old = self.members().roster();
        let parity = rng.usize(1..old.max_stripe_len().min(7));
        if self.site.propose(Roster { parity: parity as u8, ..old }) {
            self.repairer.convert(None, Some(parity))?;
            self.site.count("changes of parity", 1);
            if !self.site.is_halted() {
                self.site.note_tolerance(parity);
            }
        }
        Ok(())
    }

    /// Those that are away, and now and then others.
    fn choose_to_remove(&self, rng: &mut Rng) -> Nodes {
        let (members, absent) = (self.members().roster().members, self.members().absent());
        let others = rng.usize(usize::from(absent.is_empty())..3);
        absent | self.members().leaving() | rng.choose_multiple(members.iter(), others).into()
    }

    fn remove(&self, nodes: Nodes) -> Result<()> {
        let (site, old) = (self.site, self.members().roster());
        let (roster, dead) =
            (Roster { members: old.members - nodes, ..old }, nodes - self.members().readable());
        site.propose(roster);
        match self.repairer.remove(nodes) {
            Ok(_) if site.is_halted() => {}
            Ok(_) => {
                site.note_homes(&self.repairer.volume);
                site.note_removed(nodes, roster);
                site.count("live nodes removed", (nodes - dead).len() as u64);
                site.count("dead nodes removed", dead.len() as u64);
            }
            Err(Error::TooFewLeft { .. }) if !roster.is_valid() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Adds disks if that takes it, as the error advises.
    pub fn finish_removals(&self, excuse: impl Fn(Error) -> Result<()>) -> Result<()> {
        for _ in 0..8 {
            match self.remove(self.members().leaving()) {
                Err(error @ (Error::NoSpace | Error::NoInodes | Error::QuotaReached)) => {
                    excuse(error)?
                }
                result => return result,
            }
            self.site.count("removals that needed more disks", 1);
            self.add(2, &mut self.site.rng())?;
        }
        panic!("no number of disks is enough: {:#?}", self.repairer.status())
    }

    fn replace(&self, node: NodeId) -> Result<()> {
        let site = self.site;
        match self.repairer.replace(node, &bay_path(site.spare_for(node.get(), 0)), None) {
            Ok(_) if site.is_halted() => {}
            Ok(_) => {
                site.count("nodes replaced", 1);
                if self.repairer.status().is_fully_replaced(node) {
                    site.wipe_unused(&self.repairer.volume, Nodes::single(node));
                }
            }
            Err(_) if site.impaired().contains(node) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// A directory that has diverged or was replaced is never overwritten unasked. Nor is a
    /// directory's backup in a bucket, if no pack tells whose it is.
    pub fn clear_disowned_nodes(&self) -> Result<()> {
        let has_diverged = |node| self.members().node(node).condition().reason.contains(DIVERGED);
        let diverged = self.members().all().filter(has_diverged);
        assert!((diverged - self.site.impaired()).is_empty() || self.site.is_halted());
        if let Some(node) = self.members().online().iter().next()
            && !diverged.is_empty()
            && self.site.rng().bool()
        {
            self.site.give_up_copy();
            self.repairer.volume.store().rollback().choose_own_state(node, false)?;
            self.repairer.repair()?;
        }
        for node in self.members().all().iter() {
            let condition = self.members().node(node).condition();
            let is_disowned =
                [DIVERGED, "been replaced"].iter().any(|why| condition.reason.contains(why));
            let is_misplaced = || {
                let mut world = self.site.world();
                let buckets = world.bays_of(node.get()).filter(|bay| bay.is_bucket);
                condition.reason.contains("other files")
                    && buckets.flat_map(|bay| &bay.media).any(|it| it.names.contains_key(META_DIR))
            };
            if condition.state == NodeState::Foreign && (is_disowned || is_misplaced()) {
                assert!(self.site.impaired().contains(node));
                self.site.check_copy_untouched();
                self.site.destroy(node.get());
                self.site.count("disowned nodes", 1);
                self.repairer.repair()?;
            }
        }
        Ok(())
    }
}
