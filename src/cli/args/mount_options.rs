//! Parses mount options: the comma-separated words after `-o`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{settings, units};
use crate::cli::failure::BadOption;
use crate::cli::terminal::logging::LogDestination;
use crate::cluster::{Access, OpenSettings};
use crate::format::nodes::NodeId;
use crate::fuse::{FuseFlags, SecurityContexts, SyncfsMode};
use crate::maintenance::repair::RepairPolicy;
use crate::volume::AtimeMode;

/// The text about `-o` in `epsfs mount --help`.
pub(crate) const HELP: &str = "\
Mount options, separated by commas. Defaults are in parentheses. The options repair_rate, scrub, \
memory, maintenance and rebuild_after override what `epsfs set` has stored in the volume.

ro: mount read-only, and change nothing on the nodes.

allow_other, allow_root: let all other users, or only root, use the mount.

repair=on|off: rebuild lost nodes automatically (on).

rebuild_after=TIME|off: how long a node must be gone before its data is rebuilt in the free space \
of the others (30min).

repair_rate=SIZE|off: limit how much a repair reads each second (off).

repair_gap=SIZE: let a repair join reads that are up to this far apart. It then makes fewer \
requests but reads more bytes, and with 0 it reads the fewest bytes (chosen for each node).

scrub=TIME|off: how often to verify all data (30d).

scrub_buckets: let those scheduled scrubs read the nodes in S3 buckets too.

node_timeout=TIME: how long a node may take to answer before it counts as hung (10s).

memory=SIZE|auto: limit the daemon's memory, to 80M or more (auto: half of the machine's memory or \
of the cgroup's limit, and more as the metadata grows).

maintenance=on|paused|HH:MM-HH:MM: pause scheduled scrubs and the background moving of data, or \
keep them to these hours of the local day (on).

force: take the volume over from a process on another machine that ended without closing it. Be \
sure that the process is gone: two writers destroy a volume.

choose=NODE: if the nodes hold different states of the volume, show the state of the node with \
this number. It needs ro.

key_file=FILE: read an encrypted volume's passphrase from this file (ask on the terminal).

log=FILE|syslog: where to log (syslog, or with -f only standard error).

on_event=PROGRAM: run this program when a node fails, a repair ends, space runs low and so on. It \
gets the details as JSON on its standard input.

nosyncfs: make the mount faster, at the price that sync(1) no longer waits for the disks; fsync \
still does. Without this option, a mount by root uses a loop device to learn of each sync, and any \
other mount waits for the disks whenever a written file is closed or a name changes.

syncfs: fail if that loop device cannot be set up.

relatime, strictatime: store access times (noatime).

context=CONTEXT, fscontext=, defcontext=, rootcontext=: set SELinux labels, as in mount(8). A \
value with a comma needs double quotes that the shell leaves in place.

remount: change general options, such as ro or noexec, on a mounted volume. It needs root.

The general options suid, dev, noexec, nosymfollow, nodiratime and sync, their opposites, and \
dirsync work as in mount(8). Options meant for mount(8) and systemd, such as nofail, _netdev and \
x-*, are ignored.";

const UNKNOWN: &str = "this option is unknown; `epsfs mount --help` lists the options";

/// All options of one mount, grouped by the layer that uses them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MountOptions {
    pub flags: FuseFlags,
    pub contexts: SecurityContexts,
    pub policy: RepairPolicy,
    pub settings: OpenSettings,
    pub log: Option<LogDestination>,
    pub on_event: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub is_remount: bool,
}

impl MountOptions {
    /// Parses the values of all `-o` arguments. A later option overrides an earlier one.
    pub fn parse(lists: &[OsString]) -> Result<Self, BadOption> {
        let (flags, contexts, policy, log, on_event, key_file, is_remount) = Default::default();
        let settings = OpenSettings::new(Access::Write);
        let mut options =
            Self { flags, contexts, policy, settings, log, on_event, key_file, is_remount };
        options.set_all(lists)?;
        if options.flags.read_only {
            options.settings.access = Access::Read;
        } else if let Some(NodeId(node)) = options.settings.chosen_node {
            let problem = format!(
                "choose needs the ro option; to keep that state for good, run `epsfs repair VOLUME \
                 --choose {node}`"
            );
            return Err(BadOption { option: format!("choose={node}").into(), problem });
        }
        Ok(options)
    }

