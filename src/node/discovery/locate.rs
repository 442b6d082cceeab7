//! Finds all of a volume's nodes from the name that the user has given, wherever they have moved.
//!
//! The search starts from one node's label, the *seed*, and probes the paths in it. If the seed is
//! not where its label says, the pool has been moved or copied, and the other nodes are looked for
//! at the corresponding new paths. If too few are found, the search widens to the directories
//! beneath the name.
//!
//! A copy of a pool must never be given the original's nodes, or it would write to them. So a pool
//! counts as a copy as soon as any node is found both at its new path and at its old one.

use std::cmp::Reverse;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::layout_choice::{LayoutChooser, is_at_own_location};
pub(crate) use super::path_list::split_list;
use super::path_mapping::PathMapping;
use super::probe::{FoundNode, ProbeResult};
use super::search::NodeSearch;
use crate::error::{Error, Result};
use crate::format::label::{Layout, NodeLocation};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::storage::Storage;
use crate::text;

/// The outcome of a search for a volume.
pub(crate) struct LocatedVolume {
    /// The volume's layout, with the locations at which the nodes are now.
    pub layout: Layout,
    /// For each node, what is at its location.
    pub probes: Vec<(NodeId, io::Result<ProbeResult>)>,
}

/// Finds the volume that `name` stands for: a pool, a node, a directory above the nodes, or a list
/// of those. The paths must be absolute and free of links. The `excluded` nodes count as
/// unreadable.
pub(crate) fn locate(
    storage: &Arc<dyn Storage>,
    name: &Path,
    timeout: Duration,
    excluded: &[PathBuf],
) -> Result<LocatedVolume> {
    locate_state(storage, name, timeout, excluded, None)
}

/// Finds a volume as `locate` does. With a `choice`, the members are those of that node's state.
pub(crate) fn locate_state(
    storage: &Arc<dyn Storage>,
    name: &Path,
    timeout: Duration,
    excluded: &[PathBuf],
    choice: Option<NodeId>,
) -> Result<LocatedVolume> {
    let mut wide = NodeSearch::new(storage, timeout, excluded);
    let places = split_list(name, |path| wide.is_directory(path));
    let near = match &places[..] {
        [only] => locate_from(NodeSearch::new(storage, timeout, excluded), only, &[], choice),
        _ => Err(Error::NotAVolume { path: name.into() }),
    };
    if near
        .as_ref()
        .map_or_else(|error| !matches!(error, Error::NotAVolume { .. }), LocatedVolume::is_enough)
    {
        return near;
    }
    wide.probe_beneath(places.clone());
    let known = |found: &FoundNode| near.iter().all(|near| near.layout.volume == found.volume);
    let named: Vec<_> =
        wide.nodes().filter(|(_, found)| known(found)).map(|(path, _)| path.to_owned()).collect();
    let was_seen = |path: &PathBuf| {
        near.iter().any(|near| near.layout.paths().any(|location| location == path))
    };
    if named.iter().all(was_seen) {
        return near;
    }
    wide.keep_only(|path| named.iter().any(|node| node == path));
    wide.check_unambiguous(name)?;
    for place in places.iter().filter(|place| !named.iter().any(|path| path.starts_with(place))) {
        log::warn!("warning: there is no node of the volume at {}", text::printable(place));
    }
    let is_named = |place: &&PathBuf| named.iter().any(|path| path.starts_with(place));
    locate_from(wide, places.iter().find(is_named).unwrap_or(&places[0]), &named, choice)
}

impl LocatedVolume {
    /// Whether no more members are absent than the parity makes up for.
    fn is_enough(&self) -> bool {
        let absent = self.probes.iter().filter(|(id, seen)| {
            self.layout.roster().members.contains(*id) && !matches!(seen, Ok(ProbeResult::Node(_)))
        });
        absent.count() <= self.layout.parity.into()
    }
}

