//! A client certificate whose parts are what a lie says, whether or not OpenSSL would make them.

use std::io;

use der::asn1::{Any, BitString, ObjectIdentifier, OctetString};
use der::{Decode, Encode, Sequence, Tag, TagNumber};
use openssl::hash::MessageDigest;
use openssl::sign::Signer;
use openssl::x509::X509;

use super::{Identity, extension_value};
use crate::extension;

/// The length of a GeneralizedTime, `YYYYMMDDHHMMSSZ`. Anything shorter goes as a UTCTime.
const GENERALIZED_TIME: usize = 15;
const OID: ObjectIdentifier = ObjectIdentifier::new_unwrap(extension::OID);

/// The parts of a fido2tls certificate that a lie can change.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CertificateDraft {
    /// notBefore and notAfter, in the characters of RFC 5280, section 4.1.2.5.
    pub validity: [Vec<u8>; 2],
    /// The value of each fido2tls extension.
    pub extensions: Vec<Vec<u8>>,
    /// If this is left as it is, the certificate is signed anew.
    pub signature: Vec<u8>,
}

/// RFC 5280, section 4.1.
#[derive(Sequence)]
struct Certificate {
    signed: TbsCertificate,
    algorithm: Any,
    signature: BitString,
}

#[derive(Sequence)]
struct TbsCertificate {
    version: Any,
    serial_number: Any,
    algorithm: Any,
    issuer: Any,
    validity: Validity,
    subject: Any,
    public_key: Any,
    extensions: Option<Any>,
}

#[derive(Sequence)]
struct Validity {
    not_before: Any,
    not_after: Any,
}

#[derive(Sequence)]
struct Extension {
    id: ObjectIdentifier,
    value: OctetString,
}

impl Identity {
    pub(crate) fn draft(&self) -> io::Result<CertificateDraft> {
        let Certificate { signed, signature, .. } = self.parts()?;
        let Validity { not_before, not_after } = signed.validity;
        Ok(CertificateDraft {
            validity: [not_before.value().to_vec(), not_after.value().to_vec()],
            extensions: Vec::from_iter(extension_value(&self.certificate)),
            signature: signature.raw_bytes().to_vec(),
        })
    }

    /// The same key, with the certificate that `draft` describes.
    pub(crate) fn redrafted(self, draft: CertificateDraft) -> io::Result<Self> {
        let mut parts = self.parts()?;
        let signed = parts.signed.change(&draft).map_err(io::Error::other)?;
        let mut signature = draft.signature;
        if signature == parts.signature.raw_bytes() {
            signature = Signer::new(MessageDigest::sha256(), &self.key)?.sign_oneshot_to_vec(&signed)?;
        }
        parts.signature = BitString::from_bytes(&signature).map_err(io::Error::other)?;
        Ok(Self { certificate: X509::from_der(&parts.to_der().map_err(io::Error::other)?)?, ..self })
    }

    fn parts(&self) -> io::Result<Certificate> {
        Certificate::from_der(&self.certificate.to_der()?).map_err(io::Error::other)
    }
}

impl TbsCertificate {
    /// Gives the new bytes to sign.
    fn change(&mut self, draft: &CertificateDraft) -> der::Result<Vec<u8>> {
        let [not_before, not_after] = &draft.validity;
        self.validity = Validity { not_before: time(not_before)?, not_after: time(not_after)? };
        let mut extensions = Vec::new();
        for value in &draft.extensions {
            extensions.push(Extension { id: OID, value: OctetString::new(&value[..])? });
        }
        let tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
        self.extensions =
            if extensions.is_empty() { None } else { Some(Any::new(tag, extensions.to_der()?)?) };
        self.to_der()
    }
}

fn time(text: &[u8]) -> der::Result<Any> {
    Any::new(if text.len() < GENERALIZED_TIME { Tag::UtcTime } else { Tag::GeneralizedTime }, text)
}
