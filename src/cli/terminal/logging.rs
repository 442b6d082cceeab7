//! Sends log lines to standard error, and from a mount also to syslog or a file.
//!
//! A log file has a lock of its own. Nothing may log while holding that lock.

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use super::log_file::LogFile;
use super::output;
use crate::error::{Error, Result};
use crate::text;

/// Where a mount logs, as given with `-o log`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LogDestination {
    Syslog,
    File(PathBuf),
}

/// An opened `LogDestination`.
enum LogSink {
    Syslog(UnixDatagram),
    File(Mutex<LogFile>),
}

/// The process's logger, with the destination that it has besides standard error.
struct Logger(OnceLock<LogSink>);

static LOGGER: Logger = Logger(OnceLock::new());

/// Installs the logger, which at first sends only warnings and errors to standard error.
pub(crate) fn start() {
    let _ = log::set_logger(&LOGGER);
    log::set_max_level(LevelFilter::Warn);
}

/// Sends all later lines to `destination` as well. Only the first call has an effect.
pub(crate) fn add_destination(destination: &LogDestination) -> Result<()> {
    let sink = match destination {
        LogDestination::File(path) => {
            LogSink::File(LogFile::open(path).map_err(Error::io("open the log file", path))?.into())
        }
        LogDestination::Syslog => {
            // A stuck syslog daemon must not stall the file system.
            let socket = UnixDatagram::unbound().and_then(|s| s.set_nonblocking(true).map(|()| s));
            LogSink::Syslog(socket.map_err(Error::io("make a socket for", Path::new(SYSLOG)))?)
        }
    };
    let _ = LOGGER.0.set(sink);
    Ok(())
}

const SYSLOG: &str = "/dev/log";

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("epsfs") || metadata.level() == Level::Error
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = text::printable(record.args().to_string());
        super::progress::suspend_bar(|| output::print_error(&message));
        match self.0.get() {
            Some(LogSink::File(file)) => {
                let time = humantime::format_rfc3339_millis(std::time::SystemTime::now());
                file.lock().append(&format!("{time} {} {message}\n", record.level()));
            }
            Some(LogSink::Syslog(socket)) => {
                let severity = match record.level() {
                    Level::Error => libc::LOG_ERR,
                    Level::Warn => libc::LOG_WARNING,
                    _ => libc::LOG_INFO,
                };
                let line = format!(
                    "<{}>epsfs[{}]: {message}",
                    libc::LOG_DAEMON | severity,
                    std::process::id()
                );
                let _ = socket.send_to(line.as_bytes(), SYSLOG);
            }
            None => {}
        }
    }

    fn flush(&self) {}
}
