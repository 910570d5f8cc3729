//! Writes X.509 certificates (RFC 5280), for a fixed cast of parties.
//!
//! `x509-cert`'s builder makes only sound ones, and would weigh on the provider.

use der::asn1::{BitString, ObjectIdentifier, OctetString, UtcTime};
use der::oid::AssociatedOid;
use der::oid::db::{rfc4519, rfc5912};
use der::{Any, DateTime, Decode as _, Encode, Sequence, Tag};
use sha2::{Digest as _, Sha256};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, KeyUsage, KeyUsages, SubjectKeyIdentifier,
};
use x509_cert::name::RdnSequence;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::time::{Time, Validity};
use x509_cert::{Version, spki};

use crate::PrivateKey;
use crate::crypto::{KeyKind, Secret};

pub(crate) const VALID: &str = "every part is sk-soft's own, and has an encoding";
pub(crate) const ES256: AlgorithmIdentifierOwned =
    spki::AlgorithmIdentifier { oid: rfc5912::ECDSA_WITH_SHA_256, parameters: None };

/// Someone who has a name and a P-256 key.
#[derive(Clone, Copy)]
pub(crate) struct Party {
    pub unit: &'static str,
    pub common_name: &'static str,
    seed: &'static str,
    is_impostor: bool,
}

const AUTHORITY: &str = "Test Attestation Authority";

pub(crate) const KEY: Party =
    Party::new("Authenticator Attestation", "sk-soft test key - do not trust", "sk-soft attestation key");
pub(crate) const ROOT: Party =
    Party::new(AUTHORITY, "sk-soft test root - do not trust", "sk-soft attestation root");
pub(crate) const INTERMEDIATE: Party =
    Party::new(AUTHORITY, "sk-soft test intermediate - do not trust", "sk-soft attestation intermediate");
/// A root that nobody has been told to trust.
pub(crate) const OTHER_ROOT: Party =
    Party::new(AUTHORITY, "sk-soft other test root - do not trust", "sk-soft other root");

impl Party {
    pub const fn new(unit: &'static str, common_name: &'static str, seed: &'static str) -> Self {
        Self { unit, common_name, seed, is_impostor: false }
    }

    /// Has this party's name and key identifier, and another key.
    pub fn impostor(self) -> Self {
        Self { is_impostor: true, ..self }
    }

    pub fn key(&self) -> PrivateKey {
        if self.is_impostor { self.true_key().stranger() } else { self.true_key() }
    }

    fn true_key(&self) -> PrivateKey {
        KeyKind::Es256.derive(&Secret::from_seed(self.seed.as_bytes()))
    }

    /// RFC 7093, section 2, method 1.
    fn key_id(&self) -> OctetString {
        octets(&Sha256::digest(self.true_key().public_key_bytes())[..20])
    }

    /// The extension by which what it signs points to it.
    pub fn authority_key_id(&self) -> Extension {
        standard(false, &AuthorityKeyIdentifier { key_identifier: Some(self.key_id()), ..Default::default() })
    }

    /// WebAuthn Level 3, section 8.2.1, asks for these four fields. ZZ is no real country.
    pub fn fields(&self) -> Vec<(ObjectIdentifier, &'static str)> {
        vec![
            (rfc4519::C, "ZZ"),
            (rfc4519::O, "sk-soft"),
            (rfc4519::OU, self.unit),
            (rfc4519::CN, self.common_name),
        ]
    }

    pub fn name(&self) -> RdnSequence {
        name(&self.fields())
    }

    /// Its certificate as an authority, which may have `depth` others below it.
    pub fn authority(&self, depth: u8) -> Draft {
        let mut draft = Draft::new(self.name(), &self.key());
        draft.extensions = vec![
            standard(true, &BasicConstraints { ca: true, path_len_constraint: Some(depth) }),
            standard(true, &KeyUsage(KeyUsages::KeyCertSign | KeyUsages::CRLSign)),
            standard(false, &SubjectKeyIdentifier(self.key_id())),
        ];
        draft
    }

    pub fn root_certificate(&self) -> Vec<u8> {
        self.authority(1).self_signed(&self.key())
    }
}

/// A certificate before it is signed.
pub(crate) struct Draft {
    pub version: Version,
    /// By default it is a hash of the rest, since one issuer's must all differ.
    pub serial: Option<Vec<u8>>,
    pub validity: Validity,
    pub subject: RdnSequence,
    key: Any,
    pub extensions: Vec<Extension>,
}