/// Finds the volume from a seed at or inside `start`. `named_nodes` are further nodes that the user
/// has pointed at.
fn locate_from(
    mut search: NodeSearch,
    start: &Path,
    named_nodes: &[PathBuf],
    choice: Option<NodeId>,
) -> Result<LocatedVolume> {
    let (mut seed_path, seed) = search.seed(start)?;
    let chooser =
        LayoutChooser { named: search.nodes().map(|(path, _)| path.into()).collect(), choice };
    // Whoever made a link in the pool chose where it leads, so its target does not count as named
    // by the user.
    let named = if seed_path.starts_with(start) { &seed_path } else { start };
    search.act_for_owner(&seed, named).map_err(Error::io("read the volume", start))?;
    let is_other_kind = search.storage().accepts_copies()
        && search.storage().bucket_bytes(&seed_path).is_some() != seed.location().is_bucket();
    if !is_other_kind && search.is_link_to(seed.location().path(), &seed_path) {
        // The label's path is a link to where the node was found, so the volume has not moved.
        seed_path = seed.location().path().into();
    }
    let mut layout = seed.layout.clone();
    let mapping = PathMapping::between(&seed, &seed_path);

    let in_pool = |path: &&Path| path.parent() == seed.location().path().parent();
    if let Some(pool) = seed_path.parent().filter(|_| named_nodes.is_empty())
        && layout.paths().filter(in_pool).count() > 1
    {
        // The error is ignored, because nodes that are named one by one need no readable parent.
        let _ = search.probe_children(pool);
    }
    // Nodes that the user has pointed at say nothing of what lies beside them.
    let mapping = Some(&mapping).filter(|_| named_nodes.is_empty());
    chooser.follow(&mut search, &mut layout, |path| mapping?.apply(path));
    if is_other_kind {
        probe_for_missing(&mut search, &layout);
        chooser.follow(&mut search, &mut layout, |_| None);
        return assign_locations(search, layout, &chooser, mapping, true);
    }

    // A node found both here and where it used to be shows that this is a copy.
    let old_paths = Vec::from_iter(layout.paths().map(Path::to_owned));
    search.probe_all(old_paths.clone());
    // The mapping cannot tell a copy under another name from the original that lies beside it.
    let is_original = |(path, found): (&Path, &FoundNode)| {
        found.node == seed.node && path == seed.location().path() && !chooser.is_named(path)
    };
    let is_beside_original = seed_path != seed.location().path()
        && !old_paths.contains(&seed_path)
        && mapping.is_some_and(|mapping| mapping.is_identity())
        && search.members(&layout).any(is_original);
    let is_here = |path: &Path| match mapping {
        Some(_) if is_beside_original && old_paths.iter().any(|old| old == path) => false,
        Some(mapping) => mapping.is_new_location(path),
        None => named_nodes.iter().any(|node| node == path),
    };
    let ids = |here: bool| -> Nodes {
        let members = search.members(&layout).filter(|(path, _)| is_here(path) == here);
        members.map(|(_, found)| found.node).collect()
    };
    let (here, there) = (ids(true), ids(false));
    let is_copy = !(here & there).is_empty()
        || !(here & in_other_pools(&search, &layout, is_here)).is_empty();
    if is_copy {
        search.keep_only(is_here);
    } else {
        chooser.follow(&mut search, &mut layout, |path| Some(path.into()));
    }
    let mapping = mapping.filter(|_| !is_beside_original && (is_copy || here.len() > there.len()));
    assign_locations(search, layout, &chooser, mapping, is_copy)
}

/// Probes the original locations of the nodes that a downloaded or uploaded copy is missing. Such a
/// copy is only read, so it may use the original's nodes. It does so only while it has too few, and
/// asks servers last, because the original may have changed, be in use or not answer.
fn probe_for_missing(search: &mut NodeSearch, layout: &Layout) {
    for in_buckets in [false, true] {
        let found: Nodes = search.members(layout).map(|(_, found)| found.node).collect();
        let missing = layout.roster().members - found;
        if missing.len() > layout.parity.into() {
            let locations =
                (missing - layout.off_limits()).iter().filter_map(|node| layout.location(node));
            let locations = locations.filter(|location| location.is_bucket() == in_buckets);
            search.probe_all(locations.map(|location| location.path().into()).collect());
        }
    }
}

