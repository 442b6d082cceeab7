//! Where log lines go: to standard error, and from a mount also to syslog or a file.

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use super::log_file::LogFile;
use super::output;
use crate::error::{Error, Result};
use crate::text;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Destination {
    Syslog,
    File(PathBuf),
}

enum Sink {
    Syslog(UnixDatagram),
    File(Mutex<LogFile>),
}

struct Logger(OnceLock<Sink>);

static LOGGER: Logger = Logger(OnceLock::new());

/// Warnings and errors go to standard error.
pub(super) fn start() {
    let _ = log::set_logger(&LOGGER);
    log::set_max_level(LevelFilter::Warn);
}

pub(super) fn also_to(destination: &Destination) -> Result<()> {
    let sink = match destination {
        Destination::File(path) => {
            Sink::File(LogFile::open(path).map_err(Error::io("open the log file", path))?.into())
        }
        Destination::Syslog => {
            // A stuck syslog daemon must not stall the file system.
            let socket = UnixDatagram::unbound().and_then(|s| s.set_nonblocking(true).map(|()| s));
            Sink::Syslog(socket.map_err(Error::io("make a socket for", Path::new(SYSLOG)))?)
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
        super::progress::beside(|| output::complain(&message));
        match self.0.get() {
            Some(Sink::File(file)) => {
                let time = humantime::format_rfc3339_millis(std::time::SystemTime::now());
                file.lock().append(&format!("{time} {} {message}\n", record.level()));
            }
            Some(Sink::Syslog(socket)) => {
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
