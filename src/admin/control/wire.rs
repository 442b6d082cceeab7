//! Sends and receives the messages of the control socket, each as one line of JSON.
//!
//! A message may hold passphrases, so its bytes are kept only in a buffer that is wiped. The two
//! ends take turns, so nothing follows a line until that has been answered.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

/// The bytes of one message. Unlike a plain `Vec`, it also wipes its old allocation when it grows.
#[derive(Default)]
struct WipedBuffer(Zeroizing<Vec<u8>>);

impl Write for WipedBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.0.len() + bytes.len();
        if len > self.0.capacity() {
            let mut larger = Zeroizing::new(Vec::with_capacity(2 * len));
            larger.extend_from_slice(&self.0);
            self.0 = larger;
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes one message.
pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = WipedBuffer::default();
    serde_json::to_writer(&mut line, message)?;
    line.write_all(b"\n")?;
    stream.write_all(&line.0)
}

/// Reads one message. Fails with `InvalidData` if the line is no `T`, and with `UnexpectedEof` if
/// the line has no end within `limit_bytes`.
pub(super) fn receive<T: DeserializeOwned>(stream: &UnixStream, limit_bytes: u64) -> io::Result<T> {
    let (mut line, mut piece) = (WipedBuffer::default(), Zeroizing::new([0; 4096]));
    let mut stream = stream.take(limit_bytes);
    while !line.0.ends_with(b"\n") {
        match stream.read(&mut *piece) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(len) => line.write_all(&piece[..len])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    serde_json::from_slice(&line.0).map_err(|it| io::Error::new(io::ErrorKind::InvalidData, it))
}