impl Draft {
    /// For a key that is no authority, from 2020 on.
    pub fn new(subject: RdnSequence, key: &PrivateKey) -> Self {
        let key = key.to_der(&key.public_key_bytes()).expect(VALID);
        Self {
            version: Version::V3,
            serial: None,
            validity: Validity::new(new_year(2020), Time::INFINITY),
            subject,
            key: Any::from_der(&key).expect(VALID),
            extensions: vec![constraints(false)],
        }
    }

    /// Nobody has its private key (RFC 8410, section 4).
    #[cfg(feature = "every-algorithm")]
    pub fn set_ed448_key(&mut self) {
        const ED448: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.113");
        let key = spki::SubjectPublicKeyInfoOwned {
            algorithm: spki::AlgorithmIdentifier { oid: ED448, parameters: None },
            subject_public_key: BitString::from_bytes(&[0x5A; 57]).expect(VALID),
        };
        self.key = Any::from_der(&encode(&key)).expect(VALID);
    }

    pub fn issued_by(mut self, issuer: &Party) -> Vec<u8> {
        self.extensions.push(issuer.authority_key_id());
        self.sign(issuer.name(), &issuer.key())
    }

    /// `key` must be the subject's, and on P-256.
    pub fn self_signed(self, key: &PrivateKey) -> Vec<u8> {
        let issuer = self.subject.clone();
        self.sign(issuer, key)
    }

    fn sign(self, issuer: RdnSequence, key: &PrivateKey) -> Vec<u8> {
        let mut tbs = TbsCertificate {
            version: self.version,
            serial: SerialNumber::from(1u8),
            algorithm: ES256,
            issuer,
            validity: self.validity,
            subject: self.subject,
            key: self.key,
            extensions: self.extensions,
        };
        let serial = self.serial.unwrap_or_else(|| Sha256::digest(encode(&tbs))[..16].to_vec());
        tbs.serial = SerialNumber::new(&serial).expect(VALID);
        signed(&encode(&tbs), key)
    }
}

/// RFC 5280, section 4.1.
#[derive(Sequence)]
struct TbsCertificate {
    #[asn1(context_specific = "0", default = "Default::default")]
    version: Version,
    serial: SerialNumber,
    algorithm: AlgorithmIdentifierOwned,
    issuer: RdnSequence,
    validity: Validity,
    subject: RdnSequence,
    key: Any,
    #[asn1(context_specific = "3")]
    extensions: Vec<Extension>,
}

/// A certificate or a CRL.
#[derive(Sequence)]
struct Signed {
    content: Any,
    algorithm: AlgorithmIdentifierOwned,
    signature: BitString,
}

/// Wraps `content`, which is DER, with its signature by `key`.
pub(crate) fn signed(content: &[u8], key: &PrivateKey) -> Vec<u8> {
    encode(&Signed {
        content: Any::from_der(content).expect(VALID),
        algorithm: ES256,
        signature: BitString::from_bytes(&key.sign_certificate(content)).expect(VALID),
    })
}

/// Parsing a name from text would link a table of every known OID into the provider.
pub(crate) fn name(fields: &[(ObjectIdentifier, &str)]) -> RdnSequence {
    let mut name = RdnSequence::default();
    for &(oid, text) in fields {
        let tag = if oid == rfc4519::C { Tag::PrintableString } else { Tag::Utf8String };
        let value = Any::new(tag, text.as_bytes()).expect(VALID);
        name.push(vec![AttributeTypeAndValue { oid, value }].try_into().expect(VALID));
    }
    name
}

/// The start of a year before 2050.
pub(crate) fn new_year(year: u16) -> Time {
    DateTime::new(year, 1, 1, 0, 0, 0).and_then(UtcTime::from_date_time).expect(VALID).into()
}

pub(crate) fn constraints(ca: bool) -> Extension {
    standard(true, &BasicConstraints { ca, path_len_constraint: None })
}

pub(crate) fn standard<T: Encode + AssociatedOid>(critical: bool, value: &T) -> Extension {
    Extension { critical, ..extension(T::OID, value) }
}

/// One that is not critical.
pub(crate) fn extension(oid: ObjectIdentifier, value: &impl Encode) -> Extension {
    Extension { extn_id: oid, critical: false, extn_value: octets(&encode(value)) }
}

pub(crate) fn octets(bytes: &[u8]) -> OctetString {
    OctetString::new(bytes).expect(VALID)
}

pub(crate) fn encode(value: &impl Encode) -> Vec<u8> {
    value.to_der().expect(VALID)
}
