//! Finds out who has made a request and with what rights, mainly to decide whether a change clears
//! a file's setuid and setgid bits.
//!
//! A request carries only a thread id and perhaps a uid and a gid. The rest is read from /proc.

use std::fs;

use fuser::Request;

use crate::config::fuse::{CALLER_SYSCALL_ATTEMPTS, CALLER_SYSCALL_PAUSE};
use crate::meta::FileKind;
use crate::volume::Attributes;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

/// The system calls that list extended attributes. The last is `listxattrat`, which has this number
/// on every architecture.
const LISTING_CALLS: [libc::c_long; 4] =
    [libc::SYS_listxattr, libc::SYS_llistxattr, libc::SYS_flistxattr, 465];

/// The system calls that change an owner. Where `chown` and `lchown` are no system calls, the C
/// library uses `fchownat`.
#[cfg(not(target_arch = "x86_64"))]
const CHOWN_CALLS: [libc::c_long; 2] = [libc::SYS_fchown, libc::SYS_fchownat];
#[cfg(target_arch = "x86_64")]
const CHOWN_CALLS: [libc::c_long; 4] =
    [libc::SYS_fchown, libc::SYS_fchownat, libc::SYS_chown, libc::SYS_lchown];

/// The thread that has made a request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    thread: u32,
    /// The caller's ids. The kernel withholds them on a mount that may be idmapped.
    uid: Option<u32>,
    gid: Option<u32>,
}

/// The caller's credentials, as /proc shows them.
struct CallerRights {
    uid: Option<u32>,
    groups: Vec<u32>,
    capabilities: u64,
}

impl CallerRights {
    fn has(&self, capability: u32) -> bool {
        self.capabilities >> capability & 1 == 1
    }

    fn may_set_group(&self, gid: u32) -> bool {
        self.groups.contains(&gid) || self.has(CAP_FSETID)
    }
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    /// Returns the thread's id, which is 0 for the kernel and for callers outside this process's
    /// PID namespace.
    pub fn thread(self) -> u32 {
        self.thread
    }

    /// Returns the mode bits that are cleared when this caller changes the file's owner, or changes
    /// its content without `CAP_FSETID`. The setgid bit of a file that its group cannot execute
    /// stays, if the caller could have set that bit.
    pub fn cleared_bits(self, file: &Attributes) -> u32 {
        let bits = match file.kind {
            FileKind::Directory => 0,
            _ => file.permissions & (libc::S_ISUID | libc::S_ISGID),
        };
        if bits & libc::S_ISGID == 0 || file.permissions & libc::S_IXGRP != 0 {
            return bits;
        }
        if self.rights().may_set_group(file.gid) { bits & !libc::S_ISGID } else { bits }
    }

    /// Returns the setgid bit if setting an access control list clears it, as `chmod` by this
    /// caller would. On a directory the bit grants no privilege, so it stays if the caller cannot
    /// be identified. `device` is the mount's device number.
    pub fn bits_cleared_by_acl(self, file: &Attributes, device: Option<&str>) -> u32 {
        if file.permissions & libc::S_ISGID == 0 {
            return 0;
        }
        let rights = self.rights();
        let is_known = rights.uid.is_some() && !self.may_be_idmapped(device);
        let keeps = match () {
            () if is_known => rights.may_set_group(file.gid),
            () => file.kind == FileKind::Directory || rights.has(CAP_FSETID),
        };
        if keeps { 0 } else { libc::S_ISGID }
    }

    /// Whether the request may have come through an idmapped mount, where files have other ids than
    /// the volume's. Mounts of other volumes have another `device`, and do not count.
    fn may_be_idmapped(self, device: Option<&str>) -> bool {
        let is_mapped = |line: &str| {
            let field = |index| line.split(' ').nth(index).unwrap_or_default();
            device.is_none_or(|it| it == field(2)) && field(5).split(',').any(|it| it == "idmapped")
        };
        self.uid.is_none() && self.read("mountinfo").is_none_or(|it| it.lines().any(is_mapped))
    }

    /// Whether the caller may see the names of `trusted.` attributes. The kernel itself guards
    /// their values. The names are hidden from an unprivileged user who lists them, but not from a
    /// stacked file system that is copying a file for that user.
    pub fn sees_trusted_attributes(self) -> bool {
        let is_listing = || self.system_call().is_none_or(|call| LISTING_CALLS.contains(&call));
        let by_rights = |rights: CallerRights| rights.has(CAP_SYS_ADMIN) || !is_listing();
        self.uid.map_or_else(|| self.read_rights().is_none_or(by_rights), |uid| uid == 0)
    }

    /// Whether the caller is in a system call that changes an owner. This is false if /proc does
    /// not tell.
    pub fn is_in_chown(self) -> bool {
        self.system_call().is_some_and(|call| CHOWN_CALLS.contains(&call))
    }

    /// Returns the number of the system call that the caller is in. /proc shows only "running"
    /// until the caller has gone to sleep to await the answer, so this tries several times.
    fn system_call(self) -> Option<libc::c_long> {
        let samples = std::iter::repeat_with(|| self.read("syscall")).take(CALLER_SYSCALL_ATTEMPTS);
        let mut asleep = samples.skip_while(|sample| {
            let is_running = sample.as_deref().is_some_and(|it| it.starts_with("running"));
            is_running.then(|| std::thread::sleep(CALLER_SYSCALL_PAUSE)).is_some()
        });
        asleep.next()??.split(' ').next()?.parse().ok()
    }

    /// Whether a file keeps its setuid and setgid bits when this caller changes its content.
    pub fn keeps_privilege_bits(self) -> bool {
        self.rights().has(CAP_FSETID)
    }

    /// Whether the caller owns the file, or has the capability to act as its owner.
    pub fn may_change_mode(self, file: &Attributes) -> bool {
        let rights = self.rights();
        rights.uid == Some(file.uid) || rights.has(CAP_FOWNER)
    }

    /// Returns the caller's rights. If /proc does not show the caller, root has every capability
    /// and other users have none.
    fn rights(self) -> CallerRights {
        let capabilities = if self.uid == Some(0) { u64::MAX } else { 0 };
        self.read_rights().unwrap_or(CallerRights {
            uid: self.uid,
            groups: Vec::from_iter(self.gid),
            capabilities,
        })
    }

    fn read(self, name: &str) -> Option<String> {
        let bytes = fs::read(format!("/proc/{}/{name}", self.thread)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Reads the caller's rights from /proc, unless the request was made with other ids than the
    /// thread's own.
    fn read_rights(self) -> Option<CallerRights> {
        let status = self.read("status")?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let for_files = |name| field(name)?.split_whitespace().nth(3)?.parse().ok();
        let (uid, is_kernel) =
            (for_files("Uid:")?, field("Kthread:").is_some_and(|it| it.trim() == "1"));
        // A stacked file system calls with other ids than its user's, and so does the NFS server.
        if self.uid.map_or(is_kernel, |given| given != uid) {
            return None;
        }
        let others = field("Groups:")?.split_whitespace().flat_map(str::parse);
        let groups = others.chain(self.gid.or(for_files("Gid:"))).collect();
        let effective = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        // Anyone can have every capability in a user namespace of their own.
        let is_confined = self
            .read("uid_map")
            .is_some_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]));
        Some(CallerRights {
            uid: Some(uid),
            groups,
            capabilities: if is_confined { 0 } else { effective },
        })
    }
}
