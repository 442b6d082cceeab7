//! Chooses the proxy for a server, by the environment's variables.
//!
//! Each scheme has its own variable, `all_proxy` serves where that is not set, and lower case comes
//! before upper. A proxy that is named for a server is never silently bypassed: if it cannot be
//! used, the request fails. No message quotes a variable's value, which may hold a password. It
//! takes no locks.

use std::io;

use hyper_util::client::proxy::matcher::Matcher;
use itertools::Itertools;
use ureq::{Proxy, ProxyProtocol};
use url::{Host, Url};

use super::errors::unusable;
use super::profile::Environment;

/// The proxy that the environment names for one server.
pub(super) struct ProxyRule {
    /// The name of the variable that names the proxy.
    variable: String,
    /// The proxy, or `None` if it is of a kind that cannot be used.
    proxy: Option<Proxy>,
    /// Matches the hosts that `no_proxy` does not exempt.
    matcher: Matcher,
}

fn is_loopback(endpoint: &Url) -> bool {
    match endpoint.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        other => other == Some(Host::Domain("localhost")),
    }
}

impl ProxyRule {
    /// Returns the rule for a server, or `None` if no variable names a proxy for it. `environment`
    /// must show empty variables too, since an empty one in lower case switches off the one in
    /// upper case.
    pub fn for_endpoint(endpoint: &Url, environment: Environment) -> Option<Self> {
        let either_case = |name: &str| {
            let mut names = [name.to_owned(), name.to_ascii_uppercase()].into_iter();
            let found = names.find_map(|name| Some((environment(&name)?.trim().to_owned(), name)));
            found.filter(|(value, _)| !value.is_empty())
        };
        let (value, variable) = either_case(&format!("{}_proxy", endpoint.scheme()))
            .or_else(|| either_case("all_proxy"))
            .filter(|_| !is_loopback(endpoint))?;
        let is_http =
            |it: &Proxy| matches!(it.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
        // The matcher knows no ports, so an entry with this server's port is given without it.
        let port = format!(":{}", endpoint.port_or_known_default()?);
        let (exempt, _) = either_case("no_proxy").unwrap_or_default();
        let mut hosts = exempt.split([',', ' ']).map(|it| it.strip_suffix(&port).unwrap_or(it));
        // The matcher would ignore a proxy that it cannot parse, so it is given a placeholder.
        let matcher =
            Matcher::builder().all("http://proxy.invalid").no(hosts.join(",")).build_lossy();
        Some(Self { variable, proxy: Proxy::new(&value).ok().filter(is_http), matcher })
    }

    /// Whether the proxy itself is reached over TLS.
    pub fn needs_certificates(&self) -> bool {
        self.proxy.as_ref().is_some_and(|it| it.protocol() == ProxyProtocol::Https)
    }

    pub fn variable(&self) -> &str {
        &self.variable
    }

    /// Returns the proxy for one request. That is decided for each request, because the bucket's
    /// name may be part of the host name.
    pub fn proxy_for(&self, url: &Url) -> io::Result<Option<Proxy>> {
        let origin = url.origin().ascii_serialization().parse();
        if origin.is_ok_and(|uri| self.matcher.intercept(&uri).is_none()) {
            return Ok(None);
        }
        self.proxy.clone().map(Some).ok_or_else(|| {
            unusable(format!(
                "{} does not name an http:// or https:// proxy, and no other kind can be used; \
                 change it, or add {} to no_proxy",
                self.variable,
                url.host_str().unwrap_or_default()
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the proxy's host, or "direct".
    fn way(url: &str, variables: &[(&str, &str)]) -> io::Result<String> {
        let url = Url::parse(url).unwrap();
        let get = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.into());
        let proxy =
            ProxyRule::for_endpoint(&url, &get).map_or(Ok(None), |it| it.proxy_for(&url))?;
        Ok(proxy.map_or("direct".into(), |it| it.host().into()))
    }

    #[test]
    fn each_scheme_has_its_own_variable() {
        let (plain, secure) = ("http://s3.home.test", "https://s3.home.test");
        for (url, variables, expected) in [
            (plain, &[("https_proxy", "http://a:1")][..], "direct"),
            (secure, &[("http_proxy", "http://a:1")], "direct"),
            (secure, &[("HTTPS_PROXY", "a:1")], "a"),
            (secure, &[("HTTPS_PROXY", "a:1"), ("https_proxy", "http://u:p@b:1")], "b"),
            (plain, &[("ALL_PROXY", "socks5://a:1"), ("HTTP_PROXY", "b:1")], "b"),
            (plain, &[("all_proxy", "http://a:1")], "a"),
            (plain, &[("http_proxy", ""), ("HTTP_PROXY", "b:1")], "direct"),
            ("http://127.0.0.1:9000", &[("http_proxy", "a:1")], "direct"),
        ] {
            assert_eq!(way(url, variables).unwrap(), expected, "{variables:?}");
        }
    }

    #[test]
    fn no_proxy_takes_domains_spaces_ports_and_networks() {
        let is_exempt = |host: &str, list| {
            let variables = [("http_proxy", "a:1"), ("NO_PROXY", list)];
            way(&format!("http://{host}:9000"), &variables).unwrap() == "direct"
        };
        for list in [
            "*",
            "x, s3.home.test",
            "x s3.home.test",
            "home.test",
            ".home.test",
            "s3.home.test:9000",
        ] {
            assert!(is_exempt("s3.home.test", list), "{list}");
        }
        for list in ["ome.test", "s3.home.test:80", "x,,y"] {
            assert!(!is_exempt("s3.home.test", list), "{list}");
        }
        assert!(is_exempt("10.1.2.3", "10.0.0.0/8") && !is_exempt("11.1.2.3", "10.0.0.0/8"));
    }

    #[test]
    fn a_proxy_that_cannot_be_used_is_named_without_its_password() {
        for value in ["socks5://user:secret@a:1", "http://user:secret@a b"] {
            let error = way("http://s3.test", &[("all_proxy", value)]).unwrap_err().to_string();
            assert!(error.starts_with("all_proxy") && !error.contains("secret"), "{error}");
            let exempt = [("all_proxy", value), ("no_proxy", "s3.test")];
            assert_eq!(way("http://s3.test", &exempt).unwrap(), "direct");
        }
    }
}