/// Returns the nodes that are found elsewhere by following the labels of the nodes outside this
/// pool. If this pool has one of them too, then the outside nodes belong to another pool, which has
/// been moved.
fn in_other_pools(search: &NodeSearch, layout: &Layout, is_here: impl Fn(&Path) -> bool) -> Nodes {
    let outside = search.members(layout).filter(|(path, _)| !is_here(path));
    let labels = outside
        .filter_map(|(path, found)| found.any_label().filter(|it| is_at_own_location(path, it)));
    let paths = labels.flat_map(|label| label.layout.paths());
    let is_new = |path: &&Path| !is_here(path) && layout.paths().all(|known| known != *path);
    let mut other = search.restarted();
    other.probe_all(paths.filter(is_new).unique().map(Path::to_owned).collect());
    other.members(layout).filter(|(path, _)| !is_here(path)).map(|(_, found)| found.node).collect()
}

/// Gives every node a location: where it was found, or else where it should be rebuilt.
fn assign_locations(
    mut search: NodeSearch,
    old: Layout,
    chooser: &LayoutChooser,
    mapping: Option<&PathMapping>,
    is_copy: bool,
) -> Result<LocatedVolume> {
    let moved = |path: &Path| mapping.and_then(|mapping| mapping.apply(path));
    let storage = search.storage().clone();
    let relocate = |location: &NodeLocation, path: &Path| {
        storage
            .location_at(path, location.incarnation, location.role)
            .with_bucket_bytes(location.bucket_bytes)
    };
    let mut layout = old.clone();
    for id in (old.nodes() - old.off_limits()).iter() {
        let location = &mut layout.locations[id.get()];
        match moved(location.path()) {
            Some(path) if storage.bucket_bytes(&path).is_some() != location.is_bucket() => {
                *location = relocate(location, &path)
            }
            Some(path) => location.path = path.into(),
            None => location.is_off_limits = is_copy,
        }
        if let Some(point) = moved(Path::new(&location.mount_point)).filter(|_| {
            // A mount point that was the old pool itself has not moved along.
            mapping.is_some_and(|mapping| Path::new(&location.mount_point) != mapping.old_prefix())
        }) {
            location.mount_point = point.into();
        }
    }
    let allowed = old.nodes() - layout.off_limits();
    search
        .probe_all(allowed.iter().map(|node| layout.locations[node.get()].path().into()).collect());
    for id in allowed.iter() {
        let location = &mut layout.locations[id.get()];
        if let Some(real) = search.link_target(location.path()) {
            *location = relocate(location, real);
        }
    }
    let expected = layout.locations.clone();

    let mut placed = Nodes::EMPTY;
    for id in old.nodes().iter() {
        let location = &mut layout.locations[id.get()];
        let candidates = search.members(&old).filter(|(_, found)| found.node == id);
        let best = candidates.max_by_key(|(path, found)| {
            let revision = found.any_label().map(|label| label.layout.revision);
            (chooser.is_named(path), *path == location.path(), revision, Reverse(*path))
        });
        if let Some((path, _)) = best {
            *location = relocate(location, path);
            placed |= Nodes::single(id);
        }
    }
    // If a node has taken an absent node's location, the absent one gets a location that was
    // vacated.
    let taken: Vec<_> = placed.iter().map(|i| layout.locations[i.get()].path.clone()).collect();
    let left = placed.iter().map(|id| &expected[id.get()]);
    let mut left = left.filter(|location| !taken.contains(&location.path));
    for id in (old.nodes() - placed).iter() {
        let location = &mut layout.locations[id.get()];
        if taken.contains(&location.path)
            && let Some(vacant) = left.next()
        {
            *location = NodeLocation {
                incarnation: location.incarnation,
                role: location.role,
                ..vacant.clone()
            };
        }
    }
    layout.revision = layout.revision.saturating_add((layout != old).into());

    let mut probes = Vec::new();
    for (node, location) in layout.locations() {
        let result = search.take(location.path())?;
        probes.push((node, result));
    }
    Ok(LocatedVolume { layout, probes })
}
