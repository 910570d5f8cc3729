//! Certificates with their keys: a server's, and the throw-away one that carries an assertion.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use openssl::asn1::{Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::{BigNum, MsbOption};
use openssl::ec::EcKey;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslContextBuilder, SslRef};
use openssl::x509::extension::{
    AuthorityKeyIdentifier, CrlNumber, SubjectAlternativeName, SubjectKeyIdentifier,
};
use openssl::x509::{
    X509, X509Builder, X509Crl, X509CrlBuilder, X509Extension, X509NameBuilder, X509Ref, X509RevokedBuilder,
};

use super::explain_stack;
use crate::Error;
use crate::extension;
use crate::key::p256;

const CLIENT_NAME: &str = "FIDO2-Client";
const CLIENT_LIFETIME: Duration = Duration::from_secs(5 * 60);
/// A client's certificate starts this much early. OpenSSL judges it by `time()`, which turns to a new second
/// some milliseconds after our clock does, even on the same machine.
const CLIENT_SLACK: Duration = Duration::from_secs(5);
const SERVER_NAME: &str = "sk-soft";
const SERVER_LIFETIME: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// A server's certificate starts this much early, for clients whose clock is behind.
const SERVER_SLACK: Duration = Duration::from_secs(60 * 60);

/// A certificate, the chain behind it, and its private key.
#[derive(Clone)]
pub struct Identity {
    pub(super) certificate: X509,
    pub(super) chain: Vec<X509>,
    pub(super) key: PKey<Private>,
}

impl Identity {
    /// Reads a certificate followed by its chain, and its unencrypted key. RSA and EC both work.
    pub fn from_pem(certificates: &[u8], key: &[u8]) -> Result<Self, Error> {
        Self::unlock(certificates, key, "")
    }

    /// The same for a key that may be encrypted, or DER.
    pub(crate) fn unlock(certificates: &[u8], key: &[u8], passphrase: &str) -> Result<Self, Error> {
        let unusable = |what, errors| Error::Setting(format!("{what}: {}", explain_stack(&errors)));
        let mut chain = X509::stack_from_pem(certificates)
            .map_err(|errors| unusable("the certificate is damaged", errors))?
            .into_iter();
        let certificate = chain.next().ok_or_else(|| Error::Setting("no PEM certificate found".into()))?;
        // With no passphrase at all, OpenSSL would wait for one at the terminal.
        let key = PKey::private_key_from_pem_passphrase(key, passphrase.replace('\0', "").as_bytes())
            .or_else(|errors| PKey::private_key_from_der(key).map_err(|_| errors))
            .map_err(|errors| match passphrase {
                "" => unusable("no unencrypted PEM private key found", errors),
                _ => unusable("the passphrase opens no private key", errors),
            })?;
        if !certificate.public_key().is_ok_and(|public| public.public_eq(&key)) {
            return Err(Error::Setting("the private key does not belong to the certificate".into()));
        }
        Ok(Self { certificate, chain: chain.collect(), key })
    }

    /// Makes a self-signed P-256 server certificate for these host names and IP addresses.
    pub fn self_signed(hosts: &[&str]) -> Result<Self, Error> {
        Self::self_signed_as(SERVER_NAME, hosts)
    }

    /// The same with a name of its own. Of two roots that share a name, OpenSSL finds only one.
    pub fn self_signed_as(common_name: &str, hosts: &[&str]) -> Result<Self, Error> {
        let mut names = SubjectAlternativeName::new();
        for host in hosts {
            if host.parse::<IpAddr>().is_ok() {
                names.ip(host)
            } else {
                names.dns(host)
            };
        }
        Self::issue(common_name, SystemTime::now() - SERVER_SLACK, SERVER_LIFETIME, |builder| {
            builder.append_extension(names.build(&builder.x509v3_context(None, None))?)?;
            builder.append_extension(SubjectKeyIdentifier::new().build(&builder.x509v3_context(None, None))?)
        })
        .map_err(Error::openssl)
    }

    /// The certificate alone. For a self-signed one, this is what `PGSSLROOTCERT` needs.
    pub fn certificate_pem(&self) -> Result<Vec<u8>, Error> {
        self.certificate().to_pem().map_err(Error::openssl)
    }

