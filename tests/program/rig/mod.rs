//! The test rig: a volume in a temporary directory, with a deadline. It cleans up however the test
//! ends.

mod files;
mod machine;
mod s3;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use serde_json::Value;

pub use files::*;
pub use s3::Server;

pub const EPSFS: &str = env!("CARGO_BIN_EXE_epsfs");
/// A background job that outlived a failed script would hold its output open until the deadline.
const END_JOBS_ON_FAILURE: &str = "trap '[ $? = 0 ] || kill $(jobs -p) 2>/dev/null || :' EXIT; ";
pub const CODES: [&str; 3] = ["emscr", "rs", "coupled"];
pub const MIB: usize = 1 << 20;

const DEADLINE: Duration = Duration::from_secs(300);
const WAIT: Duration = Duration::from_secs(90);

/// Builds an argument list from strings and paths.
#[macro_export]
macro_rules! args {
    ($($word:expr),* $(,)?) => { &[$(AsRef::<std::ffi::OsStr>::as_ref(&$word)),*] };
}

/// The output of a command that has ended.
pub struct Ran(pub Output);

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.stdin(Stdio::null()).output();
        Self(output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.0.stdout).into()
    }

    pub fn err(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into()
    }

    /// Asserts that the command ended with this exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.0.status.code(), Some(code), "{}{}", self.out(), self.err());
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts the exit code, and that the command gave this message.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> Self {
        assert!(self.err().contains(message), "{message:?} is not in {:?}", self.err());
        self.exits(code)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.0.stdout)
            .unwrap_or_else(|_| panic!("{}{}", self.out(), self.err()))
    }
}

pub fn epsfs(args: &[&OsStr]) -> Ran {
    Ran::of(Command::new(EPSFS).args(args).env("EPSFS_SMARTCTL", ""))
}

/// Polls until `condition` holds, and fails the test if that takes too long.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WAIT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(30));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    rustix::process::kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// The mount points at or under `dir`, oldest first.
pub fn mounts_under(dir: &Path) -> Vec<PathBuf> {
    use std::os::unix::ffi::OsStringExt;
    let table = fs::read("/proc/self/mountinfo").unwrap();
    let points = table.split(|&b| b == b'\n').filter_map(|line| line.split(|&b| b == b' ').nth(4));
    let unescape = |field: &[u8]| {
        let mut parts = field.split(|&b| b == b'\\');
        let mut bytes = parts.next().unwrap().to_vec();
        for part in parts {
            bytes.push(u8::from_str_radix(str::from_utf8(&part[..3]).unwrap(), 8).unwrap());
            bytes.extend(&part[3..]);
        }
        PathBuf::from(std::ffi::OsString::from_vec(bytes))
    };
    points.map(unescape).filter(|point| point.starts_with(dir)).collect()
}

type Children = Arc<Mutex<Vec<Child>>>;

/// A test's directory, with its pool, its mount point and its processes.
pub struct Rig {
    pub dir: PathBuf,
    pub pool: PathBuf,
    pub mnt: PathBuf,
    daemon: Option<u32>,
    children: Children,
    _alive: mpsc::Sender<()>,
}

