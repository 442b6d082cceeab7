//! Sends a request for an `http://` server to a proxy, with the whole address in its first line.
//!
//! ureq would ask the proxy for a tunnel, which proxies commonly grant only to port 443, and it can
//! put only a path in the first line. So the request is addressed to the proxy itself, with a path
//! that consists of a *sentinel* and the real address, and the connection takes the sentinel out.
//! The sentinel is random and never leaves the process, so no body can begin like such a line. This
//! module takes no locks.

use std::sync::LazyLock;

use base64::Engine;
use ureq::Proxy;
use ureq::http::request::Builder;
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, NextTimeout, Transport};
use url::Url;

use crate::format::label::random_bytes;

static SENTINEL: LazyLock<String> =
    LazyLock::new(|| format!("/{:032x}/", u128::from_le_bytes(random_bytes())));

/// The length of the longest method, with the space after it.
const LONGEST_METHOD_BYTES: usize = "DELETE ".len();

/// Addresses a request for `url` to the proxy.
pub(super) fn forward(request: Builder, url: &Url, proxy: &Proxy) -> Builder {
    let scheme = proxy.uri().scheme_str().unwrap_or("http");
    let request = request
        .uri(format!("{scheme}://{}:{}{}{url}", proxy.host(), proxy.port(), *SENTINEL))
        .header("host", url.authority())
        // A cached listing could hide a second writer.
        .header("cache-control", "no-cache, no-store");
    let Some(user) = proxy.username() else { return request };
    let pair = format!("{user}:{}", proxy.password().unwrap_or_default());
    let encoded = base64::prelude::BASE64_STANDARD.encode(pair);
    request.header("proxy-authorization", format!("Basic {encoded}"))
}

/// Wraps each connection in a [`Forwarding`]. It is the last connector of the chain, since it must
/// see the bytes before they are encrypted.
#[derive(Debug)]
pub(super) struct Forwarder;

/// A connection that takes the sentinel out of a request's first line.
#[derive(Debug)]
pub(super) struct Forwarding<T>(T);

impl<In: Transport> Connector<In> for Forwarder {
    type Out = Forwarding<In>;

    fn connect(
        &self,
        _: &ConnectionDetails,
        connection: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        Ok(connection.map(Forwarding))
    }
}

impl<T: Transport> Transport for Forwarding<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.0.buffers()
    }

    fn transmit_output(&mut self, mut len: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        let output = &mut self.0.buffers().output()[..len];
        let space = output.iter().take(LONGEST_METHOD_BYTES).position(|byte| *byte == b' ');
        if let Some(path) = space.map(|it| it + 1)
            && output[path..].starts_with(SENTINEL.as_bytes())
        {
            output.copy_within(path + SENTINEL.len().., path);
            len -= SENTINEL.len();
        }
        self.0.transmit_output(len, timeout)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.0.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.0.is_open()
    }

    fn is_tls(&self) -> bool {
        self.0.is_tls()
    }
}