    /// A revocation list that leaves a self-signed certificate valid, for a client that demands one.
    pub fn revocations_pem(&self) -> Result<Vec<u8>, Error> {
        self.revocations().and_then(|list| list.to_pem()).map_err(Error::openssl)
    }

    fn revocations(&self) -> Result<X509Crl, ErrorStack> {
        let (certificate, one) = (self.certificate(), BigNum::from_u32(1)?);
        // The builder makes no empty list, and no certificate of ours has so small a number.
        let mut nobody = X509RevokedBuilder::new()?;
        nobody.set_serial_number(one.to_asn1_integer()?.as_ref())?;
        nobody.set_revocation_date(certificate.not_before())?;
        let issuer = AuthorityKeyIdentifier::new()
            .keyid(true)
            .build(&X509Builder::new()?.x509v3_context(Some(certificate), None))?;
        let mut list = X509CrlBuilder::new()?;
        list.set_issuer_name(certificate.subject_name())?;
        list.set_last_update(certificate.not_before())?;
        list.set_next_update(certificate.not_after())?;
        list.append_extension(issuer)?;
        list.append_extension(CrlNumber::new(one)?.build()?)?;
        list.add_revoked(nobody.build())?;
        list.sign(&self.key, MessageDigest::sha256())?;
        list.build()
    }

    /// The unencrypted private key, for a server that is another program.
    pub fn key_pem(&self) -> Result<Vec<u8>, Error> {
        self.key.private_key_to_pem_pkcs8().map_err(Error::openssl)
    }

    /// Makes the client certificate of one fido2tls login, with this value in its extension or with no
    /// extension.
    pub(crate) fn carrying(value: Option<&[u8]>) -> io::Result<Self> {
        Ok(Self::issue(CLIENT_NAME, SystemTime::now() - CLIENT_SLACK, CLIENT_LIFETIME, |builder| {
            let Some(value) = value else { return Ok(()) };
            let (oid, value) =
                (Asn1Object::from_str(extension::OID)?, Asn1OctetString::new_from_bytes(value)?);
            builder.append_extension(X509Extension::new_from_der(&oid, false, &value)?)
        })?)
    }

    pub(crate) fn certificate(&self) -> &X509Ref {
        &self.certificate
    }

    pub(crate) fn install(&self, context: &mut SslContextBuilder) -> Result<(), ErrorStack> {
        context.set_certificate(&self.certificate)?;
        self.chain.iter().try_for_each(|issuer| context.add_extra_chain_cert(issuer.clone()))?;
        context.set_private_key(&self.key)
    }

    pub(super) fn present(&self, ssl: &mut SslRef) -> Result<(), ErrorStack> {
        ssl.set_certificate(&self.certificate)?;
        self.chain.iter().try_for_each(|issuer| ssl.add_chain_cert(issuer.clone()))?;
        ssl.set_private_key(&self.key)
    }

    /// Self-signs an X.509 v3 certificate with a fresh key.
    fn issue(
        common_name: &str,
        start: SystemTime,
        lifetime: Duration,
        extend: impl FnOnce(&mut X509Builder) -> Result<(), ErrorStack>,
    ) -> Result<Self, ErrorStack> {
        let key = PKey::from_ec_key(EcKey::generate(p256()?.as_ref())?)?;
        let mut name = X509NameBuilder::new()?;
        name.append_entry_by_nid(Nid::COMMONNAME, common_name)?;
        let name = name.build();
        let mut serial = BigNum::new()?;
        serial.rand(63, MsbOption::ONE, false)?;

        let mut builder = X509Builder::new()?;
        builder.set_version(2)?;
        builder.set_serial_number(serial.to_asn1_integer()?.as_ref())?;
        builder.set_subject_name(&name)?;
        builder.set_issuer_name(&name)?;
        builder.set_not_before(asn1_time(start)?.as_ref())?;
        builder.set_not_after(asn1_time(start + lifetime)?.as_ref())?;
        builder.set_pubkey(&key)?;
        extend(&mut builder)?;
        builder.sign(&key, MessageDigest::sha256())?;
        Ok(Self { certificate: builder.build(), chain: Vec::new(), key })
    }
}

fn asn1_time(time: SystemTime) -> Result<Asn1Time, ErrorStack> {
    let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    Asn1Time::from_unix(seconds.try_into().unwrap_or_default())
}
