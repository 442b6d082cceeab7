//! Lets a command shut down cleanly on `SIGINT`, `SIGTERM` and `SIGHUP`.

use std::mem::MaybeUninit;
use std::path::Path;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::Error;

/// Calls `handler` for each of the three signals, instead of ending the process. The handler runs
/// on a thread that sleeps until a signal arrives. A signal that was ignored when the process
/// started, as under nohup, stays ignored.
pub(crate) fn on_termination(handler: impl Fn() + Send + 'static) -> Result<(), Error> {
    let handled = [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
    let signals = signal_hook::iterator::Signals::new(handled);
    let mut signals = signals.map_err(Error::io("handle signals in", Path::new("epsfs")))?;
    let wait = move || signals.forever().for_each(|_| handler());
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop).map_err(Error::Short)
}

fn is_ignored(signal: libc::c_int) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: given no new action, the call only fills in `action`, for which zeros are valid too.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
