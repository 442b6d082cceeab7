//! Interprets an answer whose status is not a success, in the dialect of each kind of server.
//!
//! Only a refusal that is about one object may get an error kind that counts against that object.
//! All others say nothing about what the node holds. A server's own text is searched but never
//! shown, apart from its error code. This module takes no locks.

use std::io::{self, ErrorKind, Read};

use ureq::http::response::Parts;
use ureq::http::{HeaderMap, Method};

use super::account::S3Account;
use super::failure::{AttemptFailure, FailureKind, PROXY_LOGIN, unanswered};
use crate::config::bucket::MAX_ERROR_BODY_BYTES;

/// Why a server has refused a request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum RefusalCause {
    /// Throttling, or a transient fault between here and the server's disks.
    Busy,
    /// The server has failed, perhaps for this one object and for good.
    Internal,
    NoObject,
    NoBucket,
    Archived,
    BeyondEnd,
    Full,
    /// The account may make no more requests or downloads for now.
    Capped,
    TooLarge,
    WrongRegion,
    WrongClock,
    Locked,
    ReadOnly,
    Credentials,
    ProxyLogin,
    Unknown,
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn first_word(text: &str) -> String {
    text.chars()
        .take_while(|it| it.is_ascii_alphanumeric() || ".-_".contains(*it))
        .take(64)
        .collect()
}

/// Returns the text of an XML element, even from a body that has been cut short.
fn element<'a>(body: &'a str, name: &str) -> &'a str {
    let after = body.split_once(&format!("<{name}>")).map_or("", |(_, after)| after);
    after.split('<').next().unwrap_or_default().trim()
}

fn classify(method: &Method, status: u16, code: &str, message: &str) -> RefusalCause {
    // A message may quote the names of users and buckets, so only whole phrases count there.
    let (lower_code, message) = (code.to_ascii_lowercase(), message.to_ascii_lowercase());
    let code_has = |words: &[&str]| words.iter().any(|word| lower_code.contains(word));
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
    let is_quota = code_has(&["quota"]) || says(&["quota exceeded", "quota is reached"]);
    let is_full = code_has(&["storagefull"]) || says(&["storage cap exceeded", "no space left"]);
    let is_change = matches!(*method, Method::PUT | Method::DELETE);
    match (status, code) {
        (407, _) => RefusalCause::ProxyLogin,
        // MinIO says this of an object that has lost too many of its own shards.
        (_, "SlowDownRead") => RefusalCause::Internal,
        // A limit on the rate of requests may be called a quota too.
        (429 | 503, _) => RefusalCause::Busy,
        _ if code_has(&["throttl", "slowdown", "ratelimit"]) => RefusalCause::Busy,
        // Backblaze and Garage tell of their limits only in the message.
        _ if method == Method::PUT && (status == 507 || is_quota || is_full) => RefusalCause::Full,
        _ if is_quota || says(&["cap exceeded"]) => RefusalCause::Capped,
        (500, _) => RefusalCause::Internal,
        (501 | 505, _) => RefusalCause::Unknown,
        (408 | 417 | 499..=599, _)
        | (
            _,
            "RequestTimeout"
            | "BadDigest"
            | "IncompleteBody"
            | "ClientDisconnect"
            | "ConnectionClosedByRequester"
            | "OperationAborted"
            | "ConditionalRequestConflict",
        ) => RefusalCause::Busy,
        (404, "NoSuchKey") => RefusalCause::NoObject,
        (404, "") if method == Method::HEAD => RefusalCause::NoObject,
        (_, "NoSuchBucket") => RefusalCause::NoBucket,
        (_, "InvalidObjectState") => RefusalCause::Archived,
        (416, _) => RefusalCause::BeyondEnd,
        (413, _) | (_, "EntityTooLarge") => RefusalCause::TooLarge,
        // A signed address outside its time of validity is mostly refused as AccessDenied.
        (_, "RequestTimeTooSkewed" | "ExpiredRequest") => RefusalCause::WrongClock,
        _ if says(&[
            "request has expired",
            "not valid yet",
            "not yet valid",
            "date is too old",
        ]) =>
        {
            RefusalCause::WrongClock
        }
        (301 | 307, _)
        | (
            _,
            "AuthorizationQueryParametersError"
            | "AuthorizationHeaderMalformed"
            | "IllegalLocationConstraintException"
            | "InvalidRegion",
        ) => RefusalCause::WrongRegion,
        _ if is_change && (code_has(&["objectlock", "retention"]) || says(&["object lock"])) => {
            RefusalCause::Locked
        }
        (403, "AccessDenied") if is_change => RefusalCause::ReadOnly,
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
            RefusalCause::Credentials
        }
        _ => RefusalCause::Unknown,
    }
}

