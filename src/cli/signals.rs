//! Lets a command end in its own way.

use std::path::Path;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::Error;

/// Calls `act` for each request to end the process, in place of ending it.
pub(super) fn on_termination(act: impl Fn() + Send + 'static) -> Result<(), Error> {
    let signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP]);
    let mut signals = signals.map_err(Error::io("handle signals in", Path::new("epsfs")))?;
    std::thread::spawn(move || signals.forever().for_each(|_| act()));
    Ok(())
}
