//! `epsfs demo`: the whole story on a real mount, with nothing left behind.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::options::Options;
use super::output::say;
use super::service::Service;
use super::signals::on_termination;
use super::{Failure, Outcome, fsck, init, progress, reports, units};
use crate::admin::status::VolumeHealth;
use crate::code::{CodeKind, Geometry};
use crate::error::Error;
use crate::maintenance::repair::Progress;
use crate::runtime::signal::Signal;
use crate::volume::Volume;
use crate::{fuse, text};

/// The nodes that are deleted.
const VICTIMS: [usize; 2] = [3, 7];
const LARGE_FILES: u64 = 4;
const SMALL_FILES: u64 = 200;
const STEP_BYTES: usize = 1 << 20;

/// A repair that has made no progress for this long has failed.
const PATIENCE: Duration = Duration::from_secs(60);

/// The shell's code for a command ended by Ctrl-C.
const INTERRUPTED: u8 = 130;

/// Show the loss and repair of two nodes on a temporary volume.
///
/// The demo creates and mounts a volume of 16 nodes, writes files to it, and deletes two nodes. It
/// shows the repair, compares every file with what was written, and runs fsck. It needs FUSE, and
/// removes everything that it has created.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Run a short demo:
    epsfs demo --size 50M")]
pub(super) struct Demo {
    /// Where to create the temporary volume [default: the system's temporary directory]
    dir: Option<PathBuf>,
    /// The erasure code
    #[arg(long, default_value_t, value_parser = units::code(), ignore_case = true)]
    code: CodeKind,
    /// How much data to write
    #[arg(long, default_value = "312M", value_parser = units::size)]
    size: u64,
}

struct Story {
    pool: PathBuf,
    point: PathBuf,
    /// Each file's name and length. Its content comes from its place in this list.
    files: Vec<(String, u64)>,
    interrupt: Arc<Signal>,
}

impl Demo {
    pub fn run(self) -> Outcome {
        fuse::check_access().map_err(Failure::NoFuse)?;
        let interrupt = Arc::new(Signal::default());
        let on_signal = interrupt.clone();
        on_termination(move || on_signal.raise())?;
        let parent = self.dir.unwrap_or_else(std::env::temp_dir);
        let made = fs::create_dir_all(&parent)
            .and_then(|()| tempfile::TempDir::with_prefix_in("epsfs-demo-", &parent));
        let home = made.map_err(Error::io("make a directory in", &parent))?;

        let large = (0..LARGE_FILES).map(|i| (format!("large-{i}"), self.size / LARGE_FILES));
        let small = (0..SMALL_FILES).map(|i| (format!("small-{i}"), i * 17));
        let (pool, point) = (home.path().join("pool"), home.path().join("mnt"));
        let story = Story { pool, point, files: small.chain(large).collect(), interrupt };
        match story.play(self.code) {
            Err(Failure::Volume(Error::Interrupted)) => Ok(INTERRUPTED.into()),
            played => played.map(|()| ExitCode::SUCCESS),
        }
    }
}

impl Story {
    fn play(&self, code: CodeKind) -> Result<(), Failure> {
        let geometry = Geometry::default();
        let (count, data, parity) = (geometry.nodes(), geometry.data(), geometry.parity());
        say!(
            "1. Making {count} nodes ({data} data, {parity} parity, {code} code) in {}",
            text::printable(&self.pool)
        );
        let nodes = init::pool_nodes(&self.pool, count)?;
        Volume::create(&nodes, parity, code)?;
        fs::create_dir(&self.point).map_err(Error::io("create", &self.point))?;

        let total = text::size(self.files.iter().map(|(_, len)| len).sum());
        say!("2. Mounting, and copying in {} files ({total})", self.files.len());
        self.mounted(|_| self.copy_in())?;
        // A fresh mount has nothing cached, so what is read back comes from the nodes.
        self.mounted(|service| {
            say!("3. Deleting node-{:02} and node-{:02} under the mount", VICTIMS[0], VICTIMS[1]);
            for victim in VICTIMS.map(|index| &nodes[index]) {
                fs::remove_dir_all(victim).map_err(Error::io("delete", victim))?;
            }
            say!("4. The mount notices the loss, and rebuilds both nodes together");
            self.watch_repair(service)?;
            say!("5. Comparing every file with what was written");
            self.compare()
        })?;

        say!("6. Unmounted. Running fsck");
        let check = fsck::check(&self.pool, &Default::default())?;
        say!("{}", fsck::summary(&check));
        check.clean.then_some(()).ok_or_else(|| Failure::Demo("fsck found faults".into()))
    }

