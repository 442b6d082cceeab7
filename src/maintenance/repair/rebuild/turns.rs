//! The turns that packs take at the disks, so that a disk goes through one file at a time.
//!
//! A pack asks for all its disks at once, and waits only for packs that asked before it. So no two
//! packs wait for each other. The lock on the line is a leaf.

use crate::config::repair::READ_TURN_OVERLAP_PERCENT;
use crate::format::nodes::Nodes;
use crate::runtime::{Condvar, Mutex};

/// A line of packs that have asked for some nodes.
pub(super) struct Turns {
    /// Whether a pack that wants the first nodes must wait for one that has the second.
    must_wait: fn(Nodes, Nodes) -> bool,
    line: Mutex<Line>,
    changed: Condvar,
}

#[derive(Default)]
struct Line {
    /// The packs that have their turn or wait for it, each with its ticket, oldest first.
    entries: Vec<(u64, Nodes)>,
    next_ticket: u64,
}

/// A pack's turn, which lasts until this is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    ticket: u64,
}

impl Turns {
    /// Turns at writing. A node is written by one pack at a time.
    pub fn for_writing() -> Self {
        Self::new(|wanted, held| !(wanted & held).is_empty())
    }

    /// Turns at reading. Packs with about the same helpers follow one another. Packs that have only
    /// a few in common share those, since waiting would leave all the other disks idle.
    pub fn for_reading() -> Self {
        Self::new(|wanted, held| {
            100 * (wanted & held).len() > READ_TURN_OVERLAP_PERCENT * wanted.len()
        })
    }

    fn new(must_wait: fn(Nodes, Nodes) -> bool) -> Self {
        Self { must_wait, line: Mutex::default(), changed: Condvar::default() }
    }

    /// Waits for a turn at `nodes`.
    pub fn take(&self, nodes: Nodes) -> Turn<'_> {
        let mut line = self.line.lock();
        let ticket = line.next_ticket;
        line.next_ticket += 1;
        line.entries.push((ticket, nodes));
        while line.entries.iter().any(|it| it.0 < ticket && (self.must_wait)(nodes, it.1)) {
            self.changed.wait(&mut line);
        }
        Turn { turns: self, ticket }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.line.lock().entries.retain(|(ticket, _)| *ticket != self.ticket);
        self.turns.changed.notify_all();
    }
}
