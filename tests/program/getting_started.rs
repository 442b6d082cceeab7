//! Runs the commands of docs/getting-started.md in order, and compares what they print with the
//! page.
//!
//! The commands run unchanged on a private machine: a mount and process namespace with a root
//! directory of its own, in which /dev/sdb to /dev/sdh lead to loop devices. Killing its shell ends
//! all its processes, and so frees its mounts and loop devices.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::rig::*;

const PAGE: &str = include_str!("../../docs/getting-started.md");
const DEADLINE: Duration = Duration::from_secs(120);
/// How long a command that only looks may take to show the result of background work.
const PATIENCE: Duration = Duration::from_secs(20);

/// Builds the machine, with epsfs installed, and then reads commands. `$1` is the program.
const MACHINE: &str = r#"
    mkdir root; mount -t tmpfs -o size=64M,mode=755 none root; cd root
    mkdir -p dev/disk/by-label etc old proc root run srv sys tmp usr var/log
    for dir in etc usr; do
        mkdir -p .$dir/{upper,work}
        mount -t overlay -o lowerdir=/$dir,upperdir=.$dir/upper,workdir=.$dir/work none $dir
    done
    for dir in /bin /sbin /lib*; do ln -s usr$dir .; done
    mount -t proc none proc; mount -t sysfs -o ro none sys
    cp -a /dev/{null,zero,urandom,fuse,fd,loop-control} dev
    for i in $(seq 0 255); do mknod dev/loop$i b 7 $i; done
    rm -f etc/fstab usr/local/bin/{epsfs,mail}; touch etc/fstab usr/local/bin/epsfs
    mount --bind -o ro "$1" usr/local/bin/epsfs
    pivot_root . old; cd /root; umount -l /old

    for name in {mount,umount}.{fuse,fuseblk}.epsfs; do ln -sf /usr/local/bin/epsfs /usr/sbin/$name; done
    printf '#!/bin/sh\ncat >> /var/mailbox\n' > /usr/local/bin/mail; chmod +x /usr/local/bin/mail
    # Each image has a file system of its own, or epsfs would count them all as one disk.
    for disk in sd{b..h}; do
        mkdir /.$disk; mount -t tmpfs -o size=200M none /.$disk; truncate -s 1G /.$disk/image
        loop=$(losetup -f --show /.$disk/image); ln -s $loop /dev/$disk
        # A loop device that is detached while it is open goes with its last user.
        exec {held}<$loop; losetup -d $loop
    done
    exec bash --norc"#;

/// Does udev's job, so that a label in fstab leads to one of this machine's disks.
const LINK_LABELS: &str = r#"for disk in /dev/sd?; do
    if label=$(blkid -p -o value -s LABEL $disk); then ln -sf $disk /dev/disk/by-label/$label; fi
done"#;

/// The comment in the page at which the disk dies, and the commands that make it fail all calls.
const DEATH: &str = "<!-- The test of this page makes /dev/sde fail here. -->";
const KILL_DISK: &str = "xfs_io -x -c shutdown $(findmnt -no TARGET $(realpath /dev/sde))
    rm /dev/sde";

/// Real disks are visible in /sys, so the page does not show this warning about the images.
const HIDDEN_DISKS: &str = "epsfs: warning: the disks behind";

struct Step {
    command: String,
    output: String,
}

/// Returns the commands of the page's `console` blocks, each with the output that follows it.
fn steps() -> Vec<Step> {
    let (mut steps, mut in_block) = (Vec::new(), false);
    let mut lines = PAGE.lines();
    while let Some(line) = lines.next() {
        if line == DEATH {
            steps.push(Step { command: KILL_DISK.into(), output: String::new() });
        } else if line.starts_with("```") {
            in_block = line == "```console";
        } else if in_block && let Some(command) = line.strip_prefix("$ ") {
            let mut command = command.to_string();
            if command.ends_with("<<'EOF'") {
                let document = Vec::from_iter(lines.by_ref().take_while(|&line| line != "EOF"));
                command += &format!("\n{}\nEOF", document.join("\n"));
            }
            steps.push(Step { command, output: String::new() });
        } else if in_block {
            steps.last_mut().unwrap().output += &format!("{line}\n");
        }
    }
    steps
}

