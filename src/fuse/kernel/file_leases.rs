//! Finds the files that have a lease or an NFS delegation, which opening the file would break.

use std::collections::HashSet;

use fuser::INodeNo;

/// Returns the leased files on the mount with this "major:minor". The kernel lists only the leases
/// of processes in this PID namespace.
pub(crate) fn leased_files(device: &str) -> HashSet<INodeNo> {
    let locks = std::fs::read_to_string("/proc/locks").unwrap_or_default();
    locks.lines().filter_map(|line| leased_file(line, device)).collect()
}

/// Parses a line of /proc/locks, such as `1: LEASE ACTIVE WRITE 812 07:1a:45 0 EOF`.
fn leased_file(line: &str, device: &str) -> Option<INodeNo> {
    let mut words = line.split_whitespace();
    words.nth(1).filter(|kind| matches!(*kind, "LEASE" | "DELEG"))?;
    let mut numbers = words.nth(3)?.split(':');
    let mut next = |radix| u64::from_str_radix(numbers.next()?, radix).ok();
    let (major, minor, inode) = (next(16)?, next(16)?, next(10)?);
    (format!("{major}:{minor}") == device).then_some(INodeNo(inode))
}
