//! One request and its answer, tried again while that may help. Every request can be repeated safely.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use rusty_s3::Credentials;
use ureq::SendBody;
use ureq::http::{HeaderMap, Method, Request};
use url::Url;

use super::account::S3Account;
use super::failure::{AttemptFailure, FailureKind, lost, unanswered};
use super::forwarding::forward;
use super::proxy::ProxyRule;
use super::refusal::refusal;
use super::retries::{Retries, RetryQuota};
use super::socket::UNSENT_BYTES;
use crate::node::io::workers::Heartbeat;

/// How long a first attempt waits for any sign of life. It doubles with each that has had none.
const PATIENCE: Duration = Duration::from_secs(3);

/// The answer to an upload comes only once the kernel's and the link's queues are empty.
const LEAST_BYTES_PER_SECOND: usize = 12 << 10;
const MOST_QUEUED_BYTES: usize = 4 * UNSENT_BYTES;

pub(super) struct Exchange<'a> {
    pub method: Method,
    pub sign: &'a dyn Fn(&Credentials) -> Url,
    pub headers: &'a [(&'static str, String)],
    pub body: &'a [&'a [u8]],
    /// Only a read has one.
    pub quota: Option<&'a RetryQuota>,
}

/// How an attempt is made.
#[derive(Clone, Copy)]
struct AttemptOptions {
    patience: Duration,
    /// Whether a long upload waits a moment for the server's consent.
    asks_first: bool,
}

/// Shows the node's workers that bytes are moving.
struct Watched<'a, R>(R, &'a Heartbeat);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|_| self.1.beat())
    }
}

struct Parts<'a>(&'a [u8], std::slice::Iter<'a, &'a [u8]>);

impl Read for Parts<'_> {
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
    /// `take` gets the status, the headers and the body of a success. It is tried again after any error
    /// but `InvalidData` and `Unsupported`.
    pub fn run<T>(
        &self,
        account: &S3Account,
        heartbeat: &Heartbeat,
        mut take: impl FnMut(u16, &HeaderMap, &mut dyn Read) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut retries = Retries::new(self.quota.map(|quota| (quota, heartbeat.timeout())));
        let mut manner = AttemptOptions { patience: PATIENCE, asks_first: false };
        loop {
            let AttemptFailure(error, cost) =
                match self.attempt(account, heartbeat, manner, &mut take) {
                    Ok(value) => {
                        self.quota.inspect(|quota| quota.note_success());
                        return Ok(value);
                    }
                    Err(failure) => failure,
                };
            let Some(pause) = retries.after(cost).filter(|_| heartbeat.is_wanted()) else {
                return Err(error);
            };
            // A refusal that comes before the upload has been read shows only as a broken
            // connection. But not every server takes the question.
            manner.asks_first ^= true;
            if cost == FailureKind::Silence {
                manner.patience *= 2;
            }
            // The pause must not look like a hang.
            std::thread::sleep(pause.min(heartbeat.timeout() / 4));
        }
    }

    fn attempt<T>(
        &self,
        account: &S3Account,
        heartbeat: &Heartbeat,
        AttemptOptions { patience, asks_first }: AttemptOptions,
        take: &mut impl FnMut(u16, &HeaderMap, &mut dyn Read) -> io::Result<T>,
    ) -> Result<T, AttemptFailure> {
        let (url, rule) = ((self.sign)(&account.keys.current()), account.proxy.as_ref());
        let proxy = rule.map_or(Ok(None), |rule| rule.proxy_for(&url));
        let proxy = proxy.map_err(|error| AttemptFailure(error, FailureKind::Final))?;
        let variable = rule.filter(|_| proxy.is_some()).map(ProxyRule::variable);
        let lost = |error: ureq::Error| lost(account, variable, error);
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
        let asks_first = asks_first && len > UNSENT_BYTES;
        let request = if asks_first { request.header("expect", "100-continue") } else { request };
        let request = request.body(()).map_err(|error| lost(error.into()))?;
        let drain =
            patience + (len.min(MOST_QUEUED_BYTES) / LEAST_BYTES_PER_SECOND) as u32 * patience / 3;
        let mut parts = Watched(Parts(&[], self.body.iter()), heartbeat);
        let request = (account.agent.configure_request(request))
            .proxy(tunnel)
            .timeout_resolve(Some(4 * patience))
            .timeout_connect(Some(2 * patience))
            .timeout_per_write(Some(drain))
            .timeout_per_read(Some(drain))
            .build();
        let answer = match is_put {
            true => account.agent.run(request.map(|()| SendBody::from_reader(&mut parts))),
            false => account.agent.run(request),
        };
        let (head, body) = answer.map_err(lost)?.into_parts();
        heartbeat.beat();
        let (status, mut body) = (head.status.as_u16(), Watched(body.into_reader(), heartbeat));
        if !head.status.is_success() {
            return Err(refusal(account, variable, &head, &self.method, body));
        }
        let value = take(status, &head.headers, &mut body).map_err(|error| match error.kind() {
            ErrorKind::InvalidData => AttemptFailure(error, FailureKind::Final),
            ErrorKind::Unsupported => {
                AttemptFailure(unanswered(account, error), FailureKind::Final)
            }
            _ => lost(error.into()),
        })?;
        // Only a connection that has been read to its end is used again.
        let _ = io::copy(&mut body.take(16 << 10), &mut io::sink());
        Ok(value)
    }
}
