//! `epsfs mount`: starts the daemon, or runs as the daemon.
//!
//! A background mount runs this command twice. The first process starts the second with
//! `--as-daemon`, and waits until the mount is ready. The second serves the mount until it is
//! unmounted or a signal arrives.

use std::ffi::OsString;
use std::io::{ErrorKind, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::mpsc;

use rustix::io::FdFlags;

use crate::admin::control::DaemonClient;
use crate::cli::args::mount_options::{self, MountOptions};
use crate::cli::args::mount_parent;
use crate::cli::daemon::detach::{ParentCommand, READY};
use crate::cli::daemon::service::MountService;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::target;
use crate::cli::terminal::logging::{self, LogDestination};
use crate::cli::terminal::signals::on_termination;
use crate::error::Error;
use crate::fuse::{FuseFlags, Liveness, SyncfsMode, UnmountMode};
use crate::node::host::mounts;
use crate::volume::{resolve, resolve_volume};
use crate::{fuse, text};

/// Mount a volume.
///
/// This starts a background process, the daemon, which serves the mount and also repairs and scrubs
/// the volume. The command returns once the mount is ready, or fails with the reason. A volume
/// mounts even if some of its nodes are absent, and recovers from a crash by itself.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Mount a volume by one of its nodes, for all users:
    epsfs mount /disk1/node /data -o allow_other

  Mount it read-only:
    epsfs mount /disk1/node /data -o ro")]
pub(super) struct MountArgs {
    /// The pool or any one node, as a directory or an s3://BUCKET/PREFIX. If the nodes' paths have
    /// changed, a directory above them all, or a list, DIR:DIR:DIR
    volume: PathBuf,
    /// The existing directory on which to mount the volume
    mountpoint: PathBuf,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, such as ro, allow_other, repair=off or repair_rate=50M
    #[arg(short, long, value_name = "OPTS", long_help = mount_options::HELP)]
    options: Vec<OsString>,
    /// Run as the daemon of a mount command that waits on this descriptor
    #[arg(long, hide = true)]
    as_daemon: Option<RawFd>,
    /// Check the options and stop, as mount(8)'s -f asks
    #[arg(long, hide = true)]
    dry_run: bool,
}

impl MountArgs {
    pub fn run(self) -> Outcome {
        let options = MountOptions::parse(&self.options)?;
        if self.dry_run {
            return Ok(ExitCode::SUCCESS);
        }
        target::check_path_responds(&self.volume)?;
        target::check_path_responds(&self.mountpoint)?;
        match () {
            () if options.is_remount => self.remount(),
            () if self.foreground || self.as_daemon.is_some() => self.serve(&options),
            () if self.is_mounted_already(&options)? => Ok(ExitCode::SUCCESS),
            () => self.start_daemon(),
        }
    }

    /// Whether the volume is mounted here already, and mounting it again should count as success.
    ///
    /// If the mount table shows a loop device as the source, mount(8) cannot tell that the volume
    /// is mounted, so `mount -a` calls this command every time. Any caller may repeat a mount with
    /// `-o syncfs`.
    fn is_mounted_already(&self, options: &MountOptions) -> Result<bool, Error> {
        let FuseFlags { syncfs, read_only, .. } = options.flags;
        let is_repeated = |it: &mounts::Mount| {
            mount_parent::is_mounting_all()
                || syncfs == SyncfsMode::Required && it.has_flag("ro") == read_only
        };
        let mount = mounts::epsfs_at(&resolve(&self.mountpoint)?);
        let daemon = mount
            .filter(|it| it.has_block_device() && is_repeated(it))
            .and_then(|it| DaemonClient::of_mount(&it).ok());
        let volume = resolve_volume(&self.volume)?;
        Ok(daemon.is_some_and(|daemon| daemon.info.volume == volume))
    }

    /// Changes the general options of a mount. The daemon checks the new options first, then the
    /// kernel applies them, and then the daemon does.
    fn remount(&self) -> Outcome {
        let point = resolve(&self.mountpoint)?;
        let Some(mount) = mounts::epsfs_at(&point) else {
            return Err(CommandError::NotMounted(point));
        };
        let daemon = target::connect_to_daemon(&mount)?;
        let refused = |why| CommandError::RemountRefused { point: point.clone(), why };
        // mount(8) repeats the options that are to stay, but it cannot repeat these: the mount
        // table shows them only by the absence of their opposites.
        let kept = [
            ("suid", &["nosuid"][..]),
            ("dev", &["nodev"]),
            ("strictatime", &["noatime", "relatime"]),
        ];
        let kept = kept
            .into_iter()
            .filter(|(_, off)| !off.iter().any(|it| mount.has_flag(it)))
            .map(|it| it.0.into());
        let lists: Vec<OsString> = kept.chain(self.options.clone()).collect();
        daemon.remount(&lists, false).map_err(|error| refused(error.to_string()))?;
        let MountOptions { flags, contexts, .. } = MountOptions::parse(&lists)?;
        match fuse::remount(&point, flags, &contexts) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(CommandError::Busy(point));
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(refused(
                    "only root may remount; unmount the volume and mount it again".into(),
                ));
            }
            done => done.map_err(Error::io("remount", &point))?,
        }
        daemon.remount(&lists, true).map_err(|error| CommandError::from_call(error, &point))?;
        Ok(ExitCode::SUCCESS)
    }

    /// Starts the daemon, and returns once it has detached from this command or has ended.
    fn start_daemon(&self) -> Outcome {
        let program = std::env::current_exe().map_err(Error::io("find", Path::new("epsfs")))?;
        let mut command = Command::new(&program);
        let (mut ours, theirs) = UnixStream::pair().map_err(Error::io("start", &program))?;
        rustix::io::fcntl_setfd(&theirs, FdFlags::empty()).map_err(Error::io("start", &program))?;
        command.arg0("epsfs").args(["mount", &format!("--as-daemon={}", theirs.as_raw_fd())]);
        command.args(
            self.options.iter().map(|list| OsString::from_iter(["--options=".as_ref(), &**list])),
        );
        command.arg("--").args([&self.volume, &self.mountpoint]);
        let point = resolve(&self.mountpoint)?;
        let before = mounts::epsfs_at(&point);
        let mut daemon = command.spawn().map_err(Error::io("start", &program))?;
        drop(theirs);
        let mut message = Vec::new();
        let _ = ours.read_to_end(&mut message);
        if message == READY {
            return Ok(ExitCode::SUCCESS);
        }
        let status = daemon.wait().map_err(Error::io("wait for", &program))?;
        // A daemon that is killed while it starts cannot remove its mount.
        let is_new = mounts::epsfs_at(&point).is_some_and(|mount| Some(mount) != before);
        if is_new && target::liveness(&point)? == Liveness::Dead {
            target::unmount(&point, UnmountMode::Lazy)?;
        }
        match status {
            status if status.code().is_some() => Ok(ExitCode::FAILURE),
            status => Err(CommandError::Daemon(format!(
                "the daemon died ({status}) before the mount was ready; look for the cause in the \
                 system log"
            ))),
        }
    }

    /// Mounts the volume in this process, and returns once it is unmounted and closed.
    fn serve(&self, options: &MountOptions) -> Outcome {
        let parent = self.as_daemon.map(ParentCommand::adopt).transpose();
        let parent = parent.map_err(Error::io("detach", Path::new("epsfs")))?;
        if let Some(destination) =
            options.log.as_ref().or(self.as_daemon.and(Some(&LogDestination::Syslog)))
        {
            logging::add_destination(destination)?;
        }
        abort_on_panic();
        let (stop, stopped) = mpsc::channel();
        let on_signal = stop.clone();
        on_termination(move || _ = on_signal.send(()))?;
        let point = resolve(&self.mountpoint)?;
        let service =
            MountService::start(&self.volume, &point, options, move || _ = stop.send(()))?;
        let location = service.location();
        // The command's exit code must tell the truth. So if the command has gone, or a signal has
        // come, the volume is unmounted again.
        if let Some(parent) = parent
            && (stopped.try_recv().is_ok() || parent.detach().is_err())
        {
            service.stop()?;
            return Err(CommandError::Daemon("the mount was cancelled before it was ready".into()));
        }
        log::set_max_level(log::LevelFilter::Info);
        log::info!(
            "serving volume {} on {}",
            service.admin.volume.store().cluster().members().volume(),
            text::printable(&point)
        );

        let _ = stopped.recv();
        let (outcome, point) = (service.stop(), location.point());
        match outcome {
            Ok(()) => log::info!("unmounted {}", text::printable(&point)),
            Err(error) => {
                log::error!(
                    "any changes to {} that were not yet synced are lost: {error}",
                    text::printable(&point)
                );
                return Ok(ExitCode::FAILURE);
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Makes any panic abort the daemon. A panic would otherwise end one thread and leave the mount
/// half working, whereas the next mount recovers from a crash.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}; mount the volume again");
        std::process::abort();
    }));
}
