//! Finds a volume's nodes from one directory, by their labels, wherever they have gone.

use std::cmp::Reverse;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::layout_choice::{Guide, is_at_home};
use super::probe::{FoundNode, ProbeResult};
use super::search::Search;
use crate::error::{Error, Result};
use crate::format::label::{Label, Layout, NodeLocation};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::s3::S3Address;
use crate::node::storage::Storage;
use crate::text;

pub(crate) struct LocatedVolume {
    /// With the homes as they are now.
    pub layout: Layout,
    /// For each node, what stands at its home.
    pub probes: Vec<(NodeId, io::Result<ProbeResult>)>,
}

/// The paths in a list, which has `:` between them. A path that `exists` is none, whatever is in it.
pub(crate) fn split_list(name: &Path, exists: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let parts = name.as_os_str().as_bytes().split(|byte| *byte == b':').map(Vec::from);
    let join_address = |first: Vec<u8>, next: Vec<u8>| match first.eq_ignore_ascii_case(b"s3")
        && next.starts_with(b"//")
    {
        true => Ok([first, next].join(&b':')),
        false => Err((first, next)),
    };
    let parts = Vec::from_iter(parts.coalesce(join_address));
    let (mut paths, mut rest) = (Vec::new(), &parts[..]);
    while !rest.is_empty() {
        let front = |len: usize| PathBuf::from(OsString::from_vec(rest[..len].join(&b':')));
        let len = (2..=rest.len()).rev().find(|len| exists(&front(*len))).unwrap_or(1);
        paths.push(front(len));
        rest = &rest[len..];
    }
    paths.retain(|path| !path.as_os_str().is_empty());
    // Where none is there, this is more likely one name, and the error should show it whole.
    if paths.len() > 1 && paths.iter().any(|path| exists(path)) { paths } else { vec![name.into()] }
}

/// `name` is a pool, a node, a directory above the nodes or a list of such, absolute and without
/// links. The `shunned` nodes count as unreadable.
pub(crate) fn locate(
    disk: &Arc<dyn Storage>,
    name: &Path,
    timeout: Duration,
    shunned: &[PathBuf],
) -> Result<LocatedVolume> {
    locate_state(disk, name, timeout, shunned, None)
}

/// Like `locate`. With a `choice`, the members are those of that node's state.
pub(crate) fn locate_state(
    disk: &Arc<dyn Storage>,
    name: &Path,
    timeout: Duration,
    shunned: &[PathBuf],
    choice: Option<NodeId>,
) -> Result<LocatedVolume> {
    let mut wide = Search::new(disk, timeout, shunned);
    let places = split_list(name, |path| wide.is_directory(path));
    let near = match &places[..] {
        [only] => locate_from(Search::new(disk, timeout, shunned), only, &[], choice),
        _ => Err(Error::NotAVolume { path: name.into() }),
    };
    if near
        .as_ref()
        .map_or_else(|error| !matches!(error, Error::NotAVolume { .. }), LocatedVolume::is_enough)
    {
        return near;
    }
    wide.look_beneath(places.clone());
    let known = |found: &FoundNode| near.iter().all(|near| near.layout.volume == found.volume);
    let named: Vec<_> =
        wide.nodes().filter(|(_, found)| known(found)).map(|(path, _)| path.to_owned()).collect();
    let was_seen =
        |path: &PathBuf| near.iter().any(|near| near.layout.paths().any(|home| home == path));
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
    fn is_enough(&self) -> bool {
        let absent = self.probes.iter().filter(|(id, seen)| {
            self.layout.roster().members.contains(*id) && !matches!(seen, Ok(ProbeResult::Node(_)))
        });
        absent.count() <= self.layout.parity.into()
    }
}

