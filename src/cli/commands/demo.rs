//! `epsfs demo`: loses and repairs two nodes of a temporary volume, on a real mount.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use super::{fsck, init};
use crate::admin::status::VolumeHealth;
use crate::cli::args::mount_options::MountOptions;
use crate::cli::args::units;
use crate::cli::daemon::service::MountService;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::report::summaries;
use crate::cli::terminal::output::say;
use crate::cli::terminal::progress;
use crate::cli::terminal::signals::on_termination;
use crate::code::{CodeKind, Geometry};
use crate::config::cli::{
    DEMO_CHUNK_BYTES, DEMO_LARGE_FILES, DEMO_POLL_INTERVAL, DEMO_SMALL_FILES, DEMO_STALL_TIMEOUT,
};
use crate::error::Error;
use crate::maintenance::repair::Progress;
use crate::runtime::signal::Signal;
use crate::volume::Volume;
use crate::{fuse, text};

/// The nodes that the demo deletes.
const DELETED_NODES: [usize; 2] = [3, 7];

/// The exit code that a shell gives a command ended by Ctrl-C.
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
pub(super) struct DemoArgs {
    /// Where to create the temporary volume [default: the system's temporary directory]
    dir: Option<PathBuf>,
    /// The erasure code of the temporary volume
    #[arg(long, default_value_t, value_parser = units::code(), ignore_case = true)]
    code: CodeKind,
    /// How much data to write
    #[arg(long, default_value = "312M", value_parser = units::size)]
    size: u64,
}

/// One run of the demo, in its temporary directory.
struct DemoRun {
    pool: PathBuf,
    point: PathBuf,
    /// Each file's name and length. Its index in this list seeds its random content.
    files: Vec<(String, u64)>,
    interrupt: Arc<Signal>,
}

impl DemoArgs {
    pub fn run(self) -> Outcome {
        fuse::check_access().map_err(CommandError::NoFuse)?;
        let interrupt = Arc::new(Signal::default());
        let on_signal = interrupt.clone();
        on_termination(move || on_signal.raise())?;
        let parent = self.dir.unwrap_or_else(std::env::temp_dir);
        let made = fs::create_dir_all(&parent)
            .and_then(|()| tempfile::TempDir::with_prefix_in("epsfs-demo-", &parent));
        let scratch = made.map_err(Error::io("make a directory in", &parent))?;

        let large =
            (0..DEMO_LARGE_FILES).map(|i| (format!("large-{i}"), self.size / DEMO_LARGE_FILES));
        let small = (0..DEMO_SMALL_FILES).map(|i| (format!("small-{i}"), i * 17));
        let (pool, point) = (scratch.path().join("pool"), scratch.path().join("mnt"));
        let demo = DemoRun { pool, point, files: small.chain(large).collect(), interrupt };
        match demo.run(self.code) {
            Err(CommandError::Volume(Error::Interrupted)) => Ok(INTERRUPTED.into()),
            outcome => outcome.map(|()| ExitCode::SUCCESS),
        }
    }
}

impl DemoRun {
    fn run(&self, code: CodeKind) -> Result<(), CommandError> {
        let geometry = Geometry::default();
        let (count, data, parity) = (geometry.nodes(), geometry.data(), geometry.parity());
        say!(
            "1. Making {count} nodes ({data} data, {parity} parity, {} code) in {}",
            code.family(),
            text::printable(&self.pool)
        );
        let nodes = init::pool_nodes(&self.pool, count)?;
        Volume::create(&nodes, parity, code)?;
        fs::create_dir(&self.point).map_err(Error::io("create", &self.point))?;

        let total = text::size(self.files.iter().map(|(_, len)| len).sum());
        say!("2. Mounting, and copying in {} files ({total})", self.files.len());
        self.while_mounted(|_| self.copy_in())?;
        // A fresh mount has nothing cached, so what is read back comes from the nodes.
        self.while_mounted(|service| {
            say!(
                "3. Deleting node-{:02} and node-{:02} under the mount",
                DELETED_NODES[0],
                DELETED_NODES[1]
            );
            for node in DELETED_NODES.map(|index| &nodes[index]) {
                fs::remove_dir_all(node).map_err(Error::io("delete", node))?;
            }
            say!("4. The mount notices the loss, and rebuilds both nodes together");
            self.watch_repair(service)?;
            say!("5. Comparing every file with what was written");
            self.compare()
        })?;

        say!("6. Unmounted. Running fsck");
        let check = fsck::check(&self.pool, &Default::default())?;
        say!("{}", fsck::summary(&check, check.damaged_files.len()));
        check.clean.then_some(()).ok_or_else(|| CommandError::Demo("fsck found faults".into()))
    }

