//! The errors for settings and for servers that cannot be used. Neither kind counts against an
//! object.

use std::io::{self, ErrorKind};

/// Makes the error for settings with which no request can be sent.
pub(super) fn unusable(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::NotConnected, why.into())
}

/// Makes the error for an answer which shows that the server lacks something that a node needs.
pub(super) fn unsupported(why: &'static str) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, why)
}
