//! The state of a *node transfer*, which moves a live node to a new location, as `epsfs replace`
//! does.
//!
//! From the start of a transfer, every file that is written to the node goes to both locations. The
//! older files are copied meanwhile (see [`super::copy`]), so the copy catches up however fast
//! users write.
//!
//! A writer holds [`ActiveTransfer`]'s lock for reading from before it publishes a file until the
//! table has that file. Starting or ending a transfer takes the lock for writing, so no file falls
//! in between. The locks of [`NodeTransfer`] are leaves.

use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::node::backend::NodeBackend;
use crate::node::io::errors::is_unanswered;
use crate::node::member::Node;
use crate::runtime::{Mutex, RwLock};

fn clone_error(error: &io::Error) -> io::Error {
    let from_text = || io::Error::new(error.kind(), error.to_string());
    error.raw_os_error().map_or_else(from_text, io::Error::from_raw_os_error)
}

/// Whether an error means that there is no such file, so that there is nothing to copy.
pub(super) fn is_file_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidData)
}

/// Whether an error is the answer of a node that works, rather than the silence of one that does
/// not.
pub(super) fn has_answered(node: &Node, error: &io::Error) -> bool {
    !is_unanswered(error) && node.state().is_readable()
}

/// The new location of a node that is being moved, and what has gone wrong there.
pub(crate) struct NodeTransfer {
    destination: Node,
    location: NodeLocation,
    /// The first failure of a write to the destination.
    failure: Mutex<Option<io::Error>>,
    left_behind: parking_lot::Mutex<Option<String>>,
}

impl NodeTransfer {
    pub fn new(destination: Node, location: NodeLocation) -> Arc<Self> {
        Arc::new(Self {
            destination,
            location,
            failure: Mutex::default(),
            left_behind: None.into(),
        })
    }

    /// A handle for I/O on the new location. It has the id of the node that is being moved.
    pub fn destination(&self) -> &Node {
        &self.destination
    }

    /// The new location, as the roster will record it.
    pub fn location(&self) -> &NodeLocation {
        &self.location
    }

    /// Records a failed write to the destination. That ends the transfer, and fails no user's
    /// write.
    pub(super) fn fail(&self, error: &io::Error) {
        self.failure.lock().get_or_insert_with(|| clone_error(error));
    }

    /// Runs `job` on the destination, unless the transfer has failed. [`Self::check`] gives the
    /// outcome.
    pub fn write(&self, job: impl Fn(&dyn NodeBackend) -> io::Result<()> + Send + 'static) {
        if self.check().is_ok() {
            self.destination.run(job).wait().unwrap_or_else(|error| self.fail(&error));
        }
    }

    /// Notes that the old location may keep something that was not copied, and that no repair can
    /// rebuild.
    pub fn leave_behind(&self, cause: String) {
        log::warn!(
            "node {} moves without some of the files that were set aside, so keep its old directory: {cause}",
            self.destination.id.0
        );
        self.left_behind.lock().get_or_insert(cause);
    }

    /// The first cause that was given to [`Self::leave_behind`].
    pub fn left_behind(&self) -> Option<String> {
        self.left_behind.lock().clone()
    }

    /// Fails if any write to the destination has failed.
    pub fn check(&self) -> Result<()> {
        let failure = self.failure.lock().as_ref().map(clone_error);
        failure.map_or(Ok(()), |error| Err(Error::io("write to", self.location.path())(error)))
    }
}

/// The transfer that is under way, if there is one.
#[derive(Default)]
pub(crate) struct ActiveTransfer(RwLock<Option<Arc<NodeTransfer>>>);

impl ActiveTransfer {
    /// Starts a transfer, or with `None` abandons it. Once a transfer has started, every pack is
    /// either in the table already or will be written to the new location too.
    pub fn set_transfer(&self, transfer: Option<Arc<NodeTransfer>>) {
        *self.0.write() = transfer;
    }

    /// Runs `switch` while no file can be published, and ends the transfer if `switch` returns
    /// true.
    pub fn end_transfer_with(&self, switch: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let mut transfer = self.0.write();
        let has_switched = switch()?;
        if has_switched {
            *transfer = None;
        }
        Ok(has_switched)
    }

    /// Returns the transfer. None can start or end until the guard is dropped.
    pub(super) fn lock(&self) -> impl Deref<Target = Option<Arc<NodeTransfer>>> {
        self.0.read()
    }
}
