//! An account's credentials, which are renewed while they are in use.
//!
//! The request that finds them due starts a thread to renew them, so nothing runs while the volume
//! is idle. The lock on the current credentials is a leaf, and is not held during a renewal.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusty_s3::Credentials;
use serde::Deserialize;

use super::errors::unusable;
use super::profile::{CredentialSource, Profile, variable};
use crate::config::bucket::{
    CREDENTIAL_PROCESS_POLL_INTERVAL, CREDENTIAL_PROCESS_TIMEOUT, CREDENTIAL_REFRESH_INTERVAL,
    CREDENTIAL_RENEWAL_WAIT, MAX_PROCESS_CREDENTIAL_LIFETIME, MAX_PROCESS_OUTPUT_BYTES,
    PROCESS_CREDENTIAL_LIFETIME,
};
use crate::runtime;

/// The current credentials of one profile.
pub(super) struct CredentialCache {
    name: Option<String>,
    profile: Profile,
    /// The credentials, and when they are to be renewed. The time is `None` during a renewal.
    current: Mutex<(Credentials, Option<Instant>)>,
}

/// The JSON that a `credential_process` prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ProcessOutput {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

/// Runs a `credential_process`, and returns its keys and for how long to use them.
fn run(command: &str) -> io::Result<(CredentialSource, Duration)> {
    let mut child = (Command::new("sh").args(["-c", command]))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let (output, (sender, receiver)) = (child.stdout.take(), mpsc::channel());
    let read = move || {
        sender
            .send(
                serde_json::from_reader::<_, ProcessOutput>(output?.take(MAX_PROCESS_OUTPUT_BYTES))
                    .ok(),
            )
            .ok()
    };
    let _pauses = runtime::exclude_pauses();
    let began = runtime::Instant::now();
    let has_time = || began.elapsed() < CREDENTIAL_PROCESS_TIMEOUT;
    let printed = std::thread::Builder::new().spawn(read).ok().and_then(|_| {
        loop {
            match receiver.recv_timeout(CREDENTIAL_PROCESS_POLL_INTERVAL) {
                Err(mpsc::RecvTimeoutError::Timeout) if has_time() => {}
                received => break received.ok()?,
            }
        }
    });
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if has_time() => std::thread::sleep(CREDENTIAL_PROCESS_POLL_INTERVAL),
            None => {
                let _ = child.kill().and_then(|()| child.wait());
                return Err(unusable("the credential_process has taken over a minute"));
            }
        }
    };
    let printed = printed.filter(|_| status.success());
    let ProcessOutput {
        access_key_id: id,
        secret_access_key: secret,
        session_token: token,
        expiration,
    } = printed
        .ok_or_else(|| unusable(format!("the credential_process gave no keys ({status})")))?;
    let end: Option<SystemTime> =
        expiration.and_then(|it| it.parse::<jiff::Timestamp>().ok()?.try_into().ok());
    let left = end.map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
    let lasts = left.map_or(PROCESS_CREDENTIAL_LIFETIME, |left| {
        left.saturating_sub(PROCESS_CREDENTIAL_LIFETIME).max(left / 4)
    });
    let keys = CredentialSource::Keys { id, secret, token }.checked()?;
    Ok((keys, lasts.clamp(CREDENTIAL_REFRESH_INTERVAL, MAX_PROCESS_CREDENTIAL_LIFETIME)))
}

/// Returns the credentials from a source, and when to renew them.
fn credentials_from(
    source: &CredentialSource,
    lasts: Duration,
) -> io::Result<(Credentials, Instant)> {
    match source {
        CredentialSource::Keys { id, secret, token } => {
            let token = token.as_deref().unwrap_or_default();
            Ok((Credentials::new_with_token(id, secret, token), Instant::now() + lasts))
        }
        CredentialSource::Process(command) => {
            run(command).and_then(|(keys, lasts)| credentials_from(&keys, lasts))
        }
    }
}

impl CredentialCache {
    pub fn obtain(name: Option<&str>, profile: Profile) -> io::Result<Arc<Self>> {
        let (credentials, until) = credentials_from(&profile.source, CREDENTIAL_REFRESH_INTERVAL)?;
        let current = Mutex::new((credentials, Some(until)));
        Ok(Arc::new(Self { name: name.map(Into::into), profile, current }))
    }

    /// Returns the credentials, and starts a renewal if one is due. It waits for the renewal only
    /// briefly, since the server will say so if the old keys have expired.
    pub fn current(self: &Arc<Self>) -> Credentials {
        if self.current.lock().1.take_if(|until| Instant::now() >= *until).is_some() {
            let (keys, (done, end)) = (self.clone(), mpsc::channel());
            let renew = move || {
                keys.renew();
                done.send(())
            };
            match std::thread::Builder::new().name("credentials".into()).spawn(renew) {
                Ok(_) => _ = end.recv_timeout(CREDENTIAL_RENEWAL_WAIT),
                Err(_) => self.current.lock().1 = Some(Instant::now()),
            }
        }
        self.current.lock().0.clone()
    }

    fn renew(&self) {
        // An error is ignored, because somebody may be in the middle of editing the files.
        let profile = Profile::read(self.name.as_deref(), &variable).ok();
        let renewed = profile.filter(|it| it.endpoint == self.profile.endpoint).and_then(|it| {
            let warn =
                |error: &io::Error| log::warn!("warning: the keys stay as they are: {error}");
            credentials_from(&it.source, CREDENTIAL_REFRESH_INTERVAL).inspect_err(warn).ok()
        });
        let current = &mut *self.current.lock();
        match renewed.filter(|(keys, _)| self.profile.endpoint_for(keys.key()).is_ok()) {
            Some((keys, until)) => *current = (keys, Some(until)),
            None => current.1 = Some(Instant::now() + CREDENTIAL_REFRESH_INTERVAL),
        }
    }

    /// Brings the next renewal forward, after the server has refused the credentials.
    pub fn note_refusal(&self) {
        let soon = Instant::now() + CREDENTIAL_REFRESH_INTERVAL;
        self.current.lock().1.iter_mut().for_each(|until| *until = soon.min(*until));
    }
}
