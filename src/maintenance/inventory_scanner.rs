//! Decides when the files on the nodes are listed. A listing wakes the disks, so a node is scanned
//! only for one of three reasons:
//!
//! - It is *unlisted*: it has not been scanned since it came online.
//! - A rescan has been requested, as when its directory seems to have been changed.
//! - It has *leftovers*: garbage files that an earlier deletion or write failed to remove.
//!
//! A scan that failed leaves its node with leftovers, and the delays before further scans double.

use std::sync::Arc;
use std::time::Duration;

use super::activity::time_left;
use super::scheduler::Next;
use crate::config::maintenance::{
    BACKSTOP_INTERVAL, LEFTOVER_SCAN_DELAY, LEFTOVER_SCAN_DELAY_FACTOR, MAX_SCAN_DELAY_DOUBLINGS,
    MIN_WAKE_INTERVAL, SCAN_DELAY, SCAN_DELAY_FACTOR,
};
use crate::format::nodes::Nodes;
use crate::runtime::{self, Instant, Signal};
use crate::store::Store;

/// The task that runs inventory scans.
pub(super) struct InventoryScanner {
    store: Arc<Store>,
    shutdown: Arc<Signal>,
    last_scan_ended_at: Instant,
    last_scan_took: Duration,
    /// How many scans in a row have been of nodes with leftovers.
    repeats: u32,
}

impl InventoryScanner {
    pub fn new(store: &Arc<Store>, shutdown: &Arc<Signal>) -> Self {
        Self {
            store: store.clone(),
            shutdown: shutdown.clone(),
            last_scan_ended_at: Instant::now(),
            last_scan_took: Duration::ZERO,
            repeats: 0,
        }
    }

    /// Scans the nodes that are due, or says when the next will be.
    pub fn step(&mut self) -> Next {
        let (inventory, cluster) = (self.store.packs().inventory(), self.store.cluster());
        let readable = cluster.members().readable();
        let unlisted = inventory.unlisted_nodes() & readable;
        let leftovers = inventory.nodes_with_leftovers() & readable;
        let may_delete =
            cluster.epochs().is_established() && cluster.quorum().check_authoritative().is_ok();

        let (elapsed, mut delays) = (self.last_scan_ended_at.elapsed(), vec![BACKSTOP_INTERVAL]);
        let mut if_due = |nodes: Nodes, delay: Duration| match time_left(delay, elapsed) {
            Some(left) if !nodes.is_empty() => {
                delays.push(left);
                Nodes::EMPTY
            }
            _ => nodes,
        };
        let mut nodes = (unlisted - leftovers) | (inventory.nodes_to_rescan() & readable);
        nodes |= if_due(unlisted, self.backoff(SCAN_DELAY, SCAN_DELAY_FACTOR));
        if may_delete {
            nodes |=
                if_due(leftovers, self.backoff(LEFTOVER_SCAN_DELAY, LEFTOVER_SCAN_DELAY_FACTOR));
        }
        if (nodes & unlisted).is_empty() {
            // Repair waits for the first scan of a node, so that is not put off. Any other scan
            // lets the disks rest after the last one.
            nodes = if_due(nodes, self.last_scan_took * SCAN_DELAY_FACTOR);
        }
        if self.repeats > 0 && leftovers.is_empty() {
            // A deletion that fails again does so soon after the scan that found its file.
            match time_left(SCAN_DELAY, elapsed) {
                Some(left) => delays.push(left),
                None => self.repeats = 0,
            }
        }
        if nodes.is_empty() {
            return Next::when_woken_or_after(delays);
        }
        self.scan(nodes, !(nodes & leftovers).is_empty());
        Next::After(MIN_WAKE_INTERVAL)
    }

    /// The delay after the last scan: `least`, doubled for each repeat, or `factor` times as long
    /// as that scan took, whichever is longer.
    fn backoff(&self, least: Duration, factor: u32) -> Duration {
        (least * (1 << self.repeats)).max(self.last_scan_took * factor)
    }

    fn scan(&mut self, nodes: Nodes, is_repeat: bool) {
        let _pauses = runtime::exclude_pauses();
        let began = Instant::now();
        self.store.garbage().scan_inventory(nodes, || !self.shutdown.is_raised());
        self.repeats = if is_repeat { MAX_SCAN_DELAY_DOUBLINGS.min(self.repeats + 1) } else { 0 };
        (self.last_scan_ended_at, self.last_scan_took) = (Instant::now(), began.elapsed());
    }
}
