//! Opening: finds the nodes, takes the newest root, replays what it names, and begins an epoch.

use std::path::Path;
use std::sync::Arc;

use super::log::Recovery;
use super::members::{Members, Opened, Wavering, needs_key};
use super::placement::Placement;
use super::replay::Replay;
use super::segments::Segments;
use super::settings::Settings;
use super::{Store, check_apart};
use crate::crypto::Key;
use crate::error::{Error, Result};
use crate::format::codec::FORMAT_VERSION;
use crate::format::nodes::Nodes;
use crate::node::disk::Disk;
use crate::node::locate::locate;
use crate::node::sighting::Found;
use crate::runtime::Mutex;

/// The roster may have changed between finding the nodes and locking them, so it looks again. If they
/// still waver, a failing node has the only root of a change, and counts as absent.
fn open_members(
    disk: &Arc<dyn Disk>,
    path: &Path,
    apart_from: Option<&Path>,
    settings: Settings,
    key: Key,
) -> Result<Opened> {
    let (mut shunned, mut is_first) = (Vec::new(), true);
    loop {
        let located = locate(disk, path, settings.node_timeout, &shunned)?;
        apart_from.into_iter().try_for_each(|other| check_apart(other, located.layout.paths()))?;
        match Members::open(disk.clone(), located, settings, key)? {
            Ok(opened) => return Ok(opened),
            Err(_) if std::mem::take(&mut is_first) => {}
            Err(Wavering(Some(node))) if !shunned.contains(&node) => shunned.push(node),
            Err(_) => return Err(Error::InUse { path: path.into() }),
        }
    }
}

impl Store {
    /// `path` is a pool or a node, absolute and free of links. Nothing is touched if a node overlaps
    /// `apart_from`.
    pub fn open(
        disk: Arc<dyn Disk>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: Settings,
        key: Key,
        state: &mut impl Replay,
    ) -> Result<Self> {
        let (members, contents, found) = open_members(&disk, path, apart_from, settings, key)?;
        let (members, placement) =
            (Arc::new(members), Arc::new(Mutex::new(Placement::new(settings.widest))));
        let segments = Segments::new(members.clone(), placement.clone());
        let apply = &mut |changes: &[u8]| state.apply(changes);
        let recovery =
            Recovery::replay(members.clone(), placement.clone(), segments.clone(), contents, apply);
        let is_locked = members.secrecy().is_locked();
        let recovery = recovery.map_err(|error| match error {
            Error::Corrupt { .. } | Error::JournalDamaged { .. } | Error::MirrorsDamaged { .. }
                if is_locked =>
            {
                needs_key("some of the metadata is unsound")
            }
            error => error,
        })?;
        let log = recovery.finish(state.usage())?;
        let (promised_bytes, reaping, doubtful_packs) = Default::default();
        let mut store =
            Self { members, placement, segments, log, promised_bytes, reaping, doubtful_packs };
        if settings.is_new {
            store.segments.set_aside_full_nodes();
            return Ok(store);
        }
        if settings.access.writes() {
            if is_locked {
                store.check_beyond_doubt()?;
            }
            store.begin_epoch(&found)?;
        }
        match is_locked {
            true => store.learn_packs_from_nodes(),
            false => _ = store.audit_briefly(store.members.readable()),
        }
        store.segments.measure(store.members.readable());
        store.members.trouble().raise();
        Ok(store)
    }

    /// Without a quorum, the first write tries again.
    fn begin_epoch(&self, found: &[Found]) -> Result<()> {
        let members = &self.members;
        let ready = members.prepare(members.online())?;
        if members.check_trusted().is_err() {
            return Ok(());
        }
        let roots = found.iter().filter_map(|found| found.root.as_ref());
        if let Some(old) = roots.map(|file| file.version).max().filter(|it| *it < FORMAT_VERSION) {
            log::warn!(
                "upgrading the volume from format {old} to {FORMAT_VERSION}; earlier releases of \
                 epsfs will refuse it from now on"
            );
        }
        let outdated = found.iter().filter(|found| !members.is_current(found, (0, 0)));
        self.log.pause().inform(outdated.map(|found| found.node).collect::<Nodes>() & ready)?;
        self.segments.set_aside_full_nodes();
        if !members.secrecy().is_locked()
            && let Err(error) = self.log.rotate_at_opening()
        {
            log::warn!("the volume is read-only for now: {error}");
        }
        Ok(())
    }
}
