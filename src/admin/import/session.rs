//! Carries out the requests of one import.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use super::protocol::{ImportRefusal, ImportRequest, NodeFacts, VolumeFacts, VolumeName};
use super::read_back::ReadBack;
use crate::config::import::CHUNK_BYTES;
use crate::error::{Error, Result};
use crate::format::codec::encode;
use crate::format::label::random_bytes;
use crate::format::pack::PackId;
use crate::maintenance::repair::{NodeMonitor, disk_margin};
use crate::meta::InodeId;
use crate::text;
use crate::volume::{SeekTarget, Volume};

/// One import into a volume.
pub(crate) struct ImportSession<'a> {
    volume: &'a Volume,
    monitor: &'a NodeMonitor,
    read_back: ReadBack<'a>,
    needs_full_parity: bool,
    marker: OsString,
    /// The inodes that this session has pinned, each once.
    pinned: BTreeSet<InodeId>,
    /// The names and the inodes that have changed, and that the kernel may still have cached.
    stale_names: Vec<VolumeName>,
    stale_inodes: BTreeSet<InodeId>,
}

impl<'a> ImportSession<'a> {
    pub(in crate::admin) fn new(volume: &'a Volume, monitor: &'a NodeMonitor) -> Self {
        let marker = OsString::from(format!(".epsfs-{:032x}", u128::from_le_bytes(random_bytes())));
        volume.frontend().inspect(|mount| mount.watch_for_lookup(&marker, true));
        let (pinned, stale_names, stale_inodes) = Default::default();
        Self {
            volume,
            monitor,
            read_back: ReadBack::new(volume),
            needs_full_parity: false,
            marker,
            pinned,
            stale_names,
            stale_inodes,
        }
    }

    /// Carries out a request, and returns its encoded answer.
    pub fn answer(&mut self, request: ImportRequest) -> Result<Vec<u8>, ImportRefusal> {
        let volume = self.volume;
        Ok(match request {
            ImportRequest::Measure => encode(&self.measure()),
            ImportRequest::Begin { needs_full_parity } => {
                self.needs_full_parity = needs_full_parity;
                self.check_nodes()?;
                encode(&self.check_writable()?)
            }
            ImportRequest::WasMarkerSeen => encode(&self.was_marker_seen()),
            ImportRequest::Find((parent, name)) => encode(&match volume.lookup(parent, name) {
                Err(Error::NotFound) => None,
                found => Some(volume.describe(found?.id)?),
            }),
            ImportRequest::FindMark(id, origin) => {
                encode(&volume.links_of_marked_copy(id, origin)?)
            }
            ImportRequest::Unmark(id) => encode(&volume.unmark_copy(id)?),
            ImportRequest::Describe(id) => encode(&volume.describe(id)?.1),
            ImportRequest::WouldAdopt(id) => encode(&volume.would_adopt_attributes(id)?),
            ImportRequest::Adopt(id, source) => {
                self.stale_inodes.insert(id);
                encode(&volume.adopt_attributes(id, &source)?)
            }
            ImportRequest::Create(name, source, origin) => {
                self.check_writable()?;
                let stamp =
                    self.change_name(&name, |at| volume.create_copy(at, &source, origin))?;
                self.note_change(stamp.id, name);
                encode(&stamp)
            }
            ImportRequest::BeginFile(source) => {
                self.check_writable()?;
                let id = volume.begin_copy(&source)?;
                self.pinned.insert(id);
                encode(&id)
            }
            ImportRequest::Write { id, offset, bytes } => encode(&volume.write(id, offset, bytes)?),
            ImportRequest::FinishFile(id, source) => encode(&volume.finish_copy(id, source)?),
            ImportRequest::Compare { id, hole_start, offset, bytes } => encode(
                &(self.has_only_zeros(id, hole_start, offset)?
                    && *volume.read_shared(id, offset, bytes.len(), false)? == *bytes),
            ),
            ImportRequest::ReadBack(files) => {
                let faults = self.read_back.run(&files, self.needs_full_parity)?;
                if faults.iter().any(Option::is_some) {
                    self.check_nodes()?;
                }
                encode(&faults)
            }
            ImportRequest::Name(stamp, name, flags, origin) => {
                let stamp =
                    self.change_name(&name, |at| volume.name_copy(stamp, at, flags, origin))?;
                self.release(stamp.id);
                self.note_change(stamp.id, name);
                encode(&stamp)
            }
            ImportRequest::Publish => {
                self.drop_cached();
                volume.sync()?;
                encode(&self.check_nodes()?)
            }
            ImportRequest::Confirm(stamp, (parent, name)) => {
                self.check_may_delete()?;
                encode(&volume.has_copy(stamp, (parent, &name)))
            }
            ImportRequest::Withdraw(stamp, name, origin) => {
                let after =
                    self.change_name(&name, |at| volume.withdraw_copy(stamp, at, origin))?;
                self.note_change(stamp.id, name);
                encode(&after)
            }
            ImportRequest::Hold(id) => {
                if !self.pinned.contains(&id) {
                    volume.pin(id)?;
                    self.pinned.insert(id);
                }
                encode(&())
            }
            ImportRequest::Rescue(id, name) => {
                let is_lost = matches!(volume.lookup(name.0, &name.1), Err(Error::NotFound));
                if is_lost {
                    volume.link(id, name.0, &name.1)?;
                    self.note_change(id, name);
                    volume.sync()?;
                }
                encode(&is_lost)
            }
            ImportRequest::Release(id) => {
                self.release(id);
                encode(&())
            }
        })
    }

