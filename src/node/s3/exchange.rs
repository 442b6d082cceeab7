//! Sends one request and takes its answer, and tries again for as long as that may help.
//!
//! Every request that epsfs makes can be repeated safely. Each attempt is signed anew, and gives a
//! heartbeat whenever bytes move, so that a slow transfer is not taken for a hung node.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use rusty_s3::Credentials;
use ureq::SendBody;
use ureq::http::{HeaderMap, Method, Request};
use url::Url;

use super::account::S3Account;
use super::failure::{AttemptFailure, FailureKind, transport_failure, unanswered};
use super::forwarding::forward;
use super::proxy::ProxyRule;
use super::refusal::refusal;
use super::retries::{Retries, RetryBudget};
use crate::config::bucket::{
    CONNECT_TIMEOUT_FACTOR, FIRST_ATTEMPT_TIMEOUT, MAX_ERROR_BODY_BYTES, MAX_QUEUED_UPLOAD_BYTES,
    MAX_UNSENT_BYTES, MIN_UPLOAD_BYTES_PER_SECOND, RESOLVE_TIMEOUT_FACTOR,
};
use crate::node::io::workers::Heartbeat;

/// One request.
pub(super) struct Exchange<'a> {
    pub method: Method,
    /// Returns the request's signed address.
    pub sign: &'a dyn Fn(&Credentials) -> Url,
    pub headers: &'a [(&'static str, String)],
    pub body: &'a [&'a [u8]],
    /// The node's budget of retries, if the request is a read.
    pub budget: Option<&'a RetryBudget>,
}

/// How an attempt is made.
#[derive(Clone, Copy)]
struct AttemptOptions {
    timeout: Duration,
    /// Whether a long upload asks for the server's consent before it sends its body.
    expects_continue: bool,
}

/// A reader that gives a heartbeat whenever bytes move.
struct HeartbeatReader<'a, R>(R, &'a Heartbeat);

impl<R: Read> Read for HeartbeatReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|_| self.1.beat())
    }
}

/// Reads several slices as one body.
struct PartsReader<'a>(&'a [u8], std::slice::Iter<'a, &'a [u8]>);

impl Read for PartsReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.is_empty()
            && let Some(next) = self.1.next()
        {
            self.0 = next;
        }
        self.0.read(buffer)
    }
}

impl Exchange<'_> {
    /// Sends the request, and calls `take` with the status, the headers and the body of a
    /// successful answer. The request is repeated if `take` fails with any kind but `InvalidData`
    /// and `Unsupported`.
    pub fn run<T>(
        &self,
        account: &S3Account,
        heartbeat: &Heartbeat,
        mut take: impl FnMut(u16, &HeaderMap, &mut dyn Read) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut retries = Retries::new(self.budget.map(|budget| (budget, heartbeat.timeout())));
        let mut options =
            AttemptOptions { timeout: FIRST_ATTEMPT_TIMEOUT, expects_continue: false };
        loop {
            let AttemptFailure(error, kind) =
                match self.attempt(account, heartbeat, options, &mut take) {
                    Ok(value) => {
                        self.budget.inspect(|budget| budget.note_success());
                        return Ok(value);
                    }
                    Err(failure) => failure,
                };
            let Some(pause) = retries.after(kind).filter(|_| heartbeat.is_wanted()) else {
                return Err(error);
            };
            // A refusal that comes before the upload has been read shows only as a broken
            // connection. `Expect: 100-continue` reveals it, but not every server supports that, so
            // the attempts alternate.
            options.expects_continue ^= true;
            if kind == FailureKind::Timeout {
                options.timeout *= 2;
            }
            // The pause must not look like a hang.
            std::thread::sleep(pause.min(heartbeat.timeout() / 4));
        }
    }

    fn attempt<T>(
        &self,
        account: &S3Account,
        heartbeat: &Heartbeat,
        AttemptOptions { timeout, expects_continue }: AttemptOptions,
        take: &mut impl FnMut(u16, &HeaderMap, &mut dyn Read) -> io::Result<T>,
    ) -> Result<T, AttemptFailure> {
        let (url, rule) = ((self.sign)(&account.keys.current()), account.proxy.as_ref());
        let proxy = rule.map_or(Ok(None), |rule| rule.proxy_for(&url));
        let proxy = proxy.map_err(|error| AttemptFailure(error, FailureKind::Final))?;
        let variable = rule.filter(|_| proxy.is_some()).map(ProxyRule::variable);
        let transport_failure = |error: ureq::Error| transport_failure(account, variable, error);
        let len: usize = self.body.iter().map(|part| part.len()).sum();
        let request = Request::builder().method(&self.method);
        let (request, tunnel) = match proxy {
            Some(proxy) if url.scheme() == "http" => (forward(request, &url, &proxy), None),
            tunnel => (request.uri(url.as_str()), tunnel),
        };
        let request = self
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value));
        let is_put = self.method == Method::PUT;
        let request = if is_put { request.header("content-length", len) } else { request };
        let expects_continue = expects_continue && len > MAX_UNSENT_BYTES;
        let request =
            if expects_continue { request.header("expect", "100-continue") } else { request };
        let request = request.body(()).map_err(|error| transport_failure(error.into()))?;
        let transfer_timeout = timeout
            + (len.min(MAX_QUEUED_UPLOAD_BYTES) / MIN_UPLOAD_BYTES_PER_SECOND) as u32 * timeout / 3;
        let mut parts = HeartbeatReader(PartsReader(&[], self.body.iter()), heartbeat);
        let request = (account.agent.configure_request(request))
            .proxy(tunnel)
            .timeout_resolve(Some(RESOLVE_TIMEOUT_FACTOR * timeout))
            .timeout_connect(Some(CONNECT_TIMEOUT_FACTOR * timeout))
            .timeout_per_write(Some(transfer_timeout))
            .timeout_per_read(Some(transfer_timeout))
            .build();
        let answer = match is_put {
            true => account.agent.run(request.map(|()| SendBody::from_reader(&mut parts))),
            false => account.agent.run(request),
        };
        let (head, body) = answer.map_err(transport_failure)?.into_parts();
        heartbeat.beat();
        let (status, mut body) =
            (head.status.as_u16(), HeartbeatReader(body.into_reader(), heartbeat));
        if !head.status.is_success() {
            return Err(refusal(account, variable, &head, &self.method, body));
        }
        let value = take(status, &head.headers, &mut body).map_err(|error| match error.kind() {
            ErrorKind::InvalidData => AttemptFailure(error, FailureKind::Final),
            ErrorKind::Unsupported => {
                AttemptFailure(unanswered(account, error), FailureKind::Final)
            }
            _ => transport_failure(error.into()),
        })?;
        // Only a connection that has been read to its end is used again.
        let _ = io::copy(&mut body.take(MAX_ERROR_BODY_BYTES), &mut io::sink());
        Ok(value)
    }
}
