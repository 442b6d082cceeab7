//! Tells from the kernel's version how it behaves, where FUSE has no capability flag for that.

use std::sync::LazyLock;

static RELEASE: LazyLock<(u32, u32)> =
    LazyLock::new(|| parse(&rustix::system::uname().release().to_string_lossy()));

/// Returns the major and minor version. A release that cannot be parsed counts as older than any
/// other.
fn parse(release: &str) -> (u32, u32) {
    let mut numbers =
        release.split(|it: char| !it.is_ascii_digit()).map_while(|it| it.parse().ok());
    numbers.next().zip(numbers.next()).unwrap_or_default()
}

/// Whether the write-back of a mapped page ends only when the daemon has answered. Older kernels
/// copy the page and report success at once. On those, only `close` and `fsync` wait for the
/// daemon, and they hold the inode's lock meanwhile.
pub(crate) fn waits_for_write_back() -> bool {
    *RELEASE >= (6, 16)
}

/// Whether the daemon can ask the kernel to drop certain inodes if they are unused.
pub(crate) fn prunes_on_request() -> bool {
    *RELEASE >= (6, 18)
}

#[cfg(test)]
mod tests {
    #[test]
    fn reads_the_first_two_numbers() {
        let releases = ["6.18.0-rc1", "6.1-custom", "5.15.153.1-microsoft", "7", "new"];
        assert_eq!(releases.map(super::parse), [(6, 18), (6, 1), (5, 15), (0, 0), (0, 0)]);
    }
}
