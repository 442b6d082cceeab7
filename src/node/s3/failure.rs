//! What a failed attempt costs, and what the user can do about one that has had no answer.

use std::io::{self, ErrorKind};

use super::account::S3Account;
use crate::error::is_shortage;

/// How likely another attempt is to help.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FailureKind {
    /// Throttling, a server's error or a broken connection. The server may ask for a pause, in seconds.
    Transient {
        retry_after: Option<u64>,
    },
    Timeout,
    Unreachable,
    Final,
}

/// What a proxy means by the status 407.
pub(super) const PROXY_LOGIN: &str = "the proxy wants a user and a password that it knows; give \
    them in its variable, as http://USER:PASSWORD@HOST:PORT";

/// Why an attempt has failed.
pub(super) struct AttemptFailure(pub io::Error, pub FailureKind);

/// An error that says nothing of any object.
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
            // rustls keeps the type of these to itself.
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

/// For an attempt that has had no answer, or only part of one. `proxy` is the variable that has named one.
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
        // It might quote the signed address.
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
