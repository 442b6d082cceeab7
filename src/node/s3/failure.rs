//! Classifies failed attempts, and explains to the user those that had no answer.

use std::io::{self, ErrorKind};

use super::account::S3Account;
use crate::error::is_shortage;

/// How an attempt has failed, which decides how often it is repeated.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FailureKind {
    /// Throttling, a server's error or a broken connection. The server may ask for a pause, in
    /// seconds.
    Transient {
        retry_after: Option<u64>,
    },
    Timeout,
    /// No connection could be made.
    Unreachable,
    /// Another attempt cannot help.
    Final,
}

/// The explanation of a proxy's status 407.
pub(super) const PROXY_LOGIN: &str = "the proxy wants a user and a password that it knows; give \
    them in its variable, as http://USER:PASSWORD@HOST:PORT";

/// The error of a failed attempt, and its kind.
pub(super) struct AttemptFailure(pub io::Error, pub FailureKind);

/// Makes an error that names the server, and says nothing about any object.
pub(super) fn unanswered(account: &S3Account, why: impl std::fmt::Display) -> io::Error {
    io::Error::new(
        ErrorKind::NotConnected,
        format!("the server {}: {why}", account.endpoint.authority()),
    )
}

fn explain_tls(error: &rustls::Error) -> String {
    use rustls::CertificateError::{
        BadSignature, Expired, ExpiredContext, NotValidForName, NotValidForNameContext,
        NotValidYet, NotValidYetContext, Other, UnknownIssuer,
    };
    let why = match error {
        rustls::Error::InvalidCertificate(fault) => match fault {
            UnknownIssuer | BadSignature => {
                "its certificate is not trusted; give its issuer's in AWS_CA_BUNDLE, or in the profile's ca_bundle"
            }
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
                "its certificate is not valid today; renew it, or set this machine's clock"
            }
            NotValidForName | NotValidForNameContext { .. } => {
                "its certificate is for another name; use that one in the server's address"
            }
            // rustls does not export the type of this error, so only its text can be matched.
            Other(fault) if format!("{fault:?}").contains("CaUsedAsEndEntity") => {
                "its certificate is an authority's; make it again with basicConstraints=CA:FALSE"
            }
            _ => return error.to_string(),
        },
        rustls::Error::InvalidMessage(_) => {
            "it does not speak TLS; its address may begin with http://"
        }
        _ => return error.to_string(),
    };
    why.into()
}

/// Explains an attempt that had no answer, or only part of one. `proxy` is the name of the variable
/// that has chosen a proxy.
pub(super) fn transport_failure(
    account: &S3Account,
    proxy: Option<&str>,
    error: ureq::Error,
) -> AttemptFailure {
    use ErrorKind::{
        ConnectionRefused, HostUnreachable, InvalidData, NetworkUnreachable, Other, TimedOut,
        WouldBlock,
    };
    let hint = match account.endpoint.scheme() {
        "http" => "; if it has never answered, it may expect https://",
        _ => "",
    };
    let transient = FailureKind::Transient { retry_after: None };
    let (why, kind) = match error {
        ureq::Error::ConnectProxyFailed(why) if why.contains("407") => {
            (PROXY_LOGIN.into(), FailureKind::Final)
        }
        ureq::Error::ConnectProxyFailed(why) => (
            format!("{why}; let it CONNECT to this server's port, or add the server to no_proxy"),
            FailureKind::Unreachable,
        ),
        ureq::Error::Timeout(_) => ("it does not answer".into(), FailureKind::Timeout),
        ureq::Error::Rustls(error) => (explain_tls(&error), FailureKind::Unreachable),
        ureq::Error::Io(error) if is_shortage(&error) => {
            return AttemptFailure(error, FailureKind::Final);
        }
        ureq::Error::Io(error) => {
            match (error.get_ref().and_then(|it| it.downcast_ref()), error.kind()) {
                (Some(error), _) => (explain_tls(error), FailureKind::Unreachable),
                (_, TimedOut | WouldBlock) => ("it does not answer".into(), FailureKind::Timeout),
                (_, ConnectionRefused | HostUnreachable | NetworkUnreachable | InvalidData) => {
                    (error.to_string(), FailureKind::Unreachable)
                }
                (_, Other) => (error.to_string(), transient),
                _ => (format!("{error}{hint}"), transient),
            }
        }
        // The error's own text might quote the signed address.
        ureq::Error::BadUri(_) | ureq::Error::Http(_) => {
            ("no request can be made of this address".into(), FailureKind::Final)
        }
        error @ (ureq::Error::Protocol(_) | ureq::Error::BodyStalled) => {
            (format!("{error}{hint}"), transient)
        }
        error => (error.to_string(), FailureKind::Unreachable),
    };
    let why = proxy.map_or(why.clone(), |it| format!("through the proxy in {it}: {why}"));
    AttemptFailure(unanswered(account, crate::text::printable(why)), kind)
}
