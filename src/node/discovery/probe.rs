//! Says what is at a path, without changing anything.
//!
//! A node is recognised by its label and its superblock, each of which names the volume and the
//! node. Unless the two agree, the headers of a few shards vote as well. So a node is still known
//! after either file has been damaged or deleted.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use crate::config::node::PROBED_SHARD_HEADERS;
use crate::error::{Error, separate_shortage};
use crate::format::codec::{self, Digest, FORMAT_VERSION, Malformed};
use crate::format::files::{SuperblockFile, parse_header, parse_label, parse_superblock};
use crate::format::label::{Label, Layout, NodeLocation, VolumeId};
use crate::format::nodes::NodeId;
use crate::format::pack::{HEADER_BYTES, PackName};
use crate::format::superblock::Rank;
use crate::node::backend::NodeBackend;
use crate::node::io::errors::is_absent;
use crate::node::io::parallel::join_parallel_if;
use crate::node::open::NodeStorage;
use crate::node::storage::{AccessPattern, SpaceInfo, Storage};

/// What a probe has found at a path.
pub(crate) enum ProbeResult {
    Absent,
    /// An empty directory, or one that has only leftovers of epsfs that name no volume.
    Empty,
    /// Files that epsfs has not made, with the name of one of them.
    Foreign(OsString),
    /// A node of a later release.
    Newer(Malformed),
    Node(Box<FoundNode>),
}

impl ProbeResult {
    /// Fails if this is a node that only a later release can read.
    pub fn check_known(&self, path: &Path) -> Result<(), Error> {
        let path = path.to_owned();
        match self {
            Self::Newer(Malformed::Newer(version)) => {
                Err(Error::NewerFormat { path, version: *version, supported: FORMAT_VERSION })
            }
            Self::Newer(Malformed::Feature(feature)) => {
                Err(Error::UnknownFeature { path, feature: feature.clone() })
            }
            _ => Ok(()),
        }
    }
}

/// A directory or prefix that is a node of some volume.
pub(crate) struct FoundNode {
    pub backend: Arc<dyn NodeBackend>,
    pub volume: VolumeId,
    pub node: NodeId,
    /// The label file, if it is intact.
    pub label: Option<Label>,
    /// Whether the label file is in an earlier version of the format, or is not intact.
    pub label_is_old: bool,
    /// The superblock file, if it is intact.
    pub superblock: Option<SuperblockFile>,
    /// A digest of the names of the packs, if the label or the superblock is absent altogether. It
    /// keeps changing while somebody is deleting the directory.
    pub remaining_packs: Option<Digest>,
    pub space: SpaceInfo,
}

impl FoundNode {
    /// Returns the label file, or else the label in the superblock file.
    pub fn any_label(&self) -> Option<&Label> {
        self.labels().next()
    }

    /// Returns the label file and the label in the superblock file, as far as they are intact.
    pub fn labels(&self) -> impl Iterator<Item = &Label> {
        self.label.iter().chain(self.superblock.as_ref().map(|file| &file.label))
    }

    /// Replaces the superblock that the probe saw with one that has been read since.
    pub fn refresh_superblock(&mut self, file: Option<&[u8]>) {
        let superblock = file.and_then(|bytes| parse_superblock(bytes).ok());
        self.superblock =
            superblock.filter(|file| identity_in(&file.label) == (self.volume, self.node));
    }

    pub fn rank(&self) -> Option<Rank> {
        self.superblock.as_ref().map(|file| file.superblock.rank())
    }

    pub fn lacks_label_or_superblock(&self) -> bool {
        self.label.is_none() || self.superblock.is_none()
    }

    /// Whether this is one of the volume's nodes, and not one that has been replaced or removed.
    pub fn belongs_to(&self, layout: &Layout) -> bool {
        let Some(location) = layout.location(self.node) else { return false };
        self.volume == layout.volume
            && self
                .any_label()
                .is_none_or(|label| label.location().incarnation >= location.incarnation)
    }
}

/// Returns the volume and the node that a label names.
fn identity_in(label: &Label) -> (VolumeId, NodeId) {
    (label.layout.volume, label.node)
}

/// Whether a node is absent because its disk is not mounted, or because its address now leads to
/// another server. Such a node must not be recreated.
pub(crate) fn is_unmounted(
    storage: &dyn Storage,
    layout: &Layout,
    location: &NodeLocation,
) -> bool {
    let point = Path::new(&location.mount_point);
    if location.is_bucket() {
        return storage.mount_point(location.path()) != point;
    }
    // A mount that holds more nodes than may be lost must be the right one, or the volume could not
    // have opened.
    let on_same_mount =
        layout.locations().filter(|(_, other)| other.mount_point == location.mount_point);
    let is_spare = on_same_mount.count() <= layout.parity.into();
    location.path().starts_with(point)
        && (!storage.mount_point(location.path()).starts_with(point)
            || (is_spare && storage.is_bind_of_parent(point)))
}