    /// Returns the flags that a mount with these options has after a remount with `lists`, or the
    /// reason why that remount is not allowed.
    pub fn flags_after_remount(&self, lists: &[OsString]) -> Result<FuseFlags, String> {
        // mount(8) repeats the general options that are to stay, and may leave the others out.
        let FuseFlags { allow_other, allow_root, syncfs, .. } = self.flags;
        let flags = FuseFlags { allow_other, allow_root, syncfs, ..FuseFlags::default() };
        let mut new = Self { flags, ..self.clone() };
        new.set_all(lists).map_err(|error| error.to_string())?;
        let fixed = |it: &Self| {
            let for_kernel =
                (it.flags.allow_other || it.flags.allow_root, it.flags.syncfs == SyncfsMode::Off);
            (for_kernel, it.policy, it.settings, it.log.clone(), it.on_event.clone())
        };
        match () {
            () if self.flags.read_only && !new.flags.read_only => {
                Err("it was mounted read-only; to write, unmount it and mount it again".into())
            }
            () if new.settings.overrides != self.settings.overrides => {
                Err("a remount changes only general options, such as ro, noexec or sync; change \
                     a setting with `epsfs set`, or unmount it and mount it again"
                    .into())
            }
            () if fixed(&new) != fixed(self) => {
                Err("a remount changes only general options, such \
                as ro, noexec or sync; for the others, unmount it and mount it again"
                    .into())
            }
            () => Ok(new.flags),
        }
    }

    fn set_all(&mut self, lists: &[OsString]) -> Result<(), BadOption> {
        let all = || lists.iter().flat_map(|list| split(list.as_bytes()));
        let has = |word: &[u8]| all().any(|option| option == word);
        self.is_remount = has(b"remount");
        for option in all() {
            let bad = |problem| BadOption { option: OsStr::from_bytes(option).into(), problem };
            match self.set(option) {
                Err(problem) if problem == UNKNOWN && has(b"sloppy") => {
                    log::warn!("{}", bad(problem))
                }
                set => set.map_err(bad)?,
            }
        }
        Ok(())
    }

    fn set(&mut self, option: &[u8]) -> Result<(), String> {
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let raw = parts.next().map(|value| {
            value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\"")).unwrap_or(value)
        });
        let value = raw.map(String::from_utf8_lossy);
        if let Ok(key) = settings::key(&name) {
            let change = settings::parse(key, value.as_deref().unwrap_or(""))?;
            self.settings.overrides.put(change.setting());
            return Ok(());
        }
        let (flags, policy) = (&mut self.flags, &mut self.policy);
        match (&*name, value.as_deref()) {
            ("ro" | "rw", None) => flags.read_only = name == "ro",
            ("suid" | "nosuid", None) => flags.suid = name == "suid",
            ("dev" | "nodev", None) => flags.dev = name == "dev",
            ("exec" | "noexec", None) => flags.no_exec = name == "noexec",
            ("symfollow" | "nosymfollow", None) => flags.no_symfollow = name == "nosymfollow",
            ("noatime", None) => flags.access_times = AtimeMode::Never,
            ("relatime", None) => flags.access_times = AtimeMode::Relative,
            ("strictatime", None) => flags.access_times = AtimeMode::Strict,
            ("atime", None) if flags.access_times == AtimeMode::Never => {
                flags.access_times = AtimeMode::Relative
            }
            ("diratime" | "nodiratime", None) => flags.no_dir_atime = name == "nodiratime",
            ("syncfs", None) => flags.syncfs = SyncfsMode::Required,
            ("nosyncfs", None) => flags.syncfs = SyncfsMode::Off,
            ("sync" | "async", None) => flags.sync = name == "sync",
            ("dirsync", None) => flags.dir_sync = true,
            ("allow_other", None) => flags.allow_other = true,
            ("allow_root", None) => flags.allow_root = true,
            ("force", None) => self.settings.force = true,
            ("choose", node) => {
                let node = node.and_then(|it| it.parse().ok());
                self.settings.chosen_node =
                    Some(NodeId(node.ok_or("write choose=NODE, where NODE is a node's number")?))
            }
            ("repair", Some(switch @ ("on" | "off"))) => policy.automatic = switch == "on",
            ("repair", _) => return Err("write repair=on or repair=off".into()),
            ("repair_gap", gap) => {
                self.settings.repair_gap_bytes = Some(units::size_or_zero(gap.unwrap_or(""))?)
            }
            ("scrub_buckets", None) => policy.scrubs_buckets = true,
            ("node_timeout", time) => {
                self.settings.node_timeout = units::duration(time.unwrap_or(""))?
            }
            ("log", None | Some("")) => return Err("write log=FILE or log=syslog".into()),
            ("log", Some("syslog")) => self.log = Some(LogDestination::Syslog),
            ("log", _) => {
                self.log = raw.map(|path| LogDestination::File(OsStr::from_bytes(path).into()))
            }
            ("key_file", None | Some("")) => return Err("write key_file=FILE".into()),
            ("key_file", _) => self.key_file = raw.map(|path| OsStr::from_bytes(path).into()),
            ("on_event", None | Some("")) => return Err("write on_event=PROGRAM".into()),
            ("on_event", _) => self.on_event = raw.map(|path| OsStr::from_bytes(path).into()),
            (name, context) if SecurityContexts::is_option(name) => {
                self.contexts.set(name, context.unwrap_or(""))?
            }
            ("" | "defaults" | "default_permissions" | "remount" | "sloppy", None) => {}
            // These options ask for what epsfs does anyway, or are only hints.
            ("acl" | "user_xattr" | "atime" | "norelatime" | "nostrictatime" | "nomand", None) => {}
            ("lazytime" | "nolazytime" | "iversion" | "noiversion" | "silent" | "loud", None) => {}
            ("user_id" | "group_id" | "blksize" | "seclabel", _) if self.is_remount => {}
            (
                "auto" | "noauto" | "nofail" | "_netdev" | "users" | "nouser" | "owner" | "group",
                None,
            ) => {}
            ("user" | "comment", _) => {}
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if !self.contexts.is_empty() && is_category(&name) => {
                return Err(
                    "a context with a comma needs quotes, as in -o 'context=\"A:B:C:s0:c1,c2\"'"
                        .into(),
                );
            }
            _ => return Err(UNKNOWN.into()),
        }
        Ok(())
    }
}