/// Ends the rig's processes and mounts, which also frees a test that is stuck on one of them.
fn tear_down(dir: &Path, children: &Children) {
    let mut children = children.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    children.iter_mut().for_each(|child| drop(child.kill()));
    for point in mounts_under(dir).iter().rev() {
        let flags = rustix::mount::UnmountFlags::FORCE | rustix::mount::UnmountFlags::DETACH;
        if rustix::mount::unmount(point, flags).is_err() {
            let _ = Command::new("fusermount3").arg("-uz").arg(point).status();
        }
    }
    children.drain(..).for_each(|mut child| drop(child.wait()));
    for _ in 0..50 {
        // A background daemon may still be closing its volume.
        if fs::remove_dir_all(dir).is_ok() || !dir.exists() {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        tear_down(&self.dir, &self.children);
    }
}

impl Rig {
    /// Makes a rig with a mount point, and no volume yet.
    pub fn empty() -> Self {
        Self::with_deadline(DEADLINE)
    }

    pub fn with_deadline(deadline: Duration) -> Self {
        let dir =
            tempfile::TempDir::with_prefix("epsfs-test-").unwrap().keep().canonicalize().unwrap();
        fs::create_dir(dir.join("mnt")).unwrap();
        let (alive, dropped) = mpsc::channel();
        let children = Children::default();
        let (watched_dir, watched_children) = (dir.clone(), children.clone());
        std::thread::spawn(move || {
            if dropped.recv_timeout(deadline) == Err(mpsc::RecvTimeoutError::Timeout) {
                eprintln!("the test has passed its deadline of {deadline:?}");
                tear_down(&watched_dir, &watched_children);
                if dropped.recv_timeout(WAIT) == Err(mpsc::RecvTimeoutError::Timeout) {
                    std::process::abort();
                }
            }
        });
        Self {
            pool: dir.join("pool"),
            mnt: dir.join("mnt"),
            dir,
            daemon: None,
            children,
            _alive: alive,
        }
    }

    /// Makes a rig with a volume, which is created with these arguments to `init`.
    pub fn new(init: &str) -> Self {
        let rig = Self::empty();
        rig.init(init);
        rig
    }

    pub fn mounted(options: &str) -> Self {
        let mut rig = Self::new("");
        rig.mount(options);
        rig
    }

    pub fn init(&self, arguments: &str) {
        Ran::of(self.command(EPSFS).arg("init").arg(&self.pool).args(arguments.split_whitespace()))
            .ok();
    }

    pub fn node(&self, index: usize) -> PathBuf {
        self.pool.join(format!("node-{index:02}"))
    }

    /// The path of `name` in the mount.
    pub fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(name)
    }

    pub fn delete_nodes(&self, nodes: impl IntoIterator<Item = usize>) {
        for index in nodes {
            // A mount may add a file while the directory is being emptied.
            wait_for("a node to go", || fs::remove_dir_all(self.node(index)).is_ok());
        }
    }

    /// Starts a process that ends with the rig, and returns its id.
    pub fn spawn(&self, command: &mut Command) -> u32 {
        // The tests may run in a shell's background, where the signals that they send are ignored.
        // SAFETY: `signal` may be called between fork and exec.
        unsafe {
            command.pre_exec(|| {
                for signal in [libc::SIGINT, libc::SIGHUP] {
                    libc::signal(signal, libc::SIG_DFL);
                }
                Ok(())
            })
        };
        let child =
            command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let pid = child.id();
        self.children.lock().unwrap().push(child);
        pid
    }

    pub fn try_reap(&self, pid: u32) -> Option<std::process::ExitStatus> {
        let mut children = self.children.lock().unwrap();
        children.iter_mut().rfind(|child| child.id() == pid).unwrap().try_wait().unwrap()
    }

    pub fn reap(&self, pid: u32) -> std::process::ExitStatus {
        wait_for("a process to end", || self.try_reap(pid).is_some());
        self.try_reap(pid).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.join("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn mount(&mut self, options: &str) {
        let log = fs::File::options().append(true).create(true).open(self.dir.join("log")).unwrap();
        let starts_before = self.log().matches("serving volume").count();
        let mut command = self.command(EPSFS);
        let pid = self.spawn(
            command.args(args!["mount", "-f", self.pool, self.mnt, "-o", options]).stderr(log),
        );
        self.daemon = Some(pid);
        wait_for("the mount", || {
            assert_eq!(self.try_reap(pid), None, "the daemon ended");
            self.log().matches("serving volume").count() > starts_before
        });
    }

    pub fn pid(&self) -> u32 {
        self.daemon.unwrap()
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        wait_for("the unmount", || {
            // Another test's child holds this one's open files between fork and exec.
            let ran = epsfs(args!["unmount", self.mnt]);
            !ran.err().contains("is busy") && ran.ok().0.status.success()
        });
        assert!(self.reap(self.pid()).success());
    }

    #[track_caller]
    pub fn remount(&mut self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    /// Kills the daemon, which leaves the mount point stale.
    pub fn kill(&mut self) {
        signal(self.pid(), Signal::KILL);
        self.reap(self.pid());
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        Ran::of(self.command(EPSFS).args(args!["status", self.pool, "--json"])).ok().json()
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        wait_for(what, || {
            status = self.status();
            test(&status)
        });
        status
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) -> Value {
        self.await_status(state, |status| status["state"] == state)
    }

    #[track_caller]
    pub fn fsck(&self, code: i32) -> Value {
        Ran::of(self.command(EPSFS).args(args!["fsck", self.pool, "--json"])).exits(code).json()
    }

    /// Runs a script in the rig's directory, with `epsfs` on the path.
    pub fn shell(&self, script: &str) -> Ran {
        let path = format!(
            "{}:{}",
            Path::new(EPSFS).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = self.command("bash");
        Ran::of(
            command
                .args(["-euo", "pipefail", "-c", &format!("{END_JOBS_ON_FAILURE}{script}")])
                .current_dir(&self.dir)
                .env("PATH", path),
        )
    }
}

/// One of a process's counters in /proc/PID/io.
pub fn io_counter(pid: u32, name: &str) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    let value = |line: &str| line.strip_prefix(name)?.strip_prefix(": ")?.parse().ok();
    counters.lines().find_map(value).unwrap()
}