/// Returns each line's words, without the sizes, times, counts and identifiers that differ between
/// runs. Paths and single digits in sentences stay, as in "can lose 2 more nodes".
fn stable_words(output: &str) -> Vec<Vec<&str>> {
    let is_unit = |word: &str| {
        ["B", "KiB", "MiB", "GiB", "TiB", "s", "shards", "requests"]
            .contains(&word.trim_end_matches([',', '.', ':', ';', ')']))
    };
    let lines = output.lines().filter(|line| !line.starts_with(HIDDEN_DISKS));
    let stable = lines.map(|line| {
        let words = Vec::from_iter(line.split_whitespace());
        let is_node_row = words.first().is_some_and(|word| word.parse::<u8>().is_ok());
        let varies = |at: usize| {
            let digits = words[at].matches(|c: char| c.is_ascii_digit()).count();
            let is_amount = words.get(at + 1).is_some_and(|next| is_unit(next));
            let is_number = digits > 1 || digits == 1 && (is_amount || is_node_row && at > 0);
            is_unit(words[at]) || is_number && !words[at].contains("/srv")
        };
        (0..words.len()).filter(|&at| !varies(at)).map(|at| words[at]).collect()
    });
    stable.collect()
}

/// A root shell on the private machine.
struct Shell(BufReader<UnixStream>);

impl Shell {
    fn start(rig: &Rig) -> Self {
        let (near, far) = UnixStream::pair().unwrap();
        near.set_read_timeout(Some(DEADLINE)).unwrap();
        let end = || OwnedFd::from(far.try_clone().unwrap());
        rig.spawn(
            Command::new("unshare")
                .args(["--mount", "--pid", "--kill-child"])
                // On a socket, bash would take itself for a remote shell and read its rc files.
                .args(["bash", "--norc", "-euc", MACHINE, "-", EPSFS])
                .current_dir(&rig.dir)
                .env_clear()
                .env("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin")
                .stdin(end())
                .stdout(end())
                .stderr(end()),
        );
        Self(BufReader::new(near))
    }

    /// Returns what the command printed on both streams, and whether it succeeded.
    fn run(&mut self, command: &str) -> (String, bool) {
        writeln!(self.0.get_mut(), "{{ {command}\n}} </dev/null; echo \"exit code $?\"").unwrap();
        let mut output = String::new();
        for line in self.0.by_ref().lines().map_while(Result::ok) {
            match line.strip_prefix("exit code ") {
                Some(code) => return (output, code == "0"),
                None => output += &format!("{line}\n"),
            }
        }
        panic!("the shell ended during `{command}`:\n{output}");
    }
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs, xfsprogs and jq"]
fn the_getting_started_page_prints_what_it_shows() {
    let rig = Rig::with_deadline(DEADLINE);
    let mut shell = Shell::start(&rig);
    for Step { command, output: shown } in steps() {
        let only_looks = ["epsfs status", "epsfs snapshot list", "grep "]
            .iter()
            .any(|start| command.starts_with(start));
        let started = Instant::now();
        loop {
            let (printed, succeeded) = shell.run(&command);
            if succeeded && stable_words(&printed) == stable_words(&shown) {
                break;
            }
            assert!(
                only_looks && started.elapsed() < PATIENCE,
                "`{command}` (succeeded: {succeeded}) printed\n{printed}\nThe page shows\n{shown}"
            );
            std::thread::sleep(Duration::from_millis(200));
        }
        if command.contains("mkfs") {
            shell.run(LINK_LABELS);
        }
    }
    let (mail, _) = shell.run("cat /var/mailbox");
    assert!(mail.contains("the volume is degraded"), "{mail}");
    let (report, is_clean) = shell.run("umount /data && epsfs fsck /srv/pool");
    assert!(is_clean, "{report}");
}
