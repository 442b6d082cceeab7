//! Lays out a new volume on empty directories or buckets.
//!
//! All locations are checked before any is touched. They are locked while their labels and
//! superblocks are written. If a later step fails, they are cleared again, so that the user can
//! simply repeat the command.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::roster::{check_roster, check_width};
use crate::code::CodeKind;
use crate::crypto::{NewKey, VolumeKey};
use crate::error::{Error, Result};
use crate::format::encryption::ENCRYPTION;
use crate::format::files::{parse_label, parse_superblock};
use crate::format::key_slots::KeySlots;
use crate::format::label::{Label, Layout, NodeLocation, Role, VolumeId};
use crate::format::superblock::{Superblock, VolumeContents};
use crate::node::backend::{NodeBackend, install};
use crate::node::discovery::probe::{ProbeResult, probe};
use crate::node::io::workers::{HangDetector, IoPriority, JobContext, WorkerPool};
use crate::node::open;
use crate::node::storage::Storage;
use crate::runtime::parallel_map;

/// What a user chooses for a new volume.
pub(crate) struct VolumeSpec<'a> {
    pub parity: usize,
    /// The most nodes that a stripe spans.
    pub width: usize,
    pub code: CodeKind,
    pub passphrase: Option<&'a NewKey>,
    pub bucket_bytes: Option<u64>,
}

/// Creates a volume with a node at each of `paths`, which are absolute and free of links.
/// `initialize` opens the volume for the first time, and closes it. If that fails, the volume is
/// removed again.
pub(crate) fn create<T>(
    storage: &dyn Storage,
    paths: &[PathBuf],
    &VolumeSpec { parity, width, code, passphrase, bucket_bytes }: &VolumeSpec,
    initialize: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let parity = check_roster(paths.len(), parity)?.parity;
    let width = check_width(width, parity.into())?;
    for (index, path) in paths.iter().enumerate() {
        check_no_overlap(path, paths[..index].iter().map(PathBuf::as_path))?;
        storage.allow(path);
    }
    let locations = paths
        .iter()
        .map(|path| storage.location_at(path, 0, Role::Member).with_bucket_bytes(bucket_bytes))
        .collect();
    let (features, volume) =
        (Vec::from_iter(passphrase.map(|_| ENCRYPTION.into())), VolumeId::random());
    let layout = Layout { features, volume, parity, revision: 0, locations, width };
    let mut superblock = Superblock {
        contents: VolumeContents { code, ..VolumeContents::default() },
        ..Superblock::default()
    };
    if let Some(NewKey { passphrase, origin }) = passphrase {
        let key = VolumeKey::generate();
        let wrapped = passphrase.wrap(volume, &key).map_err(Error::Short)?;
        superblock.contents.keys = Some(KeySlots::new(wrapped, Some(*origin)));
        key.encrypt_notes(&layout, &mut superblock);
    }

    let check =
        |path: &PathBuf| check_vacant(path, probe(storage, path).map_err(Error::io("read", path))?);
    parallel_map(paths, check).into_iter().collect::<Result<()>>()?;

    // If this step fails, the locations still count as empty.
    let prepare = |path: &PathBuf| {
        let backend = open::create(storage, path, None).map_err(Error::io("create", path))?;
        if !backend.try_lock().map_err(Error::io("lock", path))? {
            return Err(Error::InUse { path: path.clone() });
        }
        backend.check_compatibility().map_err(Error::io("use", path))?;
        let prepared = run_job(&backend, |backend, context| backend.prepare(context));
        prepared.map(|()| backend).map_err(Error::io("write to", path))
    };
    let backends = parallel_map(paths, prepare).into_iter().collect::<Result<Vec<_>>>()?;
    assert_eq!(backends.len(), layout.nodes().len(), "each label goes to its own node's location");
    let write = |(node, backend): (_, &Arc<dyn NodeBackend>)| {
        let label = Label { layout: layout.clone(), node };
        install(&label, &superblock)(&**backend)
            .map_err(Error::io("write to", label.location().path()))
    };
    let written = parallel_map(layout.nodes().iter().zip(&backends), write)
        .into_iter()
        .collect::<Result<()>>();
    let made = check_distinct(&layout, &backends).and(written).and_then(|()| {
        backends.iter().for_each(|backend| backend.unlock());
        initialize()
    });
    // Somebody who has opened the volume meanwhile may keep it.
    let is_ours = made
        .as_ref()
        .is_err_and(|error| !matches!(error, Error::InUse { .. } | Error::Held { .. }));
    if is_ours && backends.iter().all(|backend| backend.try_lock().unwrap_or(false)) {
        assert!(made.is_err(), "a volume that has been handed over would be cleared");
        assert!(layout.paths().eq(paths), "only the locations that were found vacant are cleared");
        parallel_map(&backends, |backend| {
            belongs_to(volume, &**backend).then(|| run_job(backend, clear))
        });
    }
    backends.iter().for_each(|backend| backend.unlock());
    made.map_err(|error| {
        if matches!(error, Error::NoSpace | Error::NoInodes) {
            Error::NoRoomToCreate
        } else {
            error
        }
    })
}

