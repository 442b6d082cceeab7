//! How many of which nodes must have been written or read. With n members and parity r, k = n − r.
//!
//! While the roster changes, the old roster and the new must both agree. So whichever of the two a
//! later process starts from, it meets a node that knows of the change.

use super::label::Roster;
use super::nodes::Nodes;

/// How many members a read needs: k.
pub(crate) fn read_quorum(roster: Roster) -> usize {
    roster.members.len() - roster.parity()
}

/// How many members a write must reach: a majority, and k + 1, or only k where r = 1.
pub(crate) fn write_quorum(roster: Roster) -> usize {
    (read_quorum(roster) + usize::from(roster.parity > 1)).max(roster.members.len() / 2 + 1)
}

/// How many members of the old roster must record a change of the roster. They are asked to keep no
/// new data, so a majority and k will do. That allows r dead nodes to be removed.
pub(super) fn outgoing_quorum(roster: Roster) -> usize {
    read_quorum(roster).max(roster.members.len() / 2 + 1)
}

/// The rosters of which a write needs a quorum.
#[derive(Clone, Copy)]
pub(crate) struct QuorumRules {
    pub roster: Roster,
    /// The roster before the last change, until that change has been acknowledged.
    pub former: Option<Roster>,
}

impl QuorumRules {
    /// Returns `None` if a write that has reached these nodes may be acknowledged. Otherwise it
    /// returns how many members of a roster they include, and how many are needed.
    pub fn shortfall(self, reached: Nodes) -> Option<(usize, usize)> {
        let former = self.former.map(|roster| (roster, outgoing_quorum(roster)));
        let tests = [(self.roster, write_quorum(self.roster))].into_iter().chain(former);
        tests
            .map(|(roster, needed)| ((reached & roster.members).len(), needed))
            .find(|(have, needed)| have < needed)
    }

    /// Whether one of `witnesses` is sure to have the newest superblock that was acknowledged.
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
