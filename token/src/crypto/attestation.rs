//! The attestation key and its certificate.
//!
//! As with a batch of hardware keys, all tokens share one attestation key. Anyone can derive it, so
//! its self-signed certificate says that it is for tests.

use p256::ecdsa::{DerSignature, SigningKey};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::builder::profile::BuilderProfile;
use x509_cert::builder::{self, Builder as _, CertificateBuilder};
use x509_cert::der::asn1::{ObjectIdentifier, OctetString, UtcTime};
use x509_cert::der::oid::db::rfc4519;
use x509_cert::der::{self, Any, DateTime, Decode as _, Encode as _, Tag};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::name::{Name, RdnSequence};
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{SubjectPublicKeyInfo, SubjectPublicKeyInfoRef};
use x509_cert::time::{Time, Validity};
use x509_cert::{Certificate, TbsCertificate};

use super::Secret;
use super::Shape;
use crate::{Algorithm, PrivateKey};

/// sk-soft's own AAGUID.
pub const AAGUID: [u8; 16] = *b"sk-soft test key";

/// WebAuthn Level 3, section 8.2.1, asks for these four fields. ZZ is no real country.
const SUBJECT: [(ObjectIdentifier, Tag, &str); 4] = [
    (rfc4519::C, Tag::PrintableString, "ZZ"),
    (rfc4519::O, Tag::Utf8String, "sk-soft"),
    (rfc4519::OU, Tag::Utf8String, "Authenticator Attestation"),
    (rfc4519::CN, Tag::Utf8String, "sk-soft test key - do not trust"),
];
const FIDO_AAGUID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.45724.1.1.4");

/// Signs `message` with the attestation key: ES256, in DER.
pub fn sign(message: &[u8]) -> Vec<u8> {
    key().sign(message, Shape::default()).to_vec()
}

/// The attestation certificate for a model, in DER. The same AAGUID always gives the same bytes.
pub fn certificate(aaguid: &[u8; 16]) -> Vec<u8> {
    let built = build(aaguid).and_then(|certificate| Ok(certificate.to_der()?));
    built.expect("every part but the AAGUID is fixed and valid")
}

fn key() -> PrivateKey {
    PrivateKey::derive(Algorithm::Ecdsa, &Secret::from_seed(b"sk-soft attestation key"))
}

fn build(aaguid: &[u8; 16]) -> builder::Result<Certificate> {
    let signer = SigningKey::from(key().scalar());
    let not_before = UtcTime::from_date_time(DateTime::new(2020, 1, 1, 0, 0, 0)?)?;
    let mut builder = CertificateBuilder::new(
        SelfSigned(subject()?),
        // Certificates from one issuer must differ in their serial numbers.
        SerialNumber::new(&[&[1][..], aaguid].concat())?,
        Validity::new(not_before.into(), Time::INFINITY),
        SubjectPublicKeyInfo::from_key(signer.verifying_key())?,
    )?;
    builder.add_extension(&BasicConstraints { ca: false, path_len_constraint: None })?;
    builder.add_extension((FIDO_AAGUID, false, &OctetString::new(&aaguid[..])?))?;
    builder.build::<_, DerSignature>(&signer)
}

/// Parsing the name from text would link a table of every known OID into the provider.
fn subject() -> der::Result<Name> {
    let mut fields = RdnSequence::default();
    for (oid, tag, text) in SUBJECT {
        fields.push(vec![AttributeTypeAndValue { oid, value: Any::new(tag, text.as_bytes())? }].try_into()?);
    }
    Name::from_der(&fields.to_der()?)
}

struct SelfSigned(Name);

impl BuilderProfile for SelfSigned {
    fn get_issuer(&self, subject: &Name) -> Name {
        subject.clone()
    }

    fn get_subject(&self) -> Name {
        self.0.clone()
    }

    fn build_extensions(
        &self,
        _: SubjectPublicKeyInfoRef<'_>,
        _: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> builder::Result<Vec<Extension>> {
        Ok(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_subject_is_what_parsing_its_text_gives() {
        let text = "CN=sk-soft test key - do not trust,OU=Authenticator Attestation,O=sk-soft,C=ZZ";
        assert_eq!(subject().unwrap(), text.parse().unwrap());
    }
}
