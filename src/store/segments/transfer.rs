//! The new directory of a node that is being moved.

use std::io;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::label::Home;
use crate::node::member::Node;
use crate::node::vault::Vault;
use crate::runtime::Mutex;

pub(crate) struct Transfer {
    newcomer: Node,
    home: Home,
    failure: Mutex<Option<io::Error>>,
    left_behind: parking_lot::Mutex<Option<String>>,
}

fn copy_of(error: &io::Error) -> io::Error {
    let anew = || io::Error::new(error.kind(), error.to_string());
    error.raw_os_error().map_or_else(anew, io::Error::from_raw_os_error)
}

impl Transfer {
    pub fn new(newcomer: Node, home: Home) -> Arc<Self> {
        Arc::new(Self { newcomer, home, failure: Mutex::default(), left_behind: None.into() })
    }

    pub fn newcomer(&self) -> &Node {
        &self.newcomer
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    /// The first failure ends the transfer, and fails no user's write.
    pub(super) fn fail(&self, error: &io::Error) {
        self.failure.lock().get_or_insert_with(|| copy_of(error));
    }

    pub fn write(&self, job: impl Fn(&dyn Vault) -> io::Result<()> + Send + 'static) {
        if self.check().is_ok() {
            self.newcomer.run(job).wait().unwrap_or_else(|error| self.fail(&error));
        }
    }

    /// Notes that the old directory may keep something which no repair can make again.
    pub fn leave_behind(&self, cause: String) {
        log::warn!("node {} moves without all that was set aside: {cause}", self.newcomer.id.0);
        self.left_behind.lock().get_or_insert(cause);
    }

    /// The first such cause.
    pub fn left_behind(&self) -> Option<String> {
        self.left_behind.lock().clone()
    }

    /// Fails if any write has.
    pub fn check(&self) -> Result<()> {
        let failure = self.failure.lock().as_ref().map(copy_of);
        failure.map_or(Ok(()), |error| Err(Error::io("write to", self.home.path())(error)))
    }
}
