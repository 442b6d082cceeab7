//! Who has made a request, and so which of setuid and setgid it takes from a file.

use std::fs;
use std::time::Duration;

use fuser::Request;

use crate::meta::FileKind;
use crate::volume::Attributes;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

const SYSCALL_LOOKS: usize = 100;
const SYSCALL_PAUSE: Duration = Duration::from_micros(500);

/// The last is `listxattrat`, which has this number everywhere.
const LISTING_CALLS: [libc::c_long; 4] =
    [libc::SYS_listxattr, libc::SYS_llistxattr, libc::SYS_flistxattr, 465];

/// Other architectures' `chown` and `lchown` are the second of these.
#[cfg(not(target_arch = "x86_64"))]
const CHOWN_CALLS: [libc::c_long; 2] = [libc::SYS_fchown, libc::SYS_fchownat];
#[cfg(target_arch = "x86_64")]
const CHOWN_CALLS: [libc::c_long; 4] =
    [libc::SYS_fchown, libc::SYS_fchownat, libc::SYS_chown, libc::SYS_lchown];

#[derive(Clone, Copy)]
pub(super) struct Caller {
    thread: u32,
    /// The kernel withholds these from a mount that may be idmapped.
    uid: Option<u32>,
    gid: Option<u32>,
}

/// What a request does not say of its caller.
struct Rights {
    uid: Option<u32>,
    groups: Vec<u32>,
    capabilities: u64,
}

impl Rights {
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

    /// Its id, or 0 if it is the kernel or lies outside this process's namespace.
    pub fn thread(self) -> u32 {
        self.thread
    }

    /// The mode bits that go when this caller changes the owner, or changes the content without
    /// `CAP_FSETID`. A setgid bit that runs no program stays, if the caller could have set it.
    pub fn bits_lost(self, file: &Attributes) -> u32 {
        let bits = match file.kind {
            FileKind::Directory => 0,
            _ => file.permissions & (libc::S_ISUID | libc::S_ISGID),
        };
        if bits & libc::S_ISGID == 0 || file.permissions & libc::S_IXGRP != 0 {
            return bits;
        }
        if self.rights().may_set_group(file.gid) { bits & !libc::S_ISGID } else { bits }
    }

    /// The bit that goes when this caller sets an access list, as it would in `chmod`. On a directory
    /// it gives no privilege, and stays if it cannot be told who is calling.
    pub fn bits_lost_to_acl(self, file: &Attributes) -> u32 {
        if file.permissions & libc::S_ISGID == 0 {
            return 0;
        }
        let rights = self.rights();
        let is_known = rights.uid.is_some() && !self.may_be_mapped();
        let keeps = match () {
            () if is_known => rights.may_set_group(file.gid),
            () => file.kind == FileKind::Directory || rights.has(CAP_FSETID),
        };
        if keeps { 0 } else { libc::S_ISGID }
    }

    /// Whether it may have come through a mount where files have other ids than ours.
    fn may_be_mapped(self) -> bool {
        let is_mapped = |line: &str| line.contains("idmapped") && line.contains(".epsfs ");
        self.uid.is_none() && self.read("mountinfo").is_none_or(|it| it.lines().any(is_mapped))
    }

    /// Only the names: the kernel guards the values. They are hidden from a user who asks, and not
    /// from a stacked file system that copies a file for that user.
    pub fn sees_trusted_attributes(self) -> bool {
        let is_asking = || self.system_call().is_none_or(|call| LISTING_CALLS.contains(&call));
        let by_rights = |rights: Rights| rights.has(CAP_SYS_ADMIN) || !is_asking();
        self.uid.map_or_else(|| self.read_rights().is_none_or(by_rights), |uid| uid == 0)
    }

    /// False also where /proc does not tell.
    pub fn is_in_chown(self) -> bool {
        self.system_call().is_some_and(|call| CHOWN_CALLS.contains(&call))
    }

    /// A caller that has not yet gone to sleep shows as "running", but soon will: it awaits the answer.
    fn system_call(self) -> Option<libc::c_long> {
        let looks = std::iter::repeat_with(|| self.read("syscall")).take(SYSCALL_LOOKS);
        let mut settled = looks.skip_while(|look| {
            let is_running = look.as_deref().is_some_and(|it| it.starts_with("running"));
            is_running.then(|| std::thread::sleep(SYSCALL_PAUSE)).is_some()
        });
        settled.next()??.split(' ').next()?.parse().ok()
    }

    /// Whether files keep their bits when this caller changes their content.
    pub fn keeps_bits(self) -> bool {
        self.rights().has(CAP_FSETID)
    }

    pub fn may_change_mode(self, file: &Attributes) -> bool {
        let rights = self.rights();
        rights.uid == Some(file.uid) || rights.has(CAP_FOWNER)
    }

    /// Where /proc does not show the caller, root has every right and others have none.
    fn rights(self) -> Rights {
        let capabilities = if self.uid == Some(0) { u64::MAX } else { 0 };
        self.read_rights().unwrap_or(Rights {
            uid: self.uid,
            groups: Vec::from_iter(self.gid),
            capabilities,
        })
    }

    fn read(self, name: &str) -> Option<String> {
        let bytes = fs::read(format!("/proc/{}/{name}", self.thread)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn read_rights(self) -> Option<Rights> {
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
        Some(Rights {
            uid: Some(uid),
            groups,
            capabilities: if is_confined { 0 } else { effective },
        })
    }
}
