//! `packed` (WebAuthn Level 3, section 8.2).

use der::asn1::ObjectIdentifier;
use der::oid::db::rfc4519;
use x509_cert::ext::Extension;

use super::certificate::{self, Draft, KEY};
use super::chain::chain;
use super::{Flaw, Statement, Subject};
use crate::PrivateKey;

const FIDO_AAGUID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.45724.1.1.4");

pub(super) fn statement(subject: &Subject<'_>) -> Statement {
    let key = KEY.key();
    Statement { chain: chain(subject, leaf(&key, subject.aaguid, subject.flaw)), ..signed_by(subject, &key) }
}

/// A verifier that picks its code by the type of the key may have none for this one, and verify nothing.
#[cfg(feature = "every-algorithm")]
pub(super) fn with_unknown_key(subject: &Subject<'_>) -> Statement {
    let mut leaf = leaf(&KEY.key(), subject.aaguid, subject.flaw);
    leaf.set_ed448_key();
    Statement { chain: chain(subject, leaf), ..signed_by(subject, &KEY.key()) }
}

#[cfg(feature = "every-algorithm")]
pub(super) fn with_crl(subject: &Subject<'_>) -> Statement {
    let mut leaf = leaf(&KEY.key(), subject.aaguid, subject.flaw);
    super::crl::attach(&mut leaf, subject);
    Statement { chain: chain(subject, leaf), ..signed_by(subject, &KEY.key()) }
}

pub(super) fn self_statement(subject: &Subject<'_>) -> Statement {
    signed_by(subject, subject.key)
}

pub(super) fn signed_by(subject: &Subject<'_>, key: &PrivateKey) -> Statement {
    let (algorithm, signature) = subject.sign(key, &subject.bound_data());
    Statement { algorithm: Some(algorithm), signature: Some(signature), ..Statement::default() }
}

/// Section 8.2.1.
pub(super) fn leaf(key: &PrivateKey, aaguid: [u8; 16], flaw: Option<Flaw>) -> Draft {
    let mut party = KEY;
    if flaw == Some(Flaw::Unit) {
        party.unit = "Another Unit";
    }
    let missing = match flaw {
        Some(Flaw::NoCountry) => Some(rfc4519::C),
        Some(Flaw::NoOrganization) => Some(rfc4519::O),
        Some(Flaw::NoCommonName) => Some(rfc4519::CN),
        _ => None,
    };
    let mut fields = party.fields();
    fields.retain(|&(oid, _)| Some(oid) != missing);
    let mut leaf = Draft::new(certificate::name(&fields), key);
    leaf.extensions.push(aaguid_extension(aaguid, flaw));
    // Users may have stored these certificates, so their bytes stay.
    leaf.serial = match flaw {
        None | Some(Flaw::Signature) => Some([&[1][..], &aaguid].concat()),
        Some(Flaw::Expired) => Some([&[3][..], &aaguid].concat()),
        _ => None,
    };
    leaf
}

pub(super) fn aaguid_extension(mut aaguid: [u8; 16], flaw: Option<Flaw>) -> Extension {
    if flaw == Some(Flaw::Aaguid) {
        aaguid[0] ^= 1;
    }
    let extension = certificate::extension(FIDO_AAGUID, &certificate::octets(&aaguid));
    Extension { critical: flaw == Some(Flaw::CriticalAaguid), ..extension }
}
