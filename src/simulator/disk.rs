//! The storage traits, implemented on the simulated machine.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::bucket::SimObjects;
use super::machine::{Bay, Call, Machine};
use super::media::{FileContent, Media, parent};
use crate::format::superblock::Rank;
use crate::node::storage::objects::ObjectStore;
use crate::node::storage::{
    AccessPattern, FileOwner, FileStamp, NameVisitor, SpaceInfo, Storage, StorageDir, StorageFile,
};
use crate::node::{lock_owner, names};
use crate::runtime;

/// The disks, as one process sees them.
#[derive(Clone)]
pub(super) struct SimDisk {
    machine: Arc<Mutex<Machine>>,
    process: u64,
}

/// The path of the node in a bay. Each node lies in a directory of its own, on its own disk.
pub(super) fn bay_path(bay: usize) -> PathBuf {
    format!("/disk-{bay}/node").into()
}

/// The inverse of `bay_path`.
pub(super) fn bay_at(path: &Path) -> Option<usize> {
    path.to_str()?.strip_prefix("/disk-")?.strip_suffix("/node")?.parse().ok()
}

fn full() -> io::Error {
    io::Error::from_raw_os_error(libc::ENOSPC)
}

impl SimDisk {
    pub fn new(machine: &Arc<Mutex<Machine>>) -> Self {
        Self { machine: machine.clone(), process: machine.lock().process }
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock()
    }

    /// Whether this process is the current one and has not halted.
    pub fn is_running(&self) -> bool {
        let machine = self.machine();
        machine.process == self.process && !machine.halted
    }

    /// Makes one call on a bay, with its delay and its faults. Other threads get their turns before
    /// the call, and none during it. If `act` returns `None`, the call fails with `NotFound`.
    pub fn call<T>(
        &self,
        bay: usize,
        call: Call,
        act: impl FnOnce(&mut Bay) -> Option<T>,
    ) -> io::Result<T> {
        let delay = self.machine.lock().delay(bay, call);
        runtime::sleep(delay);
        act(self.machine.lock().enter(self.process, bay, call)?).ok_or(ErrorKind::NotFound.into())
    }
}

impl Storage for SimDisk {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn StorageDir>> {
        let index = bay_at(path).ok_or(ErrorKind::NotFound)?;
        let handle = self.call(index, Call::Enter, |bay| {
            let (generation, _open) = (bay.generation, bay.handles.clone());
            bay.media.as_ref().map(|_| BayHandle {
                disk: self.clone(),
                bay: index,
                generation,
                _open,
            })
        })?;
        Ok(Arc::new(SimDir { handle, key: Arc::default() }))
    }

    fn bucket_bytes(&self, path: &Path) -> Option<u64> {
        let (machine, bay) = (self.machine(), bay_at(path)?);
        let bay = machine.bays.get(bay).filter(|bay| bay.is_bucket)?;
        Some((machine.capacity_bytes * (2 + bay.extra_halves) / 2) as u64)
    }

    fn open_bucket(&self, path: &Path) -> io::Result<Option<Arc<dyn ObjectStore>>> {
        let bay = self.bucket_bytes(path).and(bay_at(path));
        Ok(bay
            .map(|bay| Arc::new(SimObjects { disk: self.clone(), bay, key: Arc::default() }) as _))
    }

    fn create_dir(&self, path: &Path, _: Option<FileOwner>) -> io::Result<()> {
        let index = bay_at(path).ok_or(ErrorKind::NotFound)?;
        self.call(index, Call::Create, |bay| Some(_ = bay.media.get_or_insert_default()))
    }

    fn lacks_descriptors(&self) -> bool {
        runtime::Instant::now() < self.machine.lock().shortage_until
    }

    fn accepts_copies(&self) -> bool {
        self.machine().accepts_copies
    }

    fn mount_point(&self, path: &Path) -> PathBuf {
        path.parent().unwrap().into()
    }
}

/// An open handle on a bay. Its calls fail once the bay's directory has been replaced.
#[derive(Clone)]
struct BayHandle {
    disk: SimDisk,
    bay: usize,
    generation: u64,
    _open: Arc<()>,
}

