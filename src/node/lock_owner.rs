//! Identifies the process that has a volume open for writing, and tells whether it still runs.
//!
//! A lock on a directory is seen only by processes that reach the directory in the same way. So a
//! writer also creates an empty *owner file* in each node, whose name describes the writer. Each
//! writer creates its own file before it looks for others, so of two that start together at least
//! one sees the other.
//!
//! The lock on the list of open tokens is a leaf.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::sync::{LazyLock, Mutex};

use rustix::io::Errno;
use rustix::process::Pid;

use crate::format::codec;
use crate::format::label::random_bytes;

/// The start of an owner file's name.
pub(crate) const PREFIX: &str = "holder-";

/// The tokens of the volumes that this process has open.
static OPEN_TOKENS: Mutex<Vec<u64>> = Mutex::new(Vec::new());

/// This process, without a token and without a node.
static THIS_PROCESS: LazyLock<LockOwner> = LazyLock::new(|| {
    let read = |path| std::fs::read(path).unwrap_or_default();
    let number = |bytes: &[u8]| u64::from_le_bytes(codec::digest(bytes));
    let host = rustix::system::uname().nodename().to_bytes().to_owned();
    // Neither is enough alone: clones of a virtual machine share an id, and unrelated machines may
    // share a host name.
    let machine = [read("/etc/machine-id"), host.clone()].concat();
    let boot = Some(read("/proc/sys/kernel/random/boot_id")).filter(|id| !id.is_empty());
    let harmless = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
    let pid = std::process::id().into();
    LockOwner {
        token: 0,
        machine: number(&machine),
        boot: number(&boot.unwrap_or(machine)),
        pid_namespace: std::fs::metadata("/proc/self/ns/pid").map_or(0, |found| found.ino()),
        pid,
        started: start_of(pid).flatten().unwrap_or(0),
        device: 0,
        is_local: false,
        host: host
            .iter()
            .map(|byte| if harmless(byte) { char::from(*byte) } else { '_' })
            .collect(),
    }
});

/// Returns when a process started. The result is `Some(None)` for a zombie, and `None` if /proc
/// does not show the process.
fn start_of(pid: u64) -> Option<Option<u64>> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = after_name.split_whitespace();
    let has_ended = matches!(fields.next()?, "Z" | "X");
    Some(Some(fields.nth(18)?.parse().ok()?).filter(|_| !has_ended))
}

/// A process that has a volume open, as an owner file's name describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LockOwner {
    /// A random number, which tells two openings in one process apart.
    token: u64,
    /// A digest of the machine's id and its host name.
    machine: u64,
    /// A digest of the kernel's boot id.
    boot: u64,
    pid_namespace: u64,
    pid: u64,
    /// When the process started, which tells it from a later process with the same id.
    started: u64,
    /// The device number of the file system through which the process reaches this node.
    device: u64,
    /// Whether the process reaches this node without a network mount or another view.
    is_local: bool,
    host: String,
}

/// Whether another owner still runs, as far as this process can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OwnerStatus {
    Ended,
    Running,
    /// The owner is on another machine, or in another container.
    Unknown,
}

impl LockOwner {
    pub fn file_name(&self) -> String {
        let Self { token, machine, boot, pid_namespace, pid, started, device, is_local, host } =
            self;
        let numbers =
            [*token, *machine, *boot, *pid_namespace, *pid, *started, *device, (*is_local).into()];
        format!("{PREFIX}{}{host}", numbers.map(|number| format!("{number:x}-")).concat())
    }

    /// Parses an owner file's name. Only the spelling that `file_name` gives is accepted.
    pub fn parse(file_name: &str) -> Option<Self> {
        let mut fields = file_name.strip_prefix(PREFIX)?.splitn(9, '-');
        let mut number = || u64::from_str_radix(fields.next()?, 16).ok();
        let owner = Self {
            token: number()?,
            machine: number()?,
            boot: number()?,
            pid_namespace: number()?,
            pid: number()?,
            started: number()?,
            device: number()?,
            is_local: number()? == 1,
            host: fields.next()?.into(),
        };
        (owner.file_name() == file_name).then_some(owner)
    }

    /// Returns the same owner, as it is named in a node that it reaches through `device`.
    pub(super) fn through_device(&self, device: u64, is_local: bool) -> Self {
        Self { device, is_local, ..self.clone() }
    }

    /// Whether both are the same opening of a volume, though they may reach the node differently.
    pub fn has_same_token(&self, other: &Self) -> bool {
        self.token == other.token
    }

