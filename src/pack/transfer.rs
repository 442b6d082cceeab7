//! The new directory of a node that is being moved.

use std::io;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::node::backend::NodeBackend;
use crate::node::member::Node;
use crate::runtime::Mutex;

pub(crate) struct NodeTransfer {
    destination: Node,
    location: NodeLocation,
    failure: Mutex<Option<io::Error>>,
    left_behind: parking_lot::Mutex<Option<String>>,
}

fn copy_of(error: &io::Error) -> io::Error {
    let anew = || io::Error::new(error.kind(), error.to_string());
    error.raw_os_error().map_or_else(anew, io::Error::from_raw_os_error)
}

impl NodeTransfer {
    pub fn new(newcomer: Node, home: NodeLocation) -> Arc<Self> {
        Arc::new(Self {
            destination: newcomer,
            location: home,
            failure: Mutex::default(),
            left_behind: None.into(),
        })
    }

    pub fn destination(&self) -> &Node {
        &self.destination
    }

    pub fn location(&self) -> &NodeLocation {
        &self.location
    }

    /// The first failure ends the transfer, and fails no user's write.
    pub(super) fn fail(&self, error: &io::Error) {
        self.failure.lock().get_or_insert_with(|| copy_of(error));
    }

    pub fn write(&self, job: impl Fn(&dyn NodeBackend) -> io::Result<()> + Send + 'static) {
        if self.check().is_ok() {
            self.destination.run(job).wait().unwrap_or_else(|error| self.fail(&error));
        }
    }

    /// Notes that the old directory may keep something which no repair can make again.
    pub fn leave_behind(&self, cause: String) {
        log::warn!("node {} moves without all that was set aside: {cause}", self.destination.id.0);
        self.left_behind.lock().get_or_insert(cause);
    }

    /// The first such cause.
    pub fn left_behind(&self) -> Option<String> {
        self.left_behind.lock().clone()
    }

    /// Fails if any write has.
    pub fn check(&self) -> Result<()> {
        let failure = self.failure.lock().as_ref().map(copy_of);
        failure.map_or(Ok(()), |error| Err(Error::io("write to", self.location.path())(error)))
    }
}
