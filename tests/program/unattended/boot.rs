//! The manual's fstab lines, as systemd's own generator and unit loader read them. No systemd runs.
//!
//! systemd stops units in the reverse of the order in which it starts them, so one order covers both.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use crate::rig::*;

/// For each kind of dependency and each unit, the units that it names.
struct Units(BTreeMap<(String, String), Vec<String>>);

impl Units {
    fn from_dump(dump: &str) -> Self {
        let (mut edges, mut unit) = (BTreeMap::<_, Vec<_>>::new(), "");
        for line in dump.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["->", "Unit", name] => unit = name.trim_end_matches(':'),
                [kind, other, ..] => {
                    let key = (kind.trim_end_matches(':').into(), unit.into());
                    edges.entry(key).or_default().push(other.into());
                }
                _ => {}
            }
        }
        Self(edges)
    }

    /// Whether a chain of these kinds of dependency leads from one unit to the other.
    fn leads(&self, from: &str, kinds: &[&str], to: &str) -> bool {
        let (mut seen, mut open) = (BTreeSet::new(), vec![from]);
        while let Some(unit) = open.pop() {
            let named = kinds.iter().filter_map(|&kind| self.0.get(&(kind.into(), unit.into())));
            open.extend(named.flatten().map(String::as_str).filter(|&it| seen.insert(it)));
        }
        seen.contains(to)
    }
}

#[test]
#[ignore = "needs systemd's programs"]
fn the_documented_fstab_lines_order_disks_network_volume_and_services() {
    let page = include_str!("../../../docs/guide/mounting-at-boot.md");
    let blocks = page.split("```fstab\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let entries = Vec::from_iter(blocks.flat_map(str::lines));
    let rig = Rig::empty();
    fs::write(rig.dir.join("fstab"), entries.join("\n") + "\n").unwrap();
    let ran = rig.shell(
        r#"mkdir units; SYSTEMD_FSTAB=$PWD/fstab SYSTEMD_PROC_CMDLINE= /lib/systemd/system-generators/systemd-fstab-generator units units units
           for name in any smbd; do printf '[Service]\nExecStart=/bin/true\n' > units/$name.service; done
           SYSTEMD_LOG_LEVEL=debug SYSTEMD_UNIT_PATH=$PWD/units:/lib/systemd/system systemd-analyze verify --man=no \
             {multi-user,basic,sysinit,local-fs,remote-fs}.target any.service smbd.service $(cd units; echo *.mount)"#,
    );
    let units = Units::from_dump(&ran.ok().out());
    let is_after = |later: &str, earlier: &str| {
        units.leads(later, &["After"], earlier) && !units.leads(earlier, &["After"], later)
    };
    let needs = |unit: &str, other: &str| units.leads(unit, &["Requires", "BindsTo"], other);
    let starts = |unit: &str, other: &str| units.leads(unit, &["Requires", "Wants"], other);

    for disk in (0..3).map(|node| format!(r"srv-pool-node\x2d0{node}.mount")) {
        assert!(is_after("data.mount", &disk) && starts("sysinit.target", &disk), "{disk}");
        assert!(!needs("data.mount", &disk) && !needs("local-fs.target", &disk), "{disk}");
    }
    assert!(is_after("any.service", "data.mount") && starts("any.service", "data.mount"));
    assert!(!needs("local-fs.target", "data.mount"), "a failed mount would stop the boot");

    let network = "network-online.target";
    assert!(is_after("cloud.mount", network) && starts("cloud.mount", network));
    assert!(is_after("remote-fs.target", "cloud.mount") && is_after("smbd.service", "cloud.mount"));
    assert!(starts("remote-fs.target", "cloud.mount") && !needs("remote-fs.target", "cloud.mount"));
    assert!(!is_after("basic.target", "cloud.mount"), "the network could never come up");

    for entry in entries.iter().filter(|entry| entry.contains("fuse.epsfs")) {
        let options = entry.split_whitespace().nth(3).unwrap();
        rig.shell(&format!("epsfs mount --dry-run pool mnt -o {options}")).ok();
    }
}
