//! How many of which nodes must have been written, or heard.
//!
//! While the roster changes, the old one and the new must both agree. So whichever of the two a
//! later process starts from, it meets a node that knows of the change.

use super::label::Roster;
use super::nodes::Nodes;

/// How many members a read needs: k.
pub(crate) fn read_quorum(roster: Roster) -> usize {
    roster.members.len() - roster.parity()
}

/// How many a write must reach: one more than a read needs, and a majority.
pub(crate) fn write_quorum(roster: Roster) -> usize {
    (read_quorum(roster) + usize::from(roster.parity > 1)).max(roster.members.len() / 2 + 1)
}

/// How many must hear that they are a roster no more. They are asked to keep no new data, so k
/// will do, and r dead nodes can be removed.
pub(super) fn outgoing_quorum(roster: Roster) -> usize {
    read_quorum(roster).max(roster.members.len() / 2 + 1)
}

#[derive(Clone, Copy)]
pub(crate) struct QuorumRules {
    pub roster: Roster,
    pub former: Option<Roster>,
}

impl QuorumRules {
    /// Unless a write to these nodes counts: how many of a roster they are, and how many it takes.
    pub fn shortfall(self, reached: Nodes) -> Option<(usize, usize)> {
        let former = self.former.map(|roster| (roster, outgoing_quorum(roster)));
        let tests = [(self.roster, write_quorum(self.roster))].into_iter().chain(former);
        tests
            .map(|(roster, needed)| ((reached & roster.members).len(), needed))
            .find(|(have, needed)| have < needed)
    }

    /// Whether these nodes include one that has the newest root which was acknowledged.
    pub fn must_include_newest(self, witnesses: Nodes) -> bool {
        [self.roster].into_iter().chain(self.former).all(|roster| {
            (witnesses & roster.members).len() + outgoing_quorum(roster) > roster.members.len()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::nodes::NodeId;

    fn subsets(count: usize) -> impl Iterator<Item = Nodes> + Clone {
        (0..1u32 << count)
            .map(move |bits| Nodes::first(count).filter(|node| bits >> node.0 & 1 == 1))
    }

    #[test]
    fn whoever_is_sure_has_met_every_acknowledged_change() {
        let rosters =
            subsets(6).flat_map(|members| (1..6).map(move |parity| Roster { members, parity }));
        let rosters: Vec<_> = rosters.filter(|roster| roster.is_valid()).collect();
        for &old in
            rosters.iter().filter(|roster| roster.members == Nodes::first(roster.members.len()))
        {
            let before = QuorumRules { roster: old, former: None };
            for &new in &rosters {
                let during = QuorumRules { roster: new, former: Some(old) };
                let after = QuorumRules { roster: new, former: None };
                for (writer, reader) in
                    [(before, before), (during, before), (before, during), (after, during)]
                {
                    let counts = subsets(6).filter(|reached| writer.shortfall(*reached).is_none());
                    assert!(
                        counts
                            .into_iter()
                            .all(|reached| !reader.must_include_newest(Nodes::first(6) - reached))
                    );
                }
            }
        }
    }

    #[test]
    fn the_survivors_of_r_losses_are_sure_and_can_part_with_the_dead() {
        let old = Roster { members: Nodes::first(16), parity: 5 };
        let alive = old.members.filter(|node| node >= NodeId(5));
        assert!(QuorumRules { roster: old, former: None }.must_include_newest(alive));
        assert_eq!(QuorumRules { roster: old, former: None }.shortfall(alive), Some((11, 12)));
        let new = Roster { members: alive, ..old };
        assert_eq!(QuorumRules { roster: new, former: Some(old) }.shortfall(alive), None);
    }
}