    fn mounted(&self, scene: impl FnOnce(&Service) -> Result<(), Failure>) -> Result<(), Failure> {
        let service = Service::start(&self.pool, &self.point, &Options::parse(&[])?, || {})?;
        let played = scene(&service);
        played.and(service.stop())
    }

    fn go_on(&self) -> Result<(), Error> {
        if self.interrupt.is_raised() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Opens each file, and hands it to `step` with each part of its content in turn.
    fn each_part(
        &self,
        task: &'static str,
        open: fn(&Path) -> io::Result<fs::File>,
        mut step: impl FnMut(&mut fs::File, &[u8]) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let (mut display, started) = (progress::Display::new(), Instant::now());
        let mut done = Progress {
            total_bytes: self.files.iter().map(|(_, len)| len).sum(),
            ..Progress::default()
        };
        let mut buffer = vec![0; STEP_BYTES];
        for (seed, (name, len)) in self.files.iter().enumerate() {
            let (path, mut content) =
                (self.point.join(name), fastrand::Rng::with_seed(seed as u64));
            let mut file = open(&path).map_err(Error::io(task, &path))?;
            for offset in (0..*len).step_by(STEP_BYTES) {
                self.go_on()?;
                let part = &mut buffer[..(len - offset).min(STEP_BYTES as u64) as usize];
                content.fill(part);
                step(&mut file, part).map_err(Error::io(task, &path))?;
                done.done_bytes += part.len() as u64;
                done.seconds = started.elapsed().as_secs_f64();
                display.show(task, done);
            }
            if file.metadata().map_err(Error::io(task, &path))?.len() != *len {
                return Err(Failure::Demo(format!("{name} has the wrong length")));
            }
        }
        Ok(())
    }

    fn copy_in(&self) -> Result<(), Failure> {
        self.each_part("write", |path| fs::File::create(path), Write::write_all)
    }

    fn compare(&self) -> Result<(), Failure> {
        let mut found = vec![0; STEP_BYTES];
        self.each_part(
            "compare",
            |path| fs::File::open(path),
            |file, expected| {
                file.read_exact(&mut found[..expected.len()])?;
                (found[..expected.len()] == *expected)
                    .then_some(())
                    .ok_or(io::Error::other("the content differs from what was written"))
            },
        )?;
        say!("All {} files are identical.", self.files.len());
        Ok(())
    }

    fn watch_repair(&self, service: &Service) -> Result<(), Failure> {
        let mut display = progress::Display::new();
        let (mut done_bytes, mut moved_at) = (0, Instant::now());
        while moved_at.elapsed() < PATIENCE {
            self.go_on()?;
            let status = service.repairer.status();
            if let (VolumeHealth::Healthy, Some(report)) = (status.state, &status.last_repair) {
                drop(display);
                reports::print_repair(report);
                return Ok(());
            }
            if let Some(progress) = status.activity.repair {
                display.show("repair", progress);
                if std::mem::replace(&mut done_bytes, progress.done_bytes) != done_bytes {
                    moved_at = Instant::now();
                }
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Err(Failure::Demo(
            "the repair is making no progress; check whether the disk is full".into(),
        ))
    }
}