impl BayHandle {
    fn on_bay<T>(&self, call: Call, act: impl FnOnce(&mut Bay) -> Option<T>) -> io::Result<T> {
        self.disk
            .call(self.bay, call, |bay| (bay.generation == self.generation).then(|| act(bay))?)
    }

    fn on_media<T>(&self, call: Call, act: impl FnOnce(&mut Media) -> Option<T>) -> io::Result<T> {
        self.on_bay(call, |bay| act(bay.media.as_mut()?))
    }

    fn is_remote(&self) -> bool {
        self.disk.machine.lock().bays[self.bay].is_remote
    }

    fn capacity(&self) -> (usize, usize) {
        let machine = self.disk.machine.lock();
        (
            machine.capacity_bytes * (2 + machine.bays[self.bay].extra_halves) / 2,
            machine.capacity_files,
        )
    }
}

struct SimDir {
    handle: BayHandle,
    /// Identifies this handle to the bay's lock, which is released when the handle is dropped.
    key: Arc<()>,
}

fn has_dir(media: &Media, subdir: &str) -> Option<()> {
    (subdir == "." || media.names.get(subdir) == Some(&None)).then_some(())
}

/// Whether the directories above a file in a group exist. A power cut may have undone their making.
fn has_group_of(media: &Media, name: &str) -> Option<()> {
    match name.starts_with(names::GROUPS_DIR) {
        true => has_dir(media, parent(name)).and(has_dir(media, parent(parent(name)))),
        false => Some(()),
    }
}

impl StorageDir for SimDir {
    fn identity(&self) -> (u64, u64) {
        (self.handle.bay as u64, self.handle.generation)
    }

    fn owner(&self) -> FileOwner {
        (0, 0)
    }

    fn is_local(&self) -> bool {
        !self.handle.is_remote()
    }

    fn is_journalled(&self) -> bool {
        self.is_local()
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.handle.on_bay(Call::Read, |bay| Some(bay.try_lock(&self.key)))
    }

    fn unlock(&self) {
        self.handle.disk.machine().bays[self.handle.bay].unlock(&self.key);
    }

