//! Keeps a volume to one process, however its nodes are reached.
//!
//! A writer goes ahead once more than half the members name no other holder. Two cannot both see that.

use super::settings::{Access, OpenSettings};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::backend::LockAcquisition;
use crate::node::lock_owner::{LockOwner, OwnerStatus};

/// What the nodes have shown of their holders.
#[derive(Default)]
pub(super) struct Hold {
    /// The nodes that name no other, and for a writer, name this process.
    unopposed: Nodes,
    /// Not yet overruled.
    rivals: Vec<(NodeId, LockOwner, OwnerStatus)>,
    /// They stay so on the nodes that come later.
    overruled: Vec<LockOwner>,
    /// Force is for those who had the volume at its opening, and not for one who takes it later.
    is_open: bool,
}

impl Hold {
    pub fn note(&mut self, node: NodeId, seized: &LockAcquisition) {
        self.rivals.retain(|(other, ..)| *other != node);
        self.rivals
            .extend(seized.other_owners.iter().map(|(rival, life)| (node, rival.clone(), *life)));
        if seized.other_owners.is_empty() && seized.registered.is_ok() {
            self.unopposed.insert(node);
        } else if !seized.other_owners.is_empty() {
            self.unopposed.remove(node);
        }
    }

    /// Only these nodes are known to name this process still.
    pub fn confirm(&mut self, nodes: Nodes) {
        self.unopposed = nodes;
    }

    pub fn note_unopposed(&mut self, node: NodeId) {
        self.unopposed.insert(node);
    }

    /// Fails if another process may have the volume. Otherwise returns the names to be cleared.
    pub fn overrule(
        &mut self,
        members: Nodes,
        settings: &OpenSettings,
    ) -> Result<Vec<(NodeId, LockOwner)>> {
        let is_ours = (self.unopposed & members).len() > members.len() / 2;
        let rivals = std::mem::take(&mut self.rivals);
        let is_opening = !std::mem::replace(&mut self.is_open, true);
        let is_new = |rival: &LockOwner| !self.overruled.iter().any(|it| it.has_same_token(rival));
        let new = Vec::from_iter(rivals.iter().filter(|(_, rival, _)| is_new(rival)));
        match new.iter().max_by_key(|(.., life)| *life == OwnerStatus::Running) {
            Some((_, rival, life)) if !is_ours => match () {
                () if settings.force && is_opening => {
                    log::warn!("taking the volume over from {rival}")
                }
                // These change nothing, and are how one finds out what to do.
                () if settings.access == Access::Salvage && *life == OwnerStatus::Unknown => {
                    log::warn!("{rival} may be changing the volume");
                }
                () => return Err(Error::Held { holder: rival.to_string() }),
            },
            _ => {}
        }
        self.overruled.extend(new.into_iter().map(|(_, rival, _)| rival.clone()));
        self.unopposed |= rivals.iter().map(|(node, ..)| *node).collect();
        Ok(rivals.into_iter().map(|(node, rival, _)| (node, rival)).collect())
    }
}
