//! TCP connections that accept no more of an upload than the link will soon carry.
//!
//! By default the kernel queues megabytes for each connection. On a slow link, nothing would then
//! show for minutes that the server is still listening.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use socket2::SockRef;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport,
};

use crate::config::bucket::{MAX_ADDRESSES_TRIED, MAX_UNSENT_BYTES, SOCKET_BUFFER_BYTES};

/// Opens a [`Socket`], unless a tunnel through a proxy is open already.
#[derive(Debug)]
pub(super) struct Dialer;

/// A connection whose queue of unsent bytes is limited.
#[derive(Debug)]
pub(super) struct Socket {
    stream: TcpStream,
    buffers: LazyBuffers,
}

impl<In: Transport> Connector<In> for Dialer {
    type Out = Either<In, Socket>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        through_proxy: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        if let Some(tunnel) = through_proxy {
            return Ok(Some(Either::A(tunnel)));
        }
        let timeout =
            *details.timeout.after / details.addrs.len().clamp(1, MAX_ADDRESSES_TRIED) as u32;
        let mut stream = Err(ErrorKind::HostUnreachable.into());
        for address in details.addrs.iter().take(MAX_ADDRESSES_TRIED) {
            stream = stream.or_else(|_| TcpStream::connect_timeout(address, timeout));
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES as u32)?;
        let buffers = LazyBuffers::new(SOCKET_BUFFER_BYTES, SOCKET_BUFFER_BYTES);
        Ok(Some(Either::B(Socket { stream, buffers })))
    }
}

impl Transport for Socket {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, len: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.set_write_timeout(timeout.for_write().not_zero().map(|it| *it))?;
        Ok(self.stream.write_all(&self.buffers.output()[..len])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        let timeout = timeout.for_read();
        self.stream.set_read_timeout(timeout.not_zero().map(|it| *it))?;
        let len = loop {
            match self.stream.read(self.buffers.input_append_buf()) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(ureq::Error::Timeout(timeout.reason));
                }
                read => break read?,
            }
        };
        self.buffers.input_appended(len);
        Ok(len > 0)
    }

    /// An idle connection is usable only if there is nothing to read from it, not even its end.
    fn is_open(&mut self) -> bool {
        use rustix::net::{RecvFlags, recv};
        let peeked = recv(&self.stream, &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        peeked.map_err(io::Error::from).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}