/// `named_nodes` are those that the user has pointed at, besides what is at `start`.
fn locate_from(
    mut search: Search,
    start: &Path,
    named_nodes: &[PathBuf],
    choice: Option<NodeId>,
) -> Result<LocatedVolume> {
    let (mut seed_path, seed) = search.seed(start)?;
    let guide = Guide { named: search.nodes().map(|(path, _)| path.into()).collect(), choice };
    // Where a link in the pool leads is for its maker to choose.
    let named = if seed_path.starts_with(start) { &seed_path } else { start };
    search.act_for_owner(&seed, named).map_err(Error::io("read the volume", start))?;
    let is_converted = search.disk().accepts_copies()
        && search.disk().bucket_bytes(&seed_path).is_some() != seed.location().is_bucket();
    if !is_converted && search.is_link_to(seed.location().path(), &seed_path) {
        // The volume has not moved.
        seed_path = seed.location().path().into();
    }
    let mut layout = seed.layout.clone();
    let shift = Shift::between(&seed, &seed_path);

    let in_pool = |path: &&Path| path.parent() == seed.location().path().parent();
    if let Some(pool) = seed_path.parent().filter(|_| named_nodes.is_empty())
        && layout.paths().filter(in_pool).count() > 1
    {
        // Nodes named one by one need no readable parent.
        let _ = search.look_inside(pool);
    }
    // Nodes that the user has pointed at say nothing of what lies beside them.
    let shift = Some(&shift).filter(|_| named_nodes.is_empty());
    guide.follow(&mut search, &mut layout, |path| shift?.apply(path));
    if is_converted {
        look_for_lacking(&mut search, &layout);
        guide.follow(&mut search, &mut layout, |_| None);
        return settle(search, layout, &guide, shift, true);
    }

    // A node found both here and where it used to be shows that this is a copy.
    let old_paths = Vec::from_iter(layout.paths().map(Path::to_owned));
    search.look_at(old_paths.clone());
    // The shift cannot tell a copy under another name from the original that lies beside it.
    let is_original = |(path, found): (&Path, &FoundNode)| {
        found.node == seed.node && path == seed.location().path() && !guide.is_named(path)
    };
    let is_beside_original = seed_path != seed.location().path()
        && !old_paths.contains(&seed_path)
        && shift.is_some_and(|shift| shift.old == shift.new)
        && search.members(&layout).any(is_original);
    let is_here = |path: &Path| match shift {
        Some(_) if is_beside_original && old_paths.iter().any(|old| old == path) => false,
        Some(shift) => shift.is_new_place(path),
        None => named_nodes.iter().any(|node| node == path),
    };
    let indices = |here: bool| -> Nodes {
        let members = search.members(&layout).filter(|(path, _)| is_here(path) == here);
        members.map(|(_, found)| found.node).collect()
    };
    let (here, there) = (indices(true), indices(false));
    let is_copy = !(here & there).is_empty()
        || !(here & in_other_pools(&search, &layout, is_here)).is_empty();
    if is_copy {
        search.keep_only(is_here);
    } else {
        guide.follow(&mut search, &mut layout, |path| Some(path.into()));
    }
    let shift = shift.filter(|_| !is_beside_original && (is_copy || here.len() > there.len()));
    settle(search, layout, &guide, shift, is_copy)
}

/// For a copy that was downloaded or uploaded. It is only ever read, so it may borrow nodes where its
/// labels say. It does so only while it has too few, and asks a server last: the original may have
/// gone on, be in use or be silent.
fn look_for_lacking(search: &mut Search, layout: &Layout) {
    for in_buckets in [false, true] {
        let found: Nodes = search.members(layout).map(|(_, found)| found.node).collect();
        let lacking = layout.roster().members - found;
        if lacking.len() > layout.parity.into() {
            let homes =
                (lacking - layout.off_limits()).iter().filter_map(|node| layout.location(node));
            let homes = homes.filter(|home| home.is_bucket() == in_buckets);
            search.look_at(homes.map(|home| home.path().into()).collect());
        }
    }
}

/// The nodes that are found elsewhere by the labels of nodes which lie outside the pool. If the pool
/// has one of them too, those outside serve another pool, which has been moved.
fn in_other_pools(search: &Search, layout: &Layout, is_here: impl Fn(&Path) -> bool) -> Nodes {
    let outside = search.members(layout).filter(|(path, _)| !is_here(path));
    let labels =
        outside.filter_map(|(path, found)| found.any_label().filter(|it| is_at_home(path, it)));
    let paths = labels.flat_map(|label| label.layout.paths());
    let is_new = |path: &&Path| !is_here(path) && layout.paths().all(|known| known != *path);
    let mut other = search.afresh();
    other.look_at(paths.filter(is_new).unique().map(Path::to_owned).collect());
    other.members(layout).filter(|(path, _)| !is_here(path)).map(|(_, found)| found.node).collect()
}

/// How a volume has moved: paths under `old` are now under `new`.
struct Shift {
    old: PathBuf,
    new: PathBuf,
}

