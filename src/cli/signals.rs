//! Lets a command end in its own way.

use std::mem::MaybeUninit;
use std::path::Path;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::Error;

/// Calls `act` for each request to end the process, in place of ending it. A signal that was
/// ignored when the process began, as under nohup, stays ignored.
pub(super) fn on_termination(act: impl Fn() + Send + 'static) -> Result<(), Error> {
    let heeded = [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
    let signals = signal_hook::iterator::Signals::new(heeded);
    let mut signals = signals.map_err(Error::io("handle signals in", Path::new("epsfs")))?;
    let heed = move || signals.forever().for_each(|_| act());
    std::thread::Builder::new().name("signals".into()).spawn(heed).map(drop).map_err(Error::Short)
}

fn is_ignored(signal: libc::c_int) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: given no new action, the call only fills in `action`, for which zeros are valid too.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