/// Whether a word looks like `c2` or `c2.c9`, which follow a comma in an SELinux context.
fn is_category(word: &str) -> bool {
    word.strip_prefix('c').is_some_and(|rest| rest.starts_with(|it: char| it.is_ascii_digit()))
}

/// Splits a list of options at the commas that are outside double quotes, as mount(8) does.
pub(crate) fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let options = list.split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    });
    options.map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::memory::{MIB, MIN_BUDGET_BYTES};
    use crate::config::node::DEFAULT_NODE_TIMEOUT;
    use crate::config::repair::DEFAULT_SCRUB_INTERVAL;

    #[test]
    fn the_help_gives_the_configured_figures() {
        for phrase in [
            format!("counts as hung ({}s)", DEFAULT_NODE_TIMEOUT.as_secs()),
            format!("verify all data ({}d)", DEFAULT_SCRUB_INTERVAL.as_secs() / 86_400),
            format!("memory, to {}M or more", MIN_BUDGET_BYTES / MIB),
        ] {
            assert!(HELP.contains(&phrase), "{phrase}");
        }
    }

    #[test]
    fn reads_an_fstab_field() {
        let list = r#"defaults,ro,nofail,_netdev,x-systemd.requires=a.mount, repair_rate=1M,log="/a,b",,rw"#;
        let options = MountOptions::parse(&[list.into(), "repair=off".into()]).unwrap();
        assert_eq!(options.flags, FuseFlags::default());
        let rate_bytes = options.settings.overrides.values().repair_rate_bytes.map(u64::from);
        assert_eq!((options.policy.automatic, rate_bytes), (false, Some(1 << 20)));
        assert_eq!(options.log, Some(LogDestination::File("/a,b".into())));
    }

    #[test]
    fn a_remount_takes_what_the_mount_table_shows_under_selinux() {
        let first = MountOptions::parse(&[r#"context="u:r:t:s0:c1,c2""#.into()]).unwrap();
        let again = r#"remount,ro,seclabel,context="u:r:t:s0:c1,c2",user_id=0"#;
        assert!(first.flags_after_remount(&[again.into()]).unwrap().read_only);
    }

    #[test]
    fn a_context_that_has_lost_its_quotes_is_explained() {
        let error = MountOptions::parse(&["sloppy,context=u:r:t:s0:c1,c2".into()]).unwrap_err();
        assert!(error.to_string().contains("needs quotes"), "{error}");
    }

    #[test]
    fn a_state_is_chosen_only_for_reading() {
        assert_eq!(
            MountOptions::parse(&["choose=3,ro".into()]).unwrap().settings.chosen_node,
            Some(NodeId(3))
        );
        let error = MountOptions::parse(&["choose=3".into()]).unwrap_err();
        assert!(error.to_string().contains("--choose 3"), "{error}");
    }

    #[test]
    fn a_bad_option_is_named() {
        for option in [
            "repair=maybe",
            "repair_rate",
            "repair_rate=0",
            "scrub=x",
            "memory=50%",
            "log=",
            "ro=1",
            "nosuch",
            "choose=x",
            "context",
            "fscontext=",
            "context=\"a:b:c",
            "context=a\\",
        ] {
            let error = MountOptions::parse(&[format!("ro,{option}").into()]).unwrap_err();
            assert!(error.to_string().contains(&format!("{option:?}")), "{error}");
        }
    }
}
