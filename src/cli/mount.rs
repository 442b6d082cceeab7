//! `epsfs mount`, and the life of the daemon.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::{Arc, mpsc};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::logging::{self, Destination};
use super::options::{self, Options};
use super::{Failure, Outcome, target};
use crate::control::{self, Server};
use crate::error::Error;
use crate::node::locate::locate;
use crate::node::{local::LocalDisk, mounts};
use crate::repair::Repairer;
use crate::store::check_apart;
use crate::volume::resolve;
use crate::{fuse, text};

/// What the daemon tells the command that started it, once it serves.
const READY: &[u8] = b"ready";

/// Mount a volume. Returns once it serves, or with the reason why it cannot.
#[derive(clap::Args)]
pub(super) struct Mount {
    /// The pool directory, or any node directory
    volume: PathBuf,
    /// An existing directory
    mountpoint: PathBuf,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, such as ro, allow_other, repair=off or repair_rate=50M
    #[arg(short, long, value_name = "OPTS", long_help = options::HELP)]
    options: Vec<OsString>,
    /// Be the daemon of a mount command that waits on standard output
    #[arg(long, hide = true)]
    as_daemon: bool,
}

/// A volume being served.
pub(super) struct Service {
    pub repairer: Arc<Repairer>,
    mount: fuse::Mount,
    server: Arc<Server>,
}

impl Service {
    /// Checks all that can be checked before anything is changed. `ended` is called on unmount.
    pub fn start(
        volume: &Path,
        point: &Path,
        options: &Options,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Failure> {
        let (volume, point) = (resolve(volume)?, resolve(point)?);
        fuse::check_access().map_err(Failure::NoFuse)?;
        let is_stale = mounts::epsfs_at(&point).is_some();
        if is_stale && !fuse::is_stale(&point) {
            return Err(Failure::MountPointTaken(point));
        }
        let disk: Arc<dyn crate::node::disk::Disk> = Arc::new(LocalDisk);
        let homes = locate(&disk, &volume, options.settings.node_timeout / 10)
            .map(|found| found.layout.homes);
        check_apart(&point, homes.iter().flatten().map(|home| home.path()))?;
        if is_stale {
            log::warn!("clearing {}, whose daemon has died", text::printable(&point));
            fuse::unmount(&point, true).map_err(Error::io("unmount", &point))?;
        }
        if !point.is_dir() {
            return Err(Failure::NoMountPoint(point));
        }
        let sockets = control::prepare_directory().map_err(Failure::SocketDirectory)?;

        let opened = Arc::new(target::open(&volume, options.settings)?);
        // The first look was a hasty one, and may have missed a slow node.
        check_apart(&point, opened.store().layout().homes.iter().map(|home| home.path()))?;
        let repairer = Repairer::new(opened.clone(), options.policy);
        let refused = |source| Failure::MountRefused { point: point.clone(), source };
        let mount =
            fuse::Mount::start(opened, &volume, &point, options.flags, ended).map_err(refused)?;
        let server =
            Server::start(&sockets, repairer.clone(), &point, &mount.device).map_err(|error| {
                let _ = (mount.withdraw(), repairer.close());
                Error::io("make a socket in", &sockets)(error)
            })?;
        repairer.start();
        Ok(Self { repairer, mount, server })
    }

    /// Unmounts, if that has not happened, and closes the volume.
    pub fn stop(self) -> Result<(), Failure> {
        if let Err(error) = self.mount.withdraw() {
            log::error!("cannot unmount: {error}");
        }
        Ok(self.server.close()?)
    }
}

impl Mount {
    pub fn run(self) -> Outcome {
        let options = Options::parse(&self.options)?;
        if self.foreground || self.as_daemon { self.serve(&options) } else { self.start_daemon() }
    }

    /// The daemon shares this command's standard error until it serves, so its complaints show.
    fn start_daemon(&self) -> Outcome {
        let program = std::env::current_exe().map_err(Error::io("find", Path::new("epsfs")))?;
        let mut command = Command::new(&program);
        std::os::unix::process::CommandExt::arg0(&mut command, "epsfs");
        command.args(["mount", "--as-daemon"]);
        command.args(
            self.options.iter().map(|list| OsString::from_iter(["--options=".as_ref(), &**list])),
        );
        command.arg("--").args([&self.volume, &self.mountpoint]);
        let daemon = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        let mut daemon = daemon.map_err(Error::io("start", &program))?;
        let mut said = Vec::new();
        let _ = daemon.stdout.take().map(|mut pipe| pipe.read_to_end(&mut said));
        if said == READY {
            return Ok(ExitCode::SUCCESS);
        }
        match daemon.wait().map_err(Error::io("wait for", &program))? {
            status if status.code().is_some() => Ok(ExitCode::FAILURE),
            status => Err(Failure::Daemon(format!("the daemon died ({status})"))),
        }
    }

    fn serve(&self, options: &Options) -> Outcome {
        if let Some(destination) =
            options.log.as_ref().or(self.as_daemon.then_some(&Destination::Syslog))
        {
            logging::also_to(destination)?;
        }
        abort_on_panic();
        let (stop, stopped) = mpsc::channel();
        let on_signal = stop.clone();
        on_termination(move || _ = on_signal.send(()))?;
        let point = resolve(&self.mountpoint)?;
        let service = Service::start(&self.volume, &point, options, move || _ = stop.send(()))?;
        if self.as_daemon {
            detach();
        }
        log::set_max_level(log::LevelFilter::Info);
        log::info!(
            "serving volume {} on {}",
            service.repairer.volume.store().volume,
            text::printable(&point)
        );

        let _ = stopped.recv();
        match service.stop() {
            Ok(()) => log::info!("unmounted {}", text::printable(&point)),
            Err(error) => {
                log::error!("the last changes to {} are lost: {error}", text::printable(&point));
                return Ok(ExitCode::FAILURE);
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Calls `act` for each request to end the process, in place of ending it.
pub(super) fn on_termination(act: impl Fn() + Send + 'static) -> Result<(), Error> {
    let signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP]);
    let mut signals = signals.map_err(Error::io("handle signals in", Path::new("epsfs")))?;
    std::thread::spawn(move || signals.forever().for_each(|_| act()));
    Ok(())
}

/// A panic would end one thread and leave the mount limping. A crash is what recovery is built for.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}; mount the volume again");
        std::process::abort();
    }));
}

/// Lets go of the terminal, the working directory and the command that waits.
fn detach() {
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    let mut stdout = std::io::stdout();
    let _ = stdout.write_all(READY).and_then(|()| stdout.flush());
    if let Ok(null) = std::fs::File::options().write(true).open("/dev/null") {
        let _ = (rustix::stdio::dup2_stderr(&null), rustix::stdio::dup2_stdout(&null));
    }
}
