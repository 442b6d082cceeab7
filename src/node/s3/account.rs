//! A server, the credentials for it, and the connections to it. All nodes that use one profile
//! share one account.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rusty_s3::{Bucket, UrlStyle};
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{ConnectProxyConnector, Connector, RustlsConnector};
use url::Url;

use super::credentials::CredentialCache;
use super::errors::unusable;
use super::forwarding::Forwarder;
use super::profile::{Profile, variable};
use super::proxy::ProxyRule;
use super::socket::Dialer;
use crate::config::bucket::MAX_IDLE_CONNECTIONS;
use crate::text;

/// All that is needed to send requests under one profile.
pub(super) struct S3Account {
    profile: Profile,
    pub endpoint: Url,
    pub agent: Agent,
    pub keys: Arc<CredentialCache>,
    pub proxy: Option<ProxyRule>,
    /// Whether a compatibility check has shown that the server accepts long uploads.
    pub takes_long_uploads: Mutex<bool>,
}

/// Builds the HTTP client. Root certificates are loaded only if they are needed.
fn agent_for(profile: &Profile, needs_certificates: bool) -> io::Result<Agent> {
    let roots = match &profile.ca_bundle {
        _ if !needs_certificates => Vec::new(),
        None => rustls_native_certs::load_native_certs().certs,
        Some(path) => {
            let found = rustls_native_certs::load_certs_from_paths(Some(path), None);
            if found.certs.is_empty() {
                let why = found
                    .errors
                    .first()
                    .map_or("it has none in PEM form".into(), |it| it.to_string());
                return Err(unusable(format!(
                    "{path:?}, from AWS_CA_BUNDLE or ca_bundle, gives no certificates: {}",
                    text::printable(why)
                )));
            }
            found.certs
        }
    };
    let roots = RootCerts::from(roots.iter().map(|it| Certificate::from_der(it).to_owned()));
    #[allow(
        deprecated,
        reason = "it has no post-quantum key exchange, but the other provider is a large C library"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider);
    let config = Agent::config_builder()
        .tls_config(tls.build())
        // A redirect is not followed, because a signed request must go to no other server.
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent("epsfs")
        .max_idle_connections(MAX_IDLE_CONNECTIONS)
        .max_idle_connections_per_host(MAX_IDLE_CONNECTIONS);
    let connector = ConnectProxyConnector::default()
        .chain(Dialer)
        .chain(RustlsConnector::default())
        .chain(Forwarder);
    Ok(Agent::with_parts(config.build(), connector, DefaultResolver::default()))
}

impl S3Account {
    /// Reads the profile with this name, or else the default one, and obtains its credentials.
    pub fn open(name: Option<&str>) -> io::Result<Self> {
        let profile = Profile::read(name, &variable)?;
        let keys = CredentialCache::obtain(name, profile.clone())?;
        let endpoint = Url::parse(&profile.endpoint_for(keys.current().key())?).ok();
        let is_usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && !url.authority().contains('@')
                && url.query().is_none()
        };
        let endpoint = endpoint
            .filter(is_usable)
            .ok_or_else(|| unusable("the configured server is not of the form https://HOST[:PORT] or http://HOST[:PORT]"))?;
        let proxy = ProxyRule::for_endpoint(&endpoint, &|name| std::env::var(name).ok());
        let is_secure = endpoint.scheme() == "https"
            || proxy.as_ref().is_some_and(ProxyRule::needs_certificates);
        let agent = agent_for(&profile, is_secure)?;
        Ok(Self { profile, endpoint, agent, keys, proxy, takes_long_uploads: false.into() })
    }

    /// Returns what signs the requests for a bucket, with the addressing style that suits it.
    pub fn bucket(&self, name: &str) -> io::Result<Bucket> {
        // AWS's certificate does not cover a name with dots.
        let is_virtual = self
            .profile
            .is_virtual
            .unwrap_or(self.profile.endpoint.is_none() && !name.contains('.'));
        let style = if is_virtual { UrlStyle::VirtualHost } else { UrlStyle::Path };
        Bucket::new(self.endpoint.clone(), style, name.to_owned(), self.profile.region.clone())
            .map_err(|_| {
                unusable(format!(
                    "{} cannot be part of a host's name; set addressing_style = path",
                    text::printable(name)
                ))
            })
    }
}
