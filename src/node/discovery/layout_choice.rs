//! Chooses the *layout*, which says what nodes a volume has and where they are, among the labels
//! that a search has found.
//!
//! The members are those of the elected superblock. Paths are trusted less, because a node that was
//! restored from a copy of the pool has the copy's paths in its label, and the copy may still
//! exist.

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::probe::FoundNode;
use super::search::NodeSearch;
use crate::format::codec;
use crate::format::election::Election;
use crate::format::label::{Label, Layout, NodeLocation};
use crate::format::nodes::NodeId;

/// Chooses a layout, within what the user has asked for.
pub(super) struct LayoutChooser {
    /// The nodes that were found where the user pointed. No path in a label displaces one of them.
    pub named: Vec<PathBuf>,
    /// The node whose state the user has chosen, if any.
    pub choice: Option<NodeId>,
}

/// A node that has a say in the layout, and the path at which it was found.
type Voter<'a> = (&'a Path, &'a FoundNode);

/// Whether a node lies where its own label says. Otherwise it has been moved or copied to `path`.
pub(super) fn is_at_own_location(path: &Path, label: &Label) -> bool {
    label.location().path() == path
}

impl LayoutChooser {
    pub fn is_named(&self, path: &Path) -> bool {
        self.named.iter().any(|named| named == path)
    }

    /// Probes the paths in `layout` and replaces it with the elected layout, until that leads to
    /// nothing new. `place` maps each path to the one to probe, if any.
    pub fn follow(
        &self,
        search: &mut NodeSearch,
        layout: &mut Layout,
        place: impl Fn(&Path) -> Option<PathBuf>,
    ) {
        let mut tried = Vec::new();
        while !tried.contains(layout) {
            tried.push(layout.clone());
            search.probe_all(layout.paths().filter_map(&place).collect());
            let voters = self.voters(search, layout);
            if let Some((elected, is_disputed)) = self.elect(&voters, layout) {
                *layout = with_trusted_paths(elected, layout, &voters, is_disputed);
            }
        }
    }

    /// Returns the nodes that have a say. Of several copies of one node, only one has.
    fn voters<'a>(&self, search: &'a NodeSearch, known: &Layout) -> Vec<Voter<'a>> {
        let nodes = search
            .nodes()
            .filter(|(path, found)| found.volume == known.volume && !search.is_excluded(path));
        let identity = |(_, found): &Voter| {
            (found.node, found.any_label().map(|label| label.location().incarnation))
        };
        let preference = |(path, found): &Voter| {
            let is_expected =
                known.location(found.node).is_some_and(|location| location.path() == *path);
            std::cmp::Reverse((self.is_named(path), is_expected, found.rank()))
        };
        nodes.sorted_by_key(preference).unique_by(identity).collect()
    }

    /// Returns the layout that goes with the elected superblock. A higher revision beside an older
    /// superblock comes from a change that a crash cut short, and that the volume has gone on
    /// without. A node's label file may have newer paths than its superblock.
    ///
    /// It also says whether some nodes have diverged from that superblock.
    fn elect<'a>(&self, voters: &[Voter<'a>], known: &Layout) -> Option<(&'a Layout, bool)> {
        let superblocks =
            Vec::from_iter(voters.iter().filter_map(|(_, found)| found.superblock.as_ref()));
        let winner = Election::run(&superblocks, self.choice).map(|election| election.winner);
        let holds_winner = |found: &FoundNode| {
            winner.is_none_or(|it| {
                it.nodes.contains(found.node) && found.rank() == Some(it.cluster_state().rank)
            })
        };
        let layouts = Vec::from_iter(
            (voters.iter().filter(|(_, found)| holds_winner(found)))
                .flat_map(|(_, found)| found.labels())
                .map(|label| &label.layout)
                .filter(|layout| {
                    winner.is_none_or(|it| it.file.label.layout.has_same_members(layout))
                }),
        );
        let votes = |layout: &Layout| layouts.iter().filter(|other| **other == layout).count();
        let preference =
            |it: &&Layout| (confirmations(it, voters) > 0, it.revision, votes(it), *it == known);
        let elected = layouts.iter().copied().unique_by(codec::encode).max_by_key(preference)?;
        Some((elected, winner.is_some_and(|it| !it.diverged.is_empty())))
    }
}

/// Counts the nodes that have this layout, and lie where it says.
fn confirmations(layout: &Layout, voters: &[Voter]) -> usize {
    let confirms = |(path, found): &&Voter| {
        found.labels().any(|label| label.layout == *layout && is_at_own_location(path, label))
    };
    voters.iter().filter(confirms).count()
}

/// Returns the `elected` layout, but with the `known` location of each node that it is not trusted
/// to move.
///
/// One confirmation is enough to move an absent node. To move a node that is present, most of the
/// voters must confirm the layout.
///
/// A layout that `is_disputed` and has no confirmation comes from a copy's nodes. Its other paths
/// lead to that copy, whose disks must neither vote nor be written to. They are marked off limits,
/// even for a node that has been found elsewhere, which gets its place when the search is over.
fn with_trusted_paths(
    elected: &Layout,
    known: &Layout,
    voters: &[Voter],
    is_disputed: bool,
) -> Layout {
    let confirmations = confirmations(elected, voters);
    let is_present = |node, location: &NodeLocation| {
        voters.iter().any(|(path, found)| found.node == node && *path == location.path())
    };
    let fits_known = known.locations().any(|(node, location)| is_present(node, location));
    let mut layout = elected.clone();
    for (node, location) in known.locations() {
        let stays = match is_present(node, location) {
            true => confirmations * 2 <= voters.len(),
            false => confirmations == 0 && fits_known,
        };
        if let Some(theirs) = elected.location(node)
            && stays
            && theirs.incarnation == location.incarnation
            && (&theirs.path, theirs.is_off_limits) != (&location.path, location.is_off_limits)
        {
            layout.locations[node.get()] = NodeLocation { role: theirs.role, ..location.clone() };
        }
    }
    if is_disputed && confirmations == 0 && fits_known {
        for (node, theirs) in elected.locations() {
            let is_known =
                known.location(node).is_some_and(|it| it.incarnation == theirs.incarnation);
            if !is_known && !is_present(node, theirs) {
                layout.locations[node.get()].is_off_limits = true;
            }
        }
    }
    layout.revision = layout.revision.saturating_add((layout != *elected).into());
    layout
}
