//! Lets a test change a segment's shards after they are encoded, and before they are checksummed.

use parking_lot::Mutex;

use crate::format::pack::PackId;
use crate::node::io::buffer::Bytes;

type Fault = Box<dyn FnMut(PackId, &mut [Bytes]) + Send>;

#[derive(Default)]
pub(crate) struct BadMemory(Mutex<Option<Fault>>);

impl BadMemory {
    /// `fault` is given the shards of every segment from now on, by position.
    pub fn set(&self, fault: impl FnMut(PackId, &mut [Bytes]) + Send + 'static) {
        *self.0.lock() = Some(Box::new(fault));
    }

    pub(super) fn spoil(&self, pack: PackId, mut shards: Vec<Bytes>) -> Vec<Bytes> {
        self.0.lock().iter_mut().for_each(|fault| fault(pack, &mut shards));
        shards
    }
}
