//! Builds the parts of one mount, which its request handlers and its frontend share.

use std::sync::Arc;

use parking_lot::RwLock;

use super::announcer::RestoreAnnouncer;
use super::cache::KernelCache;
use super::durability::Durability;
use super::kernel::flags::{FuseFlags, SharedFlags};
use super::shedder::PinShedder;
use super::watchdog::Watchdog;
use super::writers::OpenWriters;
use crate::volume::Volume;

/// The parts of one mount. This holds no state itself: each part keeps its own, privately.
pub(super) struct MountParts {
    pub volume: Arc<Volume>,
    pub writers: Arc<OpenWriters>,
    pub cache: Arc<KernelCache>,
    pub durability: Arc<Durability>,
    pub announcer: Arc<RestoreAnnouncer>,
    pub shedder: Arc<PinShedder>,
    pub watchdog: Arc<Watchdog>,
    pub flags: SharedFlags,
}

impl MountParts {
    pub fn new(volume: Arc<Volume>, flags: FuseFlags) -> Arc<Self> {
        let (writers, cache) = (Arc::new(OpenWriters::default()), KernelCache::new(volume.clone()));
        let watchdog = Arc::new(Watchdog::new(volume.store().cluster().settings().node_timeout));
        let durability =
            Durability::new(volume.clone(), writers.clone(), cache.clone(), watchdog.clone());
        let announcer = RestoreAnnouncer::new(volume.clone());
        let shedder = PinShedder::new(volume.clone(), cache.clone());
        let flags = Arc::new(RwLock::new(flags));
        Arc::new(Self { volume, writers, cache, durability, announcer, shedder, watchdog, flags })
    }
}
