//! Lets a test imitate faulty memory, by changing a segment's shards after they are encoded and
//! before they are checksummed.

use crate::format::pack::PackId;
use crate::node::io::buffer::Bytes;

type ShardFault = Box<dyn FnMut(PackId, &mut [Bytes]) + Send>;

/// The fault that a test has installed, if any.
#[derive(Default)]
pub(crate) struct BadMemory(parking_lot::Mutex<Option<ShardFault>>);

impl BadMemory {
    /// From now on, `fault` is given the shards of every new segment, in the order of their
    /// positions.
    pub fn set(&self, fault: impl FnMut(PackId, &mut [Bytes]) + Send + 'static) {
        *self.0.lock() = Some(Box::new(fault));
    }

    pub(super) fn corrupt(&self, pack: PackId, mut shards: Vec<Bytes>) -> Vec<Bytes> {
        self.0.lock().iter_mut().for_each(|fault| fault(pack, &mut shards));
        shards
    }
}