/// Says what is at `path`. An error means that the path could not be read, so that nothing is known
/// about it.
pub(crate) fn probe(storage: &dyn Storage, path: &Path) -> io::Result<ProbeResult> {
    let opened = match NodeStorage::open(storage, path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ProbeResult::Absent),
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            return Ok(ProbeResult::Foreign(path.into()));
        }
        result => result?,
    };
    let result = identify(opened.backend())?;
    let may_be_copy = match &result {
        ProbeResult::Foreign(_) => true,
        ProbeResult::Node(found) => found.any_label().is_none(),
        ProbeResult::Absent | ProbeResult::Empty | ProbeResult::Newer(_) => false,
    };
    if !may_be_copy || !storage.accepts_copies() {
        return Ok(result);
    }
    Ok(match separate_shortage(identify(opened.backend_for_copy()))? {
        Ok(ProbeResult::Node(found)) if found.any_label().is_some() => ProbeResult::Node(found),
        Ok(newer @ ProbeResult::Newer(_)) => newer,
        _ => result,
    })
}

/// Says which node a backend holds, if any.
fn identify(backend: Arc<dyn NodeBackend>) -> io::Result<ProbeResult> {
    let (read, space) = join_parallel_if(
        !backend.is_local(),
        || backend.read_label_and_superblock(),
        || backend.space(),
    );
    let [label, superblock] = read?;
    let incomplete = [&label, &superblock].iter().any(|file| file.as_ref().is_err_and(is_absent));
    let parsed_label = label.as_ref().map_or(Err(Malformed::Damaged), |bytes| parse_label(bytes));
    let parsed_superblock =
        superblock.as_ref().map_or(Err(Malformed::Damaged), |bytes| parse_superblock(bytes));
    let faults = [parsed_label.as_ref().err(), parsed_superblock.as_ref().err()];
    if let Some(newer) = faults.into_iter().flatten().find(|fault| **fault != Malformed::Damaged) {
        return Ok(ProbeResult::Newer(newer.clone()));
    }
    let (version, intact_label) = parsed_label.ok().unzip();
    let intact_superblock = parsed_superblock.ok();

    let claims = intact_superblock.iter().map(|file| &file.label).chain(&intact_label);
    let mut votes: Vec<_> = claims.map(identity_in).collect();
    let mut shards = Vec::new();
    if !matches!(votes[..], [first, second] if first == second) {
        shards = backend.sample_pack_names()?;
        shards.sort();
        let names = shards.iter().filter_map(|name| PackName::parse(name.to_str()?));
        for name in names.take(PROBED_SHARD_HEADERS) {
            votes.extend(separate_shortage(read_header_identity(&*backend, name))?.ok().flatten());
        }
    }
    let winner = votes.iter().max_by_key(|vote| votes.iter().filter(|v| v == vote).count());
    let Some(&(volume, node)) = winner else {
        // A file that cannot be read may be anybody's.
        let unreadable = [label, superblock].into_iter().filter_map(Result::err);
        return match unreadable.into_iter().find(|error| !is_absent(error)) {
            Some(error) if error.kind() != ErrorKind::InvalidData => Err(error),
            _ => Ok(backend.foreign_name()?.map_or(ProbeResult::Empty, ProbeResult::Foreign)),
        };
    };
    Ok(ProbeResult::Node(Box::new(FoundNode {
        volume,
        node,
        label_is_old: version < Some(FORMAT_VERSION),
        label: intact_label.filter(|label| identity_in(label) == (volume, node)),
        superblock: intact_superblock.filter(|file| identity_in(&file.label) == (volume, node)),
        remaining_packs: incomplete
            .then(|| codec::digest(shards.join(" ".as_ref()).as_encoded_bytes())),
        space: space?,
        backend,
    })))
}

/// Returns the volume and the node that the first header of a pack's file names.
fn read_header_identity(
    backend: &dyn NodeBackend,
    name: PackName,
) -> io::Result<Option<(VolumeId, NodeId)>> {
    let mut page = [0; HEADER_BYTES];
    backend.open_pack(name, AccessPattern::Scattered)?.read_at(&mut page, 0)?;
    Ok(parse_header(&page).ok().map(|header| (header.id.volume, header.id.node)))
}
