use std::io::{self, ErrorKind};

pub(super) fn unusable(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::NotConnected, why.into())
}

/// For an answer that shows the server to lack something that a node needs.
pub(super) fn unsupported(why: &'static str) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, why)
}
