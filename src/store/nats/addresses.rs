//! The servers that a connection tries, in their order.

use std::net::SocketAddr;

use super::NatsSettings;
use super::connection::Connection;
use super::socket::Address;

/// In a random order, so that the nodes spread over the servers.
pub fn configured(settings: &NatsSettings) -> Vec<Address> {
    let mut urls = settings.urls.clone();
    fastrand::shuffle(&mut urls);
    urls.into_iter().map(|url| Address { url, tls_name: None }).collect()
}

/// The configured servers, then those that the last server has advertised.
pub fn after(settings: &NatsSettings, last: &Connection) -> Vec<Address> {
    let mut advertised = last.socket.server_info().connect_urls;
    fastrand::shuffle(&mut advertised);
    let learned = advertised.iter().flat_map(|address| learned(address, last.socket.tls_name()));
    let mut addresses = configured(settings);
    addresses.extend(Vec::from_iter(learned.filter(|it| !addresses.contains(it))));
    addresses
}

/// `tls_name` is the name for which the certificate of the advertising server was checked.
///
/// Servers mostly advertise IP addresses, which certificates seldom hold. So the certificate at
/// such an address may have that name, as other NATS clients expect, or else the address itself.
fn learned(address: &str, tls_name: Option<&str>) -> Vec<Address> {
    let Some(name) = tls_name else {
        return vec![Address { url: format!("nats://{address}"), tls_name: None }];
    };
    let with_name = |tls_name| Address { url: format!("tls://{address}"), tls_name };
    let borrowed = address.parse::<SocketAddr>().is_ok().then(|| with_name(Some(name.into())));
    borrowed.into_iter().chain([with_name(None)]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_was_learned_over_tls_is_reached_only_with_tls() {
        let tried = |address, name| {
            Vec::from_iter(learned(address, name).into_iter().map(|it| (it.url, it.tls_name)))
        };
        assert_eq!(tried("10.0.0.2:4222", None), [("nats://10.0.0.2:4222".into(), None)]);
        assert_eq!(tried("b.example:1", Some("a.example")), [("tls://b.example:1".into(), None)]);
        let url = "tls://[fd00::2]:1".to_owned();
        let either = [(url.clone(), Some("a.example".into())), (url, None)];
        assert_eq!(tried("[fd00::2]:1", Some("a.example")), either);
    }
}