impl Shift {
    fn between(label: &Label, found_at: &Path) -> Self {
        let swapped =
            label.layout.paths().chain([label.location().path()]).any(|path| path == found_at);
        let mut old = label.location().path().to_owned();
        let mut new = if swapped { old.clone() } else { found_at.to_owned() };
        // The node's own name may have changed, so it is no evidence.
        let mut same_name = true;
        while same_name && old.parent().is_some() && new.parent().is_some() {
            old.pop();
            new.pop();
            same_name = old.file_name() == new.file_name();
        }
        Self { old, new }
    }

    fn apply(&self, path: &Path) -> Option<PathBuf> {
        // With nothing in common, the empty path is what a bucket's address has been cut to.
        let rest = path.strip_prefix(&self.old).ok().filter(|rest| rest.is_relative())?;
        let moved: PathBuf = self.new.iter().chain(rest).collect();
        if moved.is_absolute() {
            Some(moved)
        } else {
            S3Address::parse(&moved).ok().map(|it| it.path())
        }
    }

    fn is_new_place(&self, path: &Path) -> bool {
        // Where one prefix holds the other, the longer one decides.
        let old_is_inside = self.old != self.new && self.old.starts_with(&self.new);
        path.starts_with(&self.new) && !(old_is_inside && path.starts_with(&self.old))
    }
}

/// Gives every node a home: where it was found, or else where it should be rebuilt.
fn settle(
    mut search: Search,
    old: Layout,
    guide: &Guide,
    shift: Option<&Shift>,
    is_copy: bool,
) -> Result<LocatedVolume> {
    let moved = |path: &Path| shift.and_then(|shift| shift.apply(path));
    let disk = search.disk().clone();
    let rehome = |home: &NodeLocation, path: &Path| {
        disk.location_at(path, home.incarnation, home.role).with_bucket_bytes(home.bucket_bytes)
    };
    let mut layout = old.clone();
    for index in (old.nodes() - old.off_limits()).iter() {
        let home = &mut layout.locations[index.get()];
        match moved(home.path()) {
            Some(path) if disk.bucket_bytes(&path).is_some() != home.is_bucket() => {
                *home = rehome(home, &path)
            }
            Some(path) => home.path = path.into(),
            None => home.is_off_limits = is_copy,
        }
        if let Some(point) = moved(Path::new(&home.mount_point)).filter(|_| {
            // The mount that held the whole pool has stayed behind.
            shift.is_some_and(|shift| Path::new(&home.mount_point) != shift.old)
        }) {
            home.mount_point = point.into();
        }
    }
    let allowed = old.nodes() - layout.off_limits();
    search.look_at(allowed.iter().map(|node| layout.locations[node.get()].path().into()).collect());
    for index in allowed.iter() {
        let home = &mut layout.locations[index.get()];
        if let Some(real) = search.link(home.path()) {
            *home = rehome(home, real);
        }
    }
    let expected = layout.locations.clone();

    let mut placed = Nodes::EMPTY;
    for index in old.nodes().iter() {
        let home = &mut layout.locations[index.get()];
        let candidates = search.members(&old).filter(|(_, found)| found.node == index);
        let best = candidates.max_by_key(|(path, found)| {
            let revision = found.any_label().map(|label| label.layout.revision);
            (guide.is_named(path), *path == home.path(), revision, Reverse(*path))
        });
        if let Some((path, _)) = best {
            *home = rehome(home, path);
            placed |= Nodes::single(index);
        }
    }
    // An absent node whose home another has taken gets one that was left empty.
    let taken: Vec<_> = placed.iter().map(|i| layout.locations[i.get()].path.clone()).collect();
    let left = placed.iter().map(|index| &expected[index.get()]);
    let mut left = left.filter(|home| !taken.contains(&home.path));
    for index in (old.nodes() - placed).iter() {
        let home = &mut layout.locations[index.get()];
        if taken.contains(&home.path)
            && let Some(vacant) = left.next()
        {
            *home =
                NodeLocation { incarnation: home.incarnation, role: home.role, ..vacant.clone() };
        }
    }
    layout.revision = layout.revision.saturating_add((layout != old).into());

    let mut sightings = Vec::new();
    for (node, home) in layout.locations() {
        let sighting = search.take(home.path())?;
        sightings.push((node, sighting));
    }
    Ok(LocatedVolume { layout, probes: sightings })
}
