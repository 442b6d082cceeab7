//! Reads how much memory this process can have: the machine's, and the limits of its cgroup and of
//! that cgroup's ancestors, in either version of cgroups. It keeps no state.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use crate::config::memory::{
    KERNEL_MARGIN_DIVISOR, MAX_DEFAULT_BUDGET_BYTES, MIN_DEFAULT_BUDGET_BYTES,
    MIN_KERNEL_MARGIN_BYTES,
};

/// Where a version of cgroups is mounted, the files with its limits, and the lines of `memory.stat`
/// that count what cannot be reclaimed.
struct CgroupVersion {
    mount_point: &'static str,
    limits: &'static [&'static str],
    pinned: [&'static str; 2],
}

const VERSION_1: CgroupVersion = CgroupVersion {
    mount_point: "sys/fs/cgroup/memory",
    limits: &["memory.limit_in_bytes"],
    pinned: ["total_rss ", "total_shmem "],
};

/// Beyond `memory.high` a process is not killed, but it is slowed to a standstill.
const VERSION_2: CgroupVersion = CgroupVersion {
    mount_point: "sys/fs/cgroup",
    limits: &["memory.max", "memory.high"],
    pinned: ["anon ", "shmem "],
};

/// What is left of `bytes` for a budget, once the kernel's own charges are allowed for.
fn less_margin(bytes: usize) -> usize {
    bytes.saturating_sub((bytes / KERNEL_MARGIN_DIVISOR).max(MIN_KERNEL_MARGIN_BYTES))
}

/// The size of a machine or cgroup that allows a budget of this size, in whole mebibytes.
pub(super) fn size_for(budget_bytes: usize) -> usize {
    let margin_bytes =
        budget_bytes.div_ceil(KERNEL_MARGIN_DIVISOR - 1).max(MIN_KERNEL_MARGIN_BYTES);
    (budget_bytes + margin_bytes).next_multiple_of(1 << 20)
}

/// Reads a text file. A file that does not exist, or that this process may not read, counts as
/// empty.
fn read(path: &Path) -> io::Result<String> {
    match fs::read(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
            Ok(String::new())
        }
        bytes => Ok(String::from_utf8_lossy(&bytes?).into()),
    }
}

/// The number that follows `name` at the beginning of a line, in bytes.
fn parse_size(text: &str, name: &str) -> Option<usize> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?.trim();
    let (number, unit) = rest.strip_suffix(" kB").map_or((rest, 1), |number| (number, 1024));
    Some(number.parse::<u64>().ok()?.saturating_mul(unit).min(usize::MAX as u64 / 4) as usize)
}

/// The memory of the machine and the cgroups, at one moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct SystemMemory {
    /// The least of the machine's memory and the cgroups' limits.
    resident_bytes: usize,
    /// Like `resident_bytes`, but the machine's swap counts as the machine's memory.
    total_bytes: usize,
    /// The part of `total_bytes` that this process has, or that nobody has.
    free_bytes: usize,
    /// The resident memory, with all the swap that the cgroups may use.
    swappable_bytes: usize,
}

impl SystemMemory {
    /// Reads the present figures. Returns `None` if they cannot be read now, and always in the
    /// library's tests, which must not depend on their machine.
    pub fn observe() -> Option<Self> {
        if cfg!(test) { None } else { Self::read_from(Path::new("/")).ok()? }
    }

    #[cfg(test)]
    pub fn with(total_bytes: usize, free_bytes: usize) -> Self {
        Self { resident_bytes: total_bytes, total_bytes, free_bytes, swappable_bytes: total_bytes }
    }

    /// Reads the figures from `proc` and `sys` in the directory `root`.
    fn read_from(root: &Path) -> io::Result<Option<Self>> {
        let (info, own) =
            (read(&root.join("proc/meminfo"))?, read(&root.join("proc/self/status"))?);
        let Some(resident_bytes) = parse_size(&info, "MemTotal:") else { return Ok(None) };
        let sum = |text: &str, names: &[&str]| -> usize {
            names.iter().filter_map(|name| parse_size(text, name)).sum()
        };
        let own_bytes = sum(&own, &["RssAnon:", "VmSwap:"]);
        let mut swap_bytes = sum(&info, &["SwapTotal:"]);
        let mut machine = Self {
            resident_bytes,
            total_bytes: resident_bytes + swap_bytes,
            swappable_bytes: usize::MAX,
            free_bytes: own_bytes + sum(&info, &["MemAvailable:", "SwapFree:"]),
        };
        for line in read(&root.join("proc/self/cgroup"))?.lines() {
            let (version, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", path] => (VERSION_2, path),
                [_, names, path] if names.split(',').any(|it| it == "memory") => (VERSION_1, path),
                _ => continue,
            };
            // A container may see its own cgroup at the top, under the path that the host has for
            // it.
            for group in Path::new(path.trim_start_matches('/')).ancestors() {
                let dir = root.join(version.mount_point).join(group);
                let setting = |name| read(&dir.join(name)).map(|text| parse_size(&text, ""));
                // Version 2 limits the swap. Version 1 limits the sum, or turns swapping off.
                swap_bytes = swap_bytes.min(setting("memory.swap.max")?.unwrap_or(usize::MAX));
                let sum_bytes = setting("memory.memsw.limit_in_bytes")?.unwrap_or(usize::MAX);
                machine.swappable_bytes = machine.swappable_bytes.min(sum_bytes);
                for name in version.limits {
                    if let Some(limit_bytes) = setting(name)?.filter(|it| *it < resident_bytes) {
                        let pinned_bytes = sum(&read(&dir.join("memory.stat"))?, &version.pinned);
                        if setting("memory.swappiness")? == Some(0) {
                            swap_bytes = 0;
                        }
                        machine.apply_limit(limit_bytes, pinned_bytes.saturating_sub(own_bytes));
                    }
                }
            }
        }
        machine.swappable_bytes = machine.swappable_bytes.min(machine.resident_bytes + swap_bytes);
        Ok(Some(machine))
    }