    fn scan(&self, subdir: &str, visit: &mut NameVisitor) -> io::Result<()> {
        let names: Vec<OsString> = self.handle.on_media(Call::Open, |media| {
            has_dir(media, subdir)?;
            let mut inside = Vec::from_iter(media.names.iter().filter(|it| parent(it.0) == subdir));
            // An owner file's name is random, and must not decide the order of calls.
            inside.sort_by_key(|(name, file)| file.filter(|_| name.contains(lock_owner::PREFIX)));
            Some(inside.iter().filter_map(|it| Some(it.0.rsplit('/').next()?.into())).collect())
        })?;
        let pause = self.handle.disk.machine.lock().bays[self.handle.bay].listing_takes;
        if subdir == names::PACK_DIR
            && self.handle.disk.machine.lock().bays[self.handle.bay].hides_packs
        {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        for name in names {
            if subdir == names::PACK_DIR && !pause.is_zero() {
                runtime::sleep(pause);
            }
            if !visit(&name)? {
                break;
            }
        }
        Ok(())
    }

    fn stamp(&self, name: &str) -> Option<FileStamp> {
        self.is_local().then_some(())?;
        self.handle.on_media(Call::Cached, |media| media.stamp(name)).ok()
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.handle.on_media(Call::Write, |media| {
            if has_dir(media, name).is_none() {
                media.relink(None, Some((name, None)));
            }
            Some(())
        })
    }

    fn open(&self, name: &str, _: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        if self.handle.disk.machine.lock().bays[self.handle.bay]
            .bad_inodes
            .iter()
            .any(|bad| bad == name)
        {
            return Err(io::Error::from_raw_os_error(libc::EUCLEAN));
        }
        let file = self
            .handle
            .on_media(Call::Open, |media| has_group_of(media, name).and(*media.names.get(name)?))?;
        Ok(Box::new(SimFile { handle: self.handle.clone(), file }))
    }

    fn create(&self, name: &str, _: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        let (_, capacity_files) = self.handle.capacity();
        let file = self.handle.on_media(Call::Create, |media| {
            has_dir(media, parent(name))?;
            Some((media.names.len() < capacity_files || media.names.contains_key(name)).then(
                || {
                    media.files.push(FileContent::default());
                    media.relink(None, Some((name, Some(media.files.len() - 1))));
                    media.files.len() - 1
                },
            ))
        })?;
        if let Some(Rank { epoch, .. }) = name.strip_prefix("meta/").and_then(names::journal_rank) {
            self.handle.disk.machine.lock().note_epoch(epoch);
        }
        Ok(Box::new(SimFile { handle: self.handle.clone(), file: file.ok_or_else(full)? }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.handle.on_media(Call::Write, |media| {
            has_group_of(media, to)?;
            let entry = *media.names.get(from)?;
            media.relink(Some(from), Some((to, entry)));
            Some(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        if self.handle.disk.machine.lock().bays[self.handle.bay].keeps_files {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.handle.on_media(Call::Write, |media| {
            media.names.contains_key(name).then(|| media.relink(Some(name), None))
        })
    }

    fn sync(&self, subdir: &str) -> io::Result<()> {
        let is_remote = self.handle.is_remote();
        self.handle.on_media(Call::Sync, |media| {
            has_dir(media, subdir)
                .map(|()| media.sync_names(|name| !is_remote && parent(name) == subdir))
        })
    }

    fn space(&self) -> io::Result<SpaceInfo> {
        let (total_bytes, total_files) = self.handle.capacity();
        self.handle.on_media(Call::Cached, |media| {
            Some(SpaceInfo {
                serial: 0,
                may_lag: false,
                overbooks_creation: false,
                device: self.handle.bay as u64,
                total_bytes: total_bytes as u64,
                free_bytes: total_bytes.saturating_sub(media.used_bytes()) as u64,
                free_files: total_files.saturating_sub(media.names.len()) as u64,
            })
        })
    }
}

struct SimFile {
    handle: BayHandle,
    file: usize,
}

impl SimFile {
    fn content<T>(&self, inspect: impl FnOnce(&FileContent) -> T) -> io::Result<T> {
        self.handle.on_media(Call::Read, |media| media.files.get(self.file).map(inspect))
    }
}

impl StorageFile for SimFile {
    fn len(&self) -> io::Result<u64> {
        self.content(|content| content.written.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + buffer.len();
        self.handle.disk.machine().read_bytes += buffer.len();
        self.content(|content| {
            if content.bad_byte.is_some_and(|it| range.contains(&it)) {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            buffer.copy_from_slice(content.written.get(range).ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })?
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> bool {
        self.read_at(buffer, offset).is_ok()
    }

    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()> {
        let (bytes, (capacity_bytes, _)) = (parts.concat(), self.handle.capacity());
        let written = self.handle.on_media(Call::Write, |media| {
            let free_bytes = capacity_bytes.saturating_sub(media.used_bytes());
            let content = media.files.get_mut(self.file)?;
            let growth = (offset as usize + bytes.len()).saturating_sub(content.written.len());
            Some((growth <= free_bytes).then(|| content.write(offset as usize, bytes)))
        });
        written?.ok_or_else(full)
    }

    fn preallocate(&self, len: u64) -> bool {
        self.write_at(&[&vec![0; len as usize]], 0).is_ok()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.handle.on_media(Call::Write, |media| {
            media.files.get_mut(self.file).map(|it| it.cut(len as usize))
        })
    }

    fn sync(&self) -> io::Result<()> {
        let is_remote = self.handle.is_remote();
        let synced = self.handle.on_media(Call::Sync, |media| {
            media.files.get_mut(self.file)?.sync();
            if is_remote {
                media.sync_name_of(self.file);
            }
            Some(())
        });
        synced.inspect_err(|error| {
            let bay = &mut self.handle.disk.machine.lock().bays[self.handle.bay];
            if error.raw_os_error().is_some() && bay.generation == self.handle.generation {
                bay.media.iter_mut().for_each(|media| media.files[self.file].fail_sync());
            }
        })
    }
}
