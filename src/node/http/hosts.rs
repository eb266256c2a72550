//! The hosts that a node may call.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use url::Url;

/// One item of `--worker-hosts`. It is compared with the URL's text, and no name is looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    names: Names,
    /// Absent for any port.
    port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Names {
    One(String),
    /// Every name that has this ending, which begins with a dot.
    Below(String),
    Addresses(IpNet),
}

impl Host {
    pub fn covers(&self, url: &Url) -> bool {
        let is_named = match (&self.names, url.host()) {
            (Names::One(own), Some(url::Host::Domain(name))) => name.trim_end_matches('.') == own,
            (Names::Below(ending), Some(url::Host::Domain(name))) => {
                name.trim_end_matches('.').ends_with(ending)
            }
            (Names::Addresses(own), Some(url::Host::Ipv4(address))) => {
                own.contains(&IpAddr::V4(address))
            }
            (Names::Addresses(own), Some(url::Host::Ipv6(address))) => {
                own.contains(&IpAddr::V6(address))
            }
            _ => false,
        };
        is_named && self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }

    fn parse(text: &str) -> Option<Self> {
        if let Some(addresses) =
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
        {
            return Some(Self { names: Names::Addresses(addresses), port: None });
        }
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().ok()?)),
            None => (text, None),
        };
        let below = host.strip_prefix("*.");
        let names =
            match (url::Host::parse(below.unwrap_or(host).trim_end_matches('.')).ok()?, below) {
                (url::Host::Domain(name), _) if name.contains('*') => return None,
                (url::Host::Domain(name), None) => Names::One(name),
                (url::Host::Domain(name), Some(_)) => Names::Below(format!(".{name}")),
                (url::Host::Ipv4(address), None) => Names::Addresses(IpAddr::V4(address).into()),
                (url::Host::Ipv6(address), None) => Names::Addresses(IpAddr::V6(address).into()),
                _ => return None,
            };
        Some(Self { names, port })
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or_else(|| {
            format!("{text:?} is no host: write app.internal, app.internal:8080, *.svc.cluster.local or 10.0.0.0/8")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_covers_what_it_names_and_nothing_that_looks_alike() {
        for (host, covered, other) in [
            ("App.Internal", "https://APP.internal.:8443/a", "http://app.internal.example"),
            ("app:80", "http://app/", "https://app/"),
            ("*.svc", "http://a.b.svc", "http://notsvc"),
            ("*.svc:81", "http://a.svc:81", "http://svc:81"),
            ("10.0.0.0/8", "http://10.1.2.3:9", "http://10.1.2.3.example"),
            ("127.0.0.1", "http://127.1", "http://localhost"),
            ("127.0.0.1:8", "http://127.0.0.1:8", "http://127.0.0.1:9"),
            ("::1", "http://[::1]:3", "http://[::2]"),
            ("[::1]:3", "http://[0::1]:3", "http://[::1]"),
        ] {
            let covers = |url: &str| host.parse::<Host>().unwrap().covers(&url.parse().unwrap());
            assert!(covers(covered) && !covers(other), "{host}");
        }
        for odd in
            ["", "*", "a*.b", "http://app", "app/run", "app:port", "*.10.0.0.1", "10.0.0.0/33"]
        {
            assert!(odd.parse::<Host>().is_err(), "{odd}");
        }
    }
}
