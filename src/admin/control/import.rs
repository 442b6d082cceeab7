//! Carries an import over a connection of the control socket.
//!
//! Its requests hold the bytes of files, so they are not sent as JSON. Each message is a length of
//! four bytes, and a value in the encoding of the nodes' records.
//!
//! Locks: `turn` is held for a whole import, and comes before every other lock. `connection` is a
//! leaf.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use crate::admin::import::{ImportRefusal, ImportRequest, ImportSession};
use crate::format::codec;

/// One end of an import's connection.
pub(crate) struct ImportChannel {
    stream: BufReader<UnixStream>,
    buffer: Vec<u8>,
}

impl ImportChannel {
    pub(super) fn new(stream: UnixStream) -> Self {
        Self { stream: BufReader::new(stream), buffer: Vec::new() }
    }

    /// Sends a request to the daemon, and returns its encoded answer.
    pub fn call(&mut self, request: &ImportRequest) -> Result<Vec<u8>, ImportRefusal> {
        self.send(request).and_then(|()| self.receive()).unwrap_or_else(|error| {
            Err(ImportRefusal::Stop(format!(
                "the mount's daemon has gone ({error}); mount the volume and run the import again"
            )))
        })
    }

    /// Has `session` answer requests, until the command closes the connection.
    pub(super) fn serve(mut self, mut session: ImportSession) -> io::Result<()> {
        loop {
            let answer = session.answer(self.receive()?);
            self.send(&answer)?;
        }
    }

    fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.extend([0; 4]);
        codec::encode_into(message, &mut self.buffer);
        let len = self.buffer.len() as u32 - 4;
        self.buffer[..4].copy_from_slice(&len.to_le_bytes());
        self.stream.get_mut().write_all(&self.buffer)
    }

    fn receive<'a, T: Deserialize<'a>>(&'a mut self) -> io::Result<T> {
        let mut len = [0; 4];
        self.stream.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > codec::VALUE_LIMIT_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        self.buffer.resize(len, 0);
        self.stream.read_exact(&mut self.buffer)?;
        codec::decode(&mut &self.buffer[..]).map_err(|_| ErrorKind::InvalidData.into())
    }
}

/// Lets one import at a time into a mounted volume. One import could otherwise delete a source for
/// a copy that the other then withdraws.
#[derive(Default)]
pub(super) struct ImportGate {
    turn: Mutex<()>,
    /// The connection of the import that has the turn.
    connection: Mutex<Option<UnixStream>>,
}

/// The right to import, until this is dropped.
pub(super) struct ImportTurn<'a> {
    gate: &'a ImportGate,
    _turn: MutexGuard<'a, ()>,
}

impl ImportGate {
    /// Returns `None` if another import is running. It waits for one whose command has been killed,
    /// and whose last request is still being carried out.
    pub fn enter(&self, stream: UnixStream) -> Option<ImportTurn<'_>> {
        let is_running = self.connection.lock().as_ref().is_some_and(|other| {
            let mut hang_up = [PollFd::new(other, PollFlags::empty())];
            poll(&mut hang_up, Some(&Timespec { tv_sec: 0, tv_nsec: 0 })) != Ok(1)
        });
        let turn = if is_running { self.turn.try_lock()? } else { self.turn.lock() };
        *self.connection.lock() = Some(stream);
        Some(ImportTurn { gate: self, _turn: turn })
    }
}

impl Drop for ImportTurn<'_> {
    fn drop(&mut self) {
        *self.gate.connection.lock() = None;
    }
}
