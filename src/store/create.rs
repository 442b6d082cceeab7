//! Lays out a new volume on empty directories.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::passphrase::wrap;
use super::roster::check_roster;
use crate::code::CodeKind;
use crate::crypto::{Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::encryption::ENCRYPTION;
use crate::format::files::{parse_label, parse_superblock};
use crate::format::label::{Label, Layout, NodeLocation, Role, VolumeId};
use crate::format::superblock::{Superblock, VolumeContents};
use crate::node::backend::{NodeBackend, install};
use crate::node::discovery::probe;
use crate::node::discovery::probe::ProbeResult;
use crate::node::io::workers::{HangDetector, IoPriority, JobContext, WorkerPool};
use crate::node::names;
use crate::node::open;
use crate::node::storage::Storage;
use crate::runtime::parallel_map;

/// What a user chooses for a new volume.
pub(crate) struct VolumeSpec<'a> {
    pub parity: usize,
    pub code: CodeKind,
    pub passphrase: Option<&'a Passphrase>,
    pub bucket_bytes: Option<u64>,
}

/// `paths` are absolute and free of links, one for each node. All are checked before any is touched.
/// `furnish` opens the volume for the first time, and closes it. If that fails, it is taken away again.
pub(crate) fn create<T>(
    disk: &dyn Storage,
    paths: &[PathBuf],
    &VolumeSpec { parity, code, passphrase, bucket_bytes }: &VolumeSpec,
    furnish: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let parity = check_roster(paths.len(), parity)?.parity;
    for (index, path) in paths.iter().enumerate() {
        check_no_overlap(path, paths[..index].iter().map(PathBuf::as_path))?;
        disk.allow(path);
    }
    let homes = paths
        .iter()
        .map(|path| disk.location_at(path, 0, Role::Member).with_bucket_bytes(bucket_bytes))
        .collect();
    let (features, volume) =
        (Vec::from_iter(passphrase.map(|_| ENCRYPTION.into())), VolumeId::random());
    let layout = Layout { features, volume, parity, revision: 0, locations: homes };
    let mut root = Superblock {
        contents: VolumeContents { code, ..VolumeContents::default() },
        ..Superblock::default()
    };
    if let Some(passphrase) = passphrase {
        let keys = VolumeKey::generate();
        root.contents.key = Some(wrap(passphrase, volume, &keys)?);
        keys.encrypt_notes(&layout, &mut root);
    }

    let check = |path: &PathBuf| {
        check_vacant(path, probe::probe(disk, path).map_err(Error::io("read", path))?)
    };
    parallel_map(paths, check).into_iter().collect::<Result<()>>()?;

    // A failure of this leaves only directories that still count as empty.
    let prepare = |path: &PathBuf| {
        let vault = open::create(disk, path, None).map_err(Error::io("create", path))?;
        if !vault.try_lock().map_err(Error::io("lock", path))? {
            return Err(Error::InUse { path: path.clone() });
        }
        vault.check_compatibility().map_err(Error::io("use", path))?;
        let prepared = with_pulse(&vault, |vault, pulse| vault.prepare(pulse));
        prepared.map(|()| vault).map_err(Error::io("write to", path))
    };
    let vaults = parallel_map(paths, prepare).into_iter().collect::<Result<Vec<_>>>()?;
    assert_eq!(vaults.len(), layout.nodes().len(), "each label goes to its own node's place");
    let write = |(node, vault): (_, &Arc<dyn NodeBackend>)| {
        let label = Label { layout: layout.clone(), node };
        install(&label, &root)(&**vault).map_err(Error::io("write to", label.location().path()))
    };
    let written =
        parallel_map(layout.nodes().iter().zip(&vaults), write).into_iter().collect::<Result<()>>();
    let made = check_distinct(&layout, &vaults).and(written).and_then(|()| {
        vaults.iter().for_each(|vault| vault.unlock());
        furnish()
    });
    // Somebody who has opened it meanwhile may keep it.
    let is_ours = made
        .as_ref()
        .is_err_and(|error| !matches!(error, Error::InUse { .. } | Error::Held { .. }));
    if is_ours && vaults.iter().all(|vault| vault.try_lock().unwrap_or(false)) {
        assert!(made.is_err(), "a volume that has been handed over would be cleared");
        assert!(layout.paths().eq(paths), "only the places that were found vacant are cleared");
        parallel_map(&vaults, |vault| {
            is_only_of(volume, &**vault).then(|| with_pulse(vault, clear))
        });
    }
    vaults.iter().for_each(|vault| vault.unlock());
    made.map_err(|error| {
        if matches!(error, Error::NoSpace | Error::NoInodes) {
            Error::NoRoomToCreate
        } else {
            error
        }
    })
}

/// Two mounts or two addresses may lead to one place, and only its label shows that.
fn check_distinct(layout: &Layout, vaults: &[Arc<dyn NodeBackend>]) -> Result<()> {
    if vaults.iter().all(|vault| vault.is_local()) {
        return Ok(());
    }
    let overlap = |((node, home), vault): ((_, &NodeLocation), &Arc<dyn NodeBackend>)| {
        let [label, _] = vault.read_label_and_superblock().ok()?;
        let (_, label) = parse_label(&label.ok()?).ok()?;
        (label.layout.volume == layout.volume && label.node != node).then(|| Error::Overlap {
            first: home.path().into(),
            second: label.location().path().into(),
        })
    };
    parallel_map(layout.locations().zip(vaults), overlap)
        .into_iter()
        .flatten()
        .next()
        .map_or(Ok(()), Err)
}

fn with_pulse(
    vault: &Arc<dyn NodeBackend>,
    job: fn(&dyn NodeBackend, &JobContext) -> io::Result<()>,
) -> io::Result<()> {
    let (vault, workers) = (vault.clone(), WorkerPool::new(HangDetector::new(Duration::MAX, 0)));
    workers.run_in(IoPriority::Immediate, move |pulse| job(&*vault, pulse)).wait()
}

/// Another machine may have been making a volume there at the same time.
fn is_only_of(volume: VolumeId, vault: &dyn NodeBackend) -> bool {
    vault.read_label_and_superblock().is_ok_and(|[label, root]| {
        let label = label.ok().and_then(|bytes| Some(parse_label(&bytes).ok()?.1));
        let root = root.ok().and_then(|bytes| Some(parse_superblock(&bytes).ok()?.label));
        label.or(root).is_some_and(|label| label.layout.volume == volume)
    })
}

/// Makes a node that has never been used count as empty again.
fn clear(vault: &dyn NodeBackend, pulse: &JobContext) -> io::Result<()> {
    let mut packs = Vec::new();
    let listed = vault.list_packs(pulse, &mut |name| packs.push(name));
    let journals = vault.list_journals().and_then(|ranks| vault.remove_journals(&ranks));
    let packs = vault.remove_packs(&packs, pulse);
    listed.and(journals).and(packs).and(vault.remove_label()).and(vault.remove_superblock())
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
pub(crate) fn check_vacant(path: &Path, sighting: ProbeResult) -> Result<()> {
    let entry = match sighting {
        ProbeResult::Absent | ProbeResult::Empty => return Ok(()),
        ProbeResult::Foreign(name) => name.into(),
        ProbeResult::Newer(_) | ProbeResult::Node(_) => names::LABEL.into(),
    };
    Err(Error::Occupied { path: path.into(), entry })
}
