//! TLS certificates for a test's servers and clients.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::Folder;

/// A certificate authority that keeps its files in a test's folder.
pub struct Authority<'a> {
    /// The path of the authority's own certificate.
    pub ca: String,
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: &'a Folder,
}

/// The paths of a certificate and of its key.
pub struct Identity {
    pub cert: String,
    pub key: String,
}

impl<'a> Authority<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap();
        Self { ca: folder.write("ca.pem", issuer.pem()), issuer, folder }
    }

    /// Writes `<name>.pem` and `<name>.key`, which are valid for that host.
    pub fn issue(&self, name: &str, host: &str) -> Identity {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([host.into()]).unwrap().signed_by(&key, &self.issuer);
        Identity {
            cert: self.folder.write(&format!("{name}.pem"), cert.unwrap().pem()),
            key: self.folder.write(&format!("{name}.key"), key.serialize_pem()),
        }
    }
}