    /// Applies a cgroup's limit, of which other processes have pinned `others_bytes`.
    fn apply_limit(&mut self, limit_bytes: usize, others_bytes: usize) {
        self.resident_bytes = self.resident_bytes.min(limit_bytes);
        self.total_bytes = self.total_bytes.min(limit_bytes);
        self.free_bytes = self.free_bytes.min(limit_bytes.saturating_sub(others_bytes));
    }

    /// The default budget of a volume that has no metadata.
    pub fn default_budget_bytes(&self) -> usize {
        let half_bytes =
            (self.resident_bytes / 2).clamp(MIN_DEFAULT_BUDGET_BYTES, MAX_DEFAULT_BUDGET_BYTES);
        half_bytes.min(less_margin(self.resident_bytes))
    }

    /// The largest budget that there could be, were nothing else running.
    pub fn usable_bytes(&self) -> usize {
        less_margin(self.total_bytes)
    }

    /// The largest budget that a user can have by asking for it. It includes a cgroup's swap.
    pub fn grantable_bytes(&self) -> usize {
        less_margin(self.swappable_bytes)
    }

    /// The largest budget that fits beside what other processes use now.
    pub fn attainable_bytes(&self) -> usize {
        self.usable_bytes().saturating_sub(self.total_bytes.saturating_sub(self.free_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A machine of 4 GiB, of which this process has 20 MiB, with these further files.
    fn machine(files: &[(&str, &str)]) -> SystemMemory {
        let root = tempfile::tempdir().unwrap();
        let usual = [
            ("proc/meminfo", "MemTotal:   4194304 kB\nMemAvailable: 3145728 kB\nSwapTotal: 0 kB\n"),
            ("proc/self/status", "Name:\tepsfs\nRssAnon:\t   20480 kB\nVmSwap:\t 0 kB\n"),
        ];
        for (name, text) in usual.iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        SystemMemory::read_from(root.path()).unwrap().unwrap()
    }

    #[test]
    fn without_a_limit_the_default_is_half_of_the_machine() {
        let unlimited = machine(&[
            ("proc/self/cgroup", "4:memory:/a\n0::/b\n"),
            ("sys/fs/cgroup/memory/a/memory.limit_in_bytes", "9223372036854771712\n"),
            ("sys/fs/cgroup/b/memory.max", "max\n"),
        ]);
        assert_eq!(unlimited, SystemMemory::with(4096 * MIB, 3092 * MIB));
        assert_eq!((unlimited, unlimited.default_budget_bytes()), (machine(&[]), 2048 * MIB));
    }

    #[test]
    fn the_lowest_limit_of_any_ancestor_counts() {
        let second = machine(&[
            ("proc/self/cgroup", "0::/a:b/c/d\n"),
            ("sys/fs/cgroup/a:b/c/d/memory.max", "1073741824\n"),
            ("sys/fs/cgroup/a:b/memory.high", "134217728\n"),
            ("sys/fs/cgroup/a:b/memory.stat", "anon_thp 1\nanon 52428800\nshmem 2097152\n"),
        ]);
        assert_eq!(second, SystemMemory::with(128 * MIB, 96 * MIB));
        assert_eq!(second.default_budget_bytes(), 116 * MIB);
        let container = machine(&[
            ("proc/self/cgroup", "5:cpu:/x\n4:blkio,memory:/docker/123\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "268435456\n"),
        ]);
        assert_eq!(container, SystemMemory::with(256 * MIB, 256 * MIB));
    }

    #[test]
    fn only_the_swap_that_the_cgroup_may_use_can_be_granted() {
        let swap = ("proc/meminfo", "MemTotal: 4194304 kB\nSwapTotal: 1048576 kB\n");
        let groups = ("proc/self/cgroup", "4:memory:/a\n0::/b\n");
        let first = ("sys/fs/cgroup/memory/a/memory.limit_in_bytes", "134217728\n");
        let second = ("sys/fs/cgroup/b/memory.max", "134217728\n");
        let sum = ("sys/fs/cgroup/memory/a/memory.memsw.limit_in_bytes", "209715200\n");
        for (files, mib) in [
            (vec![first], 128),
            (vec![swap, first], 1152),
            (vec![swap, first, sum], 200),
            (vec![swap, first, ("sys/fs/cgroup/memory/a/memory.swappiness", "0\n")], 128),
            (vec![swap, second, ("sys/fs/cgroup/b/memory.swap.max", "max\n")], 1152),
            (vec![swap, second, ("sys/fs/cgroup/memory.swap.max", "0\n")], 128),
        ] {
            let found = machine(&[&[groups], &files[..]].concat());
            assert_eq!(found.swappable_bytes, mib * MIB, "{files:?}");
        }
    }

    #[test]
    fn the_size_that_is_asked_for_gives_the_budget() {
        for bytes in (80 * MIB..5000 * MIB).step_by(7 * MIB + 1) {
            assert!(SystemMemory::with(size_for(bytes), 0).usable_bytes() >= bytes);
        }
    }
}