    /// Whether this owner is another than `here`, and is not known to have ended. `here` is as in
    /// [`Self::status`].
    pub fn may_run_beside(&self, here: &Self) -> bool {
        !self.has_same_token(here) && self.status(here) != OwnerStatus::Ended
    }

    /// Tells whether this owner still runs. `here` is this process, which must hold the lock of the
    /// node that has the owner file.
    pub fn status(&self, here: &Self) -> OwnerStatus {
        match () {
            // In the first two cases a running owner would hold the very lock that we got. The file
            // may also have come with a copy of the owner's node.
            () if self.is_local && here.is_local => OwnerStatus::Ended,
            () if (self.boot, self.device) == (here.boot, here.device) => OwnerStatus::Ended,
            () if self.boot != here.boot && self.machine == here.machine => OwnerStatus::Ended,
            () if (self.boot, self.pid_namespace) != (here.boot, here.pid_namespace) => {
                OwnerStatus::Unknown
            }
            () if self.is_running_here() => OwnerStatus::Running,
            () => OwnerStatus::Ended,
        }
    }

    fn is_running_here(&self) -> bool {
        if (self.pid, self.started) == (THIS_PROCESS.pid, THIS_PROCESS.started) {
            return OPEN_TOKENS.lock().is_ok_and(|open| open.contains(&self.token));
        }
        let Some(pid) = i32::try_from(self.pid).ok().and_then(Pid::from_raw) else { return false };
        match start_of(self.pid) {
            Some(started) => started == Some(self.started),
            // /proc may hide other users' processes.
            None => rustix::process::test_kill_process(pid) != Err(Errno::SRCH),
        }
    }
}

impl fmt::Display for LockOwner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "process {} on the host {:?}", self.pid, self.host)
    }
}

/// Stands for one opening of a volume by this process. Until `end` is called, the process's other
/// openings see its owner as running.
pub(crate) struct LockToken(u64);

impl LockToken {
    pub fn begin() -> Self {
        let token = u64::from_le_bytes(random_bytes());
        let _ = OPEN_TOKENS.lock().map(|mut open| open.push(token));
        Self(token)
    }

    /// Returns the owner that names this opening.
    pub fn owner(&self) -> LockOwner {
        LockOwner { token: self.0, ..THIS_PROCESS.clone() }
    }

    pub fn end(&self) {
        let _ = OPEN_TOKENS.lock().map(|mut open| open.retain(|token| *token != self.0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_owner_that_is_known_to_have_ended_is_ignored() {
        let token = LockToken::begin();
        let own = LockOwner { device: 1, ..token.owner() };
        let here = |is_local| LockOwner { device: 2, is_local, ..own.clone() };
        let (boot, pid_namespace) = (own.boot ^ 1, own.pid_namespace ^ 1);
        let elsewhere = LockOwner { boot, machine: own.machine ^ 1, ..own.clone() };
        let init = LockOwner { pid: 1, started: start_of(1).unwrap().unwrap(), ..own.clone() };
        for (owner, node_is_direct, status) in [
            (own.clone(), true, OwnerStatus::Running),
            (LockOwner { is_local: true, ..own.clone() }, false, OwnerStatus::Running),
            (LockOwner { is_local: true, ..own.clone() }, true, OwnerStatus::Ended),
            (LockOwner { boot, ..own.clone() }, false, OwnerStatus::Ended),
            (LockOwner { pid_namespace, ..own.clone() }, false, OwnerStatus::Unknown),
            (LockOwner { pid_namespace, ..here(false) }, false, OwnerStatus::Ended),
            (LockOwner { device: 2, ..elsewhere.clone() }, false, OwnerStatus::Unknown),
            (elsewhere.clone(), true, OwnerStatus::Unknown),
            (LockOwner { is_local: true, ..elsewhere }, true, OwnerStatus::Ended),
            (LockOwner { started: init.started + 1, ..init.clone() }, false, OwnerStatus::Ended),
            (LockOwner { pid: u64::MAX, ..init.clone() }, false, OwnerStatus::Ended),
            (init, false, OwnerStatus::Running),
        ] {
            assert_eq!(owner.status(&here(node_is_direct)), status, "{owner:?}");
            assert_eq!(LockOwner::parse(&owner.file_name()), Some(owner));
        }
        token.end();
        assert_eq!(own.status(&here(false)), OwnerStatus::Ended);
    }
}