/// Returns the error for an answer, and whether another attempt may help. `proxy` is the name of
/// the variable that has chosen a proxy.
pub(super) fn refusal(
    account: &S3Account,
    proxy: Option<&str>,
    head: &Parts,
    method: &Method,
    body: impl Read,
) -> AttemptFailure {
    let mut bytes = Vec::new();
    let _ = body.take(MAX_ERROR_BODY_BYTES).read_to_end(&mut bytes);
    let body = String::from_utf8_lossy(&bytes);
    let (status, code) = (head.status.as_u16(), first_word(element(&body, "Code")));
    // An answer without a code may be the proxy's own.
    let source = proxy.filter(|_| code.is_empty()).map(|it| format!("through the proxy in {it}"));
    let detail = format!("{status} {}", source.as_ref().unwrap_or(&code));
    let with_status = |what: &str| format!("{what} ({})", detail.trim_end());
    let unanswered_with = |what: &str| unanswered(account, with_status(what));
    let denied = |what: &str| io::Error::new(ErrorKind::PermissionDenied, with_status(what));
    let cause = classify(method, status, &code, element(&body, "Message"));
    let error = match cause {
        RefusalCause::Busy if matches!(status, 429 | 503) => unanswered_with("it is too busy"),
        RefusalCause::Busy => unanswered_with("it keeps failing the request"),
        RefusalCause::Internal => io::Error::other(with_status("the server has failed")),
        RefusalCause::NoObject => ErrorKind::NotFound.into(),
        RefusalCause::NoBucket => {
            unanswered_with("it has no such bucket; make it, or check the name")
        }
        RefusalCause::Archived => io::Error::other(with_status(
            "the object has been archived; remove the lifecycle rule, and restore or repair it",
        )),
        RefusalCause::BeyondEnd => ErrorKind::UnexpectedEof.into(),
        RefusalCause::Full => io::Error::new(
            ErrorKind::StorageFull,
            with_status("the bucket is full; raise its quota, or free space on its server"),
        ),
        RefusalCause::Capped => {
            unanswered_with("the account has reached a cap on requests or downloads; raise it")
        }
        RefusalCause::TooLarge => unanswered_with(
            "it refuses long uploads; let it, and any proxy in front of it, take bodies of 130 MB",
        ),
        RefusalCause::WrongRegion => {
            let region = first_word(
                header(&head.headers, "x-amz-bucket-region").unwrap_or(element(&body, "Region")),
            );
            let to = if region.is_empty() { region } else { format!(", to {region}") };
            unanswered_with(&format!(
                "it does not take requests for this region; set AWS_REGION, or the profile's region{to}"
            ))
        }
        RefusalCause::WrongClock => {
            unanswered_with("its clock and this machine's disagree; set them")
        }
        RefusalCause::Locked => {
            denied("the bucket locks its objects; use one without a retention rule")
        }
        RefusalCause::ReadOnly => denied("the server refuses writes with these credentials"),
        RefusalCause::Credentials => {
            account.keys.note_refusal();
            unanswered_with(
                "it refuses the credentials; check the keys, their rights and this machine's clock",
            )
        }
        RefusalCause::ProxyLogin => unanswered_with(PROXY_LOGIN),
        RefusalCause::Unknown => unanswered_with("it refuses the request"),
    };
    let kind = match cause {
        RefusalCause::Busy | RefusalCause::Internal => FailureKind::Transient {
            retry_after: header(&head.headers, "retry-after").and_then(|it| it.parse().ok()),
        },
        _ => FailureKind::Final,
    };
    AttemptFailure(error, kind)
}

#[cfg(test)]
mod tests {
    use super::RefusalCause::*;
    use super::*;

    #[test]
    fn each_servers_words_are_understood() {
        let (get, put, delete) = (&Method::GET, &Method::PUT, &Method::DELETE);
        for (method, status, code, message, cause) in [
            (put, 403, "QuotaExceeded", "", Full),
            (put, 400, "XMinioAdminBucketQuotaExceeded", "Bucket quota exceeded", Full),
            (put, 507, "XMinioStorageFull", "", Full),
            (put, 403, "AccessDenied", "Cannot upload files, storage cap exceeded.", Full),
            (put, 403, "AccessDenied", "Forbidden: Bucket size quota is reached", Full),
            (put, 429, "TooManyRequests", "Quota exceeded for requests", Busy),
            (get, 403, "AccessDenied", "download bandwidth or transaction cap exceeded.", Capped),
            (get, 507, "", "", Busy),
            (put, 520, "", "", Busy),
            (get, 524, "", "", Busy),
            (put, 400, "ClientDisconnect", "", Busy),
            (put, 400, "KMS.ThrottlingException", "", Busy),
            (put, 503, "SlowDownWrite", "", Busy),
            (get, 503, "SlowDownRead", "", Internal),
            (get, 500, "InternalError", "", Internal),
            (get, 501, "NotImplemented", "", Unknown),
            (put, 403, "AccessDenied", "Request has expired", WrongClock),
            (put, 403, "AccessDenied", "Request is not valid yet", WrongClock),
            (get, 400, "InvalidRequest", "Bad request: Date is too old", WrongClock),
            (get, 400, "ExpiredRequest", "", WrongClock),
            (get, 400, "ExpiredToken", "The provided token has expired.", Credentials),
            (delete, 403, "ObjectLockedByBucketPolicy", "", Locked),
            (delete, 403, "AccessDenied", "Access Denied", ReadOnly),
            (get, 403, "AccessDenied", "Access Denied", Credentials),
            (put, 413, "", "", TooLarge),
            (get, 407, "", "", ProxyLogin),
            (get, 404, "NoSuchKey", "", NoObject),
            // A web server in front of the bucket says this when it is set up wrongly.
            (get, 404, "", "", Unknown),
        ] {
            assert_eq!(classify(method, status, code, message), cause, "{status} {code} {message}");
        }
    }

    #[test]
    fn a_name_that_a_message_quotes_does_not_change_its_meaning() {
        for name in ["quota", "throttled", "retention"] {
            let message = format!("User: arn:aws:iam::1:user/{name} may not use {name}/shards/1");
            assert_eq!(classify(&Method::GET, 404, "NoSuchKey", &message), NoObject);
            assert_eq!(classify(&Method::PUT, 403, "AccessDenied", &message), ReadOnly);
        }
    }
}