/// Fails if two mounts or two addresses lead to one location. Only the label there shows that.
fn check_distinct(layout: &Layout, backends: &[Arc<dyn NodeBackend>]) -> Result<()> {
    if backends.iter().all(|backend| backend.is_local()) {
        return Ok(());
    }
    let overlap = |((node, location), backend): ((_, &NodeLocation), &Arc<dyn NodeBackend>)| {
        let [label, _] = backend.read_label_and_superblock().ok()?;
        let (_, label) = parse_label(&label.ok()?).ok()?;
        (label.layout.volume == layout.volume && label.node != node).then(|| Error::Overlap {
            first: location.path().into(),
            second: label.location().path().into(),
        })
    };
    parallel_map(layout.locations().zip(backends), overlap)
        .into_iter()
        .flatten()
        .next()
        .map_or(Ok(()), Err)
}

/// Runs a job that needs a [`JobContext`], with no timeout.
fn run_job(
    backend: &Arc<dyn NodeBackend>,
    job: fn(&dyn NodeBackend, &JobContext) -> io::Result<()>,
) -> io::Result<()> {
    let (backend, workers) =
        (backend.clone(), WorkerPool::new(HangDetector::new(Duration::MAX, 0)));
    workers.run_in(IoPriority::Immediate, move |context| job(&*backend, context)).wait()
}

/// Whether a node has this volume's label. Another machine may have been making a volume there at
/// the same time.
fn belongs_to(volume: VolumeId, backend: &dyn NodeBackend) -> bool {
    backend.read_label_and_superblock().is_ok_and(|[label, superblock]| {
        let label = label.ok().and_then(|bytes| Some(parse_label(&bytes).ok()?.1));
        let superblock =
            superblock.ok().and_then(|bytes| Some(parse_superblock(&bytes).ok()?.label));
        label.or(superblock).is_some_and(|label| label.layout.volume == volume)
    })
}

/// Makes a node that has never been used count as empty again.
fn clear(backend: &dyn NodeBackend, context: &JobContext) -> io::Result<()> {
    let mut packs = Vec::new();
    let listed = backend.list_packs(context, &mut |name| packs.push(name));
    let journals = backend.list_journals().and_then(|ranks| backend.remove_journals(&ranks));
    let packs = backend.remove_packs(&packs, context);
    listed.and(journals).and(packs).and(backend.remove_label()).and(backend.remove_superblock())
}

/// Fails if `path` is one of `others`, or lies inside or around one.
pub(crate) fn check_no_overlap<'a>(
    path: &Path,
    mut others: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    match others.find(|other| other.starts_with(path) || path.starts_with(other)) {
        Some(other) => Err(Error::Overlap { first: path.into(), second: other.into() }),
        None => Ok(()),
    }
}

/// Fails unless a node could be made at `path` without touching anybody's files.
pub(crate) fn check_vacant(path: &Path, probed: ProbeResult) -> Result<()> {
    match probed {
        ProbeResult::Absent | ProbeResult::Empty => Ok(()),
        // A probe names the path itself if that is no directory.
        ProbeResult::Foreign(name) if name == path => {
            Err(Error::io("use", path)(io::ErrorKind::NotADirectory))
        }
        ProbeResult::Foreign(name) => {
            Err(Error::Occupied { path: path.into(), entry: name.into() })
        }
        ProbeResult::Newer(_) | ProbeResult::Node(_) => {
            Err(Error::AlreadyNode { path: path.into() })
        }
    }
}