    fn while_mounted(
        &self,
        work: impl FnOnce(&MountService) -> Result<(), CommandError>,
    ) -> Result<(), CommandError> {
        let service =
            MountService::start(&self.pool, &self.point, &MountOptions::parse(&[])?, || {})?;
        let outcome = work(&service);
        outcome.and(service.stop())
    }

    fn check_interrupt(&self) -> Result<(), Error> {
        if self.interrupt.is_raised() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Opens each file, and calls `step` with the file and each chunk of its content in turn.
    fn for_each_chunk(
        &self,
        task: &'static str,
        open: fn(&Path) -> io::Result<fs::File>,
        mut step: impl FnMut(&mut fs::File, &[u8]) -> io::Result<()>,
    ) -> Result<(), CommandError> {
        let (mut display, started) = (progress::ProgressDisplay::new(), Instant::now());
        let mut done = Progress {
            total_bytes: self.files.iter().map(|(_, len)| len).sum(),
            ..Progress::default()
        };
        let mut buffer = vec![0; DEMO_CHUNK_BYTES];
        for (seed, (name, len)) in self.files.iter().enumerate() {
            let (path, mut content) =
                (self.point.join(name), fastrand::Rng::with_seed(seed as u64));
            let mut file = open(&path).map_err(Error::io(task, &path))?;
            for offset in (0..*len).step_by(DEMO_CHUNK_BYTES) {
                self.check_interrupt()?;
                let chunk = &mut buffer[..(len - offset).min(DEMO_CHUNK_BYTES as u64) as usize];
                content.fill(chunk);
                step(&mut file, chunk).map_err(Error::io(task, &path))?;
                done.done_bytes += chunk.len() as u64;
                done.seconds = started.elapsed().as_secs_f64();
                display.show(task, done);
            }
            if file.metadata().map_err(Error::io(task, &path))?.len() != *len {
                return Err(CommandError::Demo(format!("{name} has the wrong length")));
            }
        }
        Ok(())
    }

    fn copy_in(&self) -> Result<(), CommandError> {
        self.for_each_chunk("write", |path| fs::File::create(path), Write::write_all)
    }

    fn compare(&self) -> Result<(), CommandError> {
        let mut found = vec![0; DEMO_CHUNK_BYTES];
        self.for_each_chunk(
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

    fn watch_repair(&self, service: &MountService) -> Result<(), CommandError> {
        let mut display = progress::ProgressDisplay::new();
        let (mut done_bytes, mut progressed_at) = (0, Instant::now());
        while progressed_at.elapsed() < DEMO_STALL_TIMEOUT {
            self.check_interrupt()?;
            let status = service.admin.status();
            if let (VolumeHealth::Healthy, Some(report)) = (status.state, &status.last_repair) {
                drop(display);
                summaries::print_repair(report);
                return Ok(());
            }
            if let Some(progress) = status.activity.repair {
                display.show("repair", progress);
                if std::mem::replace(&mut done_bytes, progress.done_bytes) != done_bytes {
                    progressed_at = Instant::now();
                }
            }
            std::thread::sleep(DEMO_POLL_INTERVAL);
        }
        Err(CommandError::Demo(
            "the repair is making no progress; check whether the disk is full".into(),
        ))
    }
}
