//! Brings nodes that have come back, or been made anew, into the running volume.

use std::io;

use super::Store;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::discovery::probe::FoundNode;
use crate::node::member::{NodeState, release_all};

impl Store {
    /// Brings nodes into use, and their labels and roots up to date.
    pub fn admit(&self, mut found: Vec<FoundNode>) {
        self.hold_back_older_state(&mut found);
        self.enlist(
            found
                .into_iter()
                .filter_map(|found| Some((found.node, self.members.admit(found)?)))
                .collect(),
        );
    }

    /// Makes nodes anew in their homes, which must be absent or blank. They start empty.
    pub fn recreate_nodes(&self, nodes: Nodes) {
        let made: Vec<_> =
            nodes.iter().filter_map(|id| Some((id, self.members.recreate(id)?))).collect();
        self.members.measure(made.iter().map(|(id, _)| *id).collect());
        self.enlist(made);
    }

    /// Puts attached nodes online, each unless it comes with a reason why it can only be read. If
    /// this machine is short of something, the next look will.
    fn enlist(&self, attached: Vec<(NodeId, io::Result<()>)>) {
        if !attached.is_empty()
            && let Err(error) = self.try_enlist(attached)
        {
            log::warn!("{error}");
        }
    }

    fn try_enlist(&self, attached: Vec<(NodeId, io::Result<()>)>) -> Result<()> {
        let members = &*self.members;
        let mut ready: Nodes = attached.iter().map(|(id, _)| *id).collect();
        let joining = ready - members.online();
        joining.iter().for_each(|id| self.segments.forget_latency(id));
        let unlisted =
            if joining.is_empty() { joining } else { self.scan_inventory_briefly(joining) };
        for id in (unlisted - members.readable()).iter() {
            members.detach(id, NodeState::Offline, "its files cannot be listed");
        }
        ready -= unlisted;
        for (id, marked) in attached {
            if let Err(why) = marked
                && ready.contains(id)
            {
                members.set_aside(id, &why);
                ready.remove(id);
            }
        }
        if members.settings().access.writes() {
            ready = (ready - joining) | members.prepare(ready & joining)?;
        }
        // No root is written while this is held, so none can pass these nodes by.
        let pause = self.journal.pause();
        // The mover may have retired some meanwhile.
        release_all((ready - members.all()).iter().map(|id| members.node(id)));
        ready = ready & members.all();
        if members.check_authoritative().is_ok() {
            ready = pause.inform(ready)?;
        }
        ready.iter().for_each(|id| members.node(id).set_state(NodeState::Online, ""));
        self.segments.update_placement();
        if !(ready & joining).is_empty() {
            members.note_change();
        }
        Ok(())
    }

    /// Goes on from the nodes at hand, though they are too few to rule out a rival.
    pub fn overrule_absent_nodes(&self) -> Result<()> {
        let (members, pause) = (&*self.members, self.journal.pause());
        // An earlier writer's root may still be on its way to a bucket, with an epoch that is about
        // to be skipped. It would make that node foreign, unless one of this process hides it.
        members.write_superblock(members.online() & members.buckets(), pause.contents())?;
        members.overrule_absent_nodes();
        Ok(())
    }
}