    /// Makes a `change` that may take a name from the file that has it. It fails if that file is
    /// open for writing, since the writes would then go to a deleted file.
    fn change_name<T>(
        &mut self,
        name: &VolumeName,
        change: impl Fn((InodeId, &OsStr)) -> Result<T>,
    ) -> Result<T, ImportRefusal> {
        let (at, mut outcome) = ((name.0, &*name.1), None);
        let former = self.volume.frontend().zip(self.volume.lookup(at.0, at.1).ok());
        let Some((mount, former)) = former else { return Ok(change(at)?) };
        mount.run_without_writers(former.id, &mut || outcome = Some(change(at)));
        self.stale_inodes.insert(former.id);
        let busy = || ImportRefusal::File("the file there is open for writing".into());
        Ok(outcome.ok_or_else(busy)??)
    }

    fn measure(&self) -> VolumeFacts {
        let (space, members) =
            (self.volume.store().space(), self.volume.store().cluster().members());
        space.measure_exactly();
        let (layout, sizes) =
            (members.layout(), Vec::from_iter(self.volume.store().placement().sizes()));
        let nodes = sizes.into_iter().filter_map(|(id, size)| {
            let disk = members.node(id).condition().space;
            Some(NodeFacts {
                path: layout.location(id)?.path().into(),
                disk: if members.is_readable(id) { disk.device } else { id.0.into() },
                disk_free_bytes: disk.free_bytes,
                size: (size.bytes, size.files),
            })
        });
        let job_bytes = self.volume.store().placement().job_bytes();
        VolumeFacts {
            free_memory_bytes: self
                .volume
                .store()
                .memory()
                .metadata()
                .free_for_packs_bytes(job_bytes),
            free_bytes: space
                .free_space()
                .available_bytes
                .min(space.statfs_available_bytes() as i64),
            parity: members.roster().parity(),
            width: members.width(),
            survives_disk_loss: disk_margin::survivable_disk_losses(self.volume.store()) > 0,
            is_encrypted: self.volume.store().cluster().encryption().is_encrypted(),
            nodes: nodes.collect(),
            marker: self.marker.clone(),
        }
    }

    fn was_marker_seen(&self) -> bool {
        self.volume.frontend().is_some_and(|mount| mount.was_looked_up(&self.marker))
    }

    /// A mount can become read-only while its volume stays open for writing.
    fn check_writable(&self) -> Result<()> {
        match self.volume.frontend().is_some_and(|mount| mount.is_read_only()) {
            true => Err(Error::ReadOnly),
            false if self.volume.store().cluster().settings().access.writes() => {
                self.volume.await_writable()
            }
            false => Ok(()),
        }
    }

    /// If sources are to be deleted, probes the nodes, and fails unless what has been committed
    /// survives as many losses as the volume's parity.
    fn check_nodes(&self) -> Result<(), ImportRefusal> {
        if !self.needs_full_parity {
            return Ok(());
        }
        let store = self.volume.store();
        // A dry run opens an unmounted volume only for reading, and that has just probed its nodes.
        if store.cluster().settings().access.writes() {
            self.monitor.probe_all()?;
        }
        self.check_may_delete()?;
        let parity = store.cluster().members().roster().parity() as i64;
        let packs = store.packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
        match packs
            .iter()
            .any(|pack| store.packs().health().margin(pack) < parity && !pack.is_retired())
        {
            true => Err(lacks_parity("the volume's metadata has less than its full parity")),
            false => Ok(()),
        }
    }

    /// The part of those checks that takes no I/O, and is repeated before each source is deleted.
    fn check_may_delete(&self) -> Result<(), ImportRefusal> {
        let store = self.volume.store();
        let absent = Vec::from_iter(store.cluster().members().absent().iter().map(|id| id.0));
        if !absent.is_empty() {
            return Err(lacks_parity(&format!("{} cannot be written", text::named_nodes(&absent))));
        }
        if !store.placement().is_fully_redundant() {
            return Err(lacks_parity("the volume has shards to rebuild"));
        }
        store.journal().health().metadata_problem().map_or(Ok(()), |it| Err(it.into()))
    }

    fn has_only_zeros(&self, id: InodeId, mut offset: u64, end: u64) -> Result<bool> {
        while offset < end
            && let Some(start) = self.volume.seek(id, offset, SeekTarget::Data)?
            && start < end
        {
            let len = (CHUNK_BYTES as u64).min(end - start);
            if self.volume.read_shared(id, start, len as usize, false)?.iter().any(|it| *it != 0) {
                return Ok(false);
            }
            offset = start + len;
        }
        Ok(true)
    }

    fn release(&mut self, id: InodeId) {
        if self.pinned.remove(&id) {
            self.volume.unpin(id, 1);
        }
    }

    /// Notes that an inode has gained or lost a name. The kernel knows only pinned inodes, and the
    /// names in those.
    fn note_change(&mut self, id: InodeId, name: VolumeName) {
        let is_known = |id| id == InodeId::ROOT || self.volume.metadata().pins().contains(id);
        self.stale_inodes.extend([id, name.0].into_iter().filter(|id| is_known(*id)));
        self.stale_names.extend(is_known(name.0).then_some(name));
    }

    fn drop_cached(&mut self) {
        let (names, inodes) =
            (std::mem::take(&mut self.stale_names), std::mem::take(&mut self.stale_inodes));
        if let Some(mount) = self.volume.frontend() {
            mount.drop_names(names, &inodes);
        }
    }
}

fn lacks_parity(cause: &str) -> ImportRefusal {
    ImportRefusal::Stop(format!(
        "{cause}, and --move deletes a source only when its copy has the full parity; `epsfs \
         status` says what to do. Then run the import again"
    ))
}

impl Drop for ImportSession<'_> {
    fn drop(&mut self) {
        self.pinned.iter().for_each(|id| self.volume.unpin(*id, 1));
        self.drop_cached();
        self.volume.frontend().inspect(|mount| mount.watch_for_lookup(&self.marker, false));
    }
}
