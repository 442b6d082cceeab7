//! The space that packs in memory will take on their nodes, and that no measurement shows yet.

use super::node_space::SpaceAmount;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;

struct Booking {
    pack: PackId,
    nodes: Nodes,
    /// The length of each of the pack's files. While the pack is open, this is the most that it can
    /// be.
    file_bytes: u64,
    is_closed: bool,
}

/// One booking for each pack that has been placed and is not yet durable, or whose files are
/// being rebuilt on other nodes.
#[derive(Default)]
pub(super) struct Bookings(Vec<Booking>);

impl Bookings {
    /// Books a file of up to `file_bytes` on each of `nodes` for an open pack.
    pub fn add(&mut self, pack: PackId, nodes: Nodes, file_bytes: u64) {
        self.0.push(Booking { pack, nodes, file_bytes, is_closed: false });
    }

    /// Sets the final length of a pack's files.
    pub fn close(&mut self, pack: PackId, file_bytes: u64) {
        for booking in self.0.iter_mut().filter(|booking| booking.pack == pack) {
            (booking.file_bytes, booking.is_closed) = (file_bytes, true);
        }
    }

    /// The nodes on which a pack has booked space.
    pub fn nodes_of(&self, pack: PackId) -> Nodes {
        self.0.iter().find(|it| it.pack == pack).map_or(Nodes::EMPTY, |it| it.nodes)
    }

    pub fn remove(&mut self, pack: PackId) {
        self.0.retain(|booking| booking.pack != pack);
    }

    /// What all packs have booked on a node.
    pub fn on(&self, node: NodeId) -> SpaceAmount {
        self.sum(|booking| booking.nodes.contains(node))
    }

    /// What the closed packs have booked on a node.
    pub fn closed_on(&self, node: NodeId) -> SpaceAmount {
        self.sum(|booking| booking.is_closed && booking.nodes.contains(node))
    }

    fn sum(&self, counts: impl Fn(&Booking) -> bool) -> SpaceAmount {
        let bookings = self.0.iter().filter(|booking| counts(booking));
        let amounts = bookings.map(|booking| SpaceAmount { bytes: booking.file_bytes, files: 1 });
        amounts.fold(SpaceAmount::default(), SpaceAmount::plus)
    }
}
