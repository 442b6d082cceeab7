//! An account's credentials, which are renewed while they are in use.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusty_s3::Credentials;
use serde::Deserialize;

use super::profile::{CredentialSource, Profile, unusable, variable};

/// The settings are read again this often, so that keys can be changed under a mount.
const KEYS_LAST: Duration = Duration::from_secs(10);

/// The same for a command that does not say, and how long before their end its keys are renewed.
const PROCESS_KEYS_LAST: Duration = Duration::from_secs(900);

/// How long a command may take to print them.
const PROCESS_PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct CredentialCache {
    name: Option<String>,
    profile: Profile,
    /// And when they are to be renewed, unless that is under way.
    current: Mutex<(Credentials, Option<Instant>)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

fn run(command: &str) -> io::Result<(CredentialSource, Duration)> {
    let mut child = (Command::new("sh").args(["-c", command]))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let (output, (sender, receiver)) = (child.stdout.take(), mpsc::channel());
    let read =
        move || sender.send(serde_json::from_reader::<_, Printed>(output?.take(1 << 20)).ok()).ok();
    let (began, reader) = (Instant::now(), std::thread::Builder::new().spawn(read));
    let printed = reader.ok().and_then(|_| receiver.recv_timeout(PROCESS_PATIENCE).ok()?);
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if began.elapsed() < PROCESS_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10))
            }
            None => {
                let _ = child.kill().and_then(|()| child.wait());
                return Err(unusable("the credential_process has taken over a minute"));
            }
        }
    };
    let printed = printed.filter(|_| status.success());
    let Printed { access_key_id: id, secret_access_key: secret, session_token: token, expiration } =
        printed
            .ok_or_else(|| unusable(format!("the credential_process gave no keys ({status})")))?;
    let end: Option<SystemTime> =
        expiration.and_then(|it| it.parse::<jiff::Timestamp>().ok()?.try_into().ok());
    let left = end.map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
    let lasts =
        left.map_or(PROCESS_KEYS_LAST, |left| left.saturating_sub(PROCESS_KEYS_LAST).max(left / 4));
    let keys = CredentialSource::Keys { id, secret, token }.checked()?;
    Ok((keys, lasts.clamp(KEYS_LAST, 96 * PROCESS_KEYS_LAST)))
}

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
        let (credentials, until) = credentials_from(&profile.source, KEYS_LAST)?;
        let current = Mutex::new((credentials, Some(until)));
        Ok(Arc::new(Self { name: name.map(Into::into), profile, current }))
    }

    /// It waits for a renewal only a moment. If the old keys are over, the server says so.
    pub fn current(self: &Arc<Self>) -> Credentials {
        if self.current.lock().1.take_if(|until| Instant::now() >= *until).is_some() {
            let (keys, (done, end)) = (self.clone(), mpsc::channel());
            let renew = move || {
                keys.renew();
                done.send(())
            };
            match std::thread::Builder::new().name("keys".into()).spawn(renew) {
                Ok(_) => _ = end.recv_timeout(Duration::from_secs(1)),
                Err(_) => self.current.lock().1 = Some(Instant::now()),
            }
        }
        self.current.lock().0.clone()
    }

    fn renew(&self) {
        // The files may be in the middle of a change.
        let profile = Profile::read(self.name.as_deref(), &variable).ok();
        let renewed = profile.filter(|it| it.endpoint == self.profile.endpoint).and_then(|it| {
            let warn =
                |error: &io::Error| log::warn!("warning: the keys stay as they are: {error}");
            credentials_from(&it.source, KEYS_LAST).inspect_err(warn).ok()
        });
        let current = &mut *self.current.lock();
        match renewed.filter(|(keys, _)| self.profile.endpoint_for(keys.key()).is_ok()) {
            Some((keys, until)) => *current = (keys, Some(until)),
            None => current.1 = Some(Instant::now() + KEYS_LAST),
        }
    }

    /// They are renewed soon.
    pub fn note_refusal(&self) {
        let soon = Instant::now() + KEYS_LAST;
        self.current.lock().1.iter_mut().for_each(|until| *until = soon.min(*until));
    }
}
