//! `android-key` (WebAuthn Level 3, section 8.4). The leaf certifies the credential's key, which signs.

use der::asn1::{Null, ObjectIdentifier, OctetString, SetOfVec};
use der::{Enumerated, Sequence};

use super::certificate::{self, Draft, KEY, VALID};
use super::chain::chain;
use super::{Flaw, Statement, Subject};

const KEY_DESCRIPTION: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.11129.2.1.17");
const PURPOSE_DECRYPT: u8 = 1;
const PURPOSE_SIGN: u8 = 2;
const ORIGIN_GENERATED: u8 = 0;
const ORIGIN_IMPORTED: u8 = 2;

/// Version 3 of Android's schema for key attestation.
#[derive(Sequence)]
struct KeyDescription {
    version: u8,
    security_level: SecurityLevel,
    keymaster_version: u8,
    keymaster_security_level: SecurityLevel,
    challenge: OctetString,
    unique_id: OctetString,
    software_enforced: AuthorizationList,
    tee_enforced: AuthorizationList,
}

#[derive(Clone, Copy, Enumerated)]
#[repr(u8)]
enum SecurityLevel {
    TrustedEnvironment = 1,
}

#[derive(Sequence)]
struct AuthorizationList {
    #[asn1(context_specific = "1", optional = "true")]
    purpose: Option<SetOfVec<u8>>,
    #[asn1(context_specific = "600", optional = "true")]
    all_applications: Option<Null>,
    #[asn1(context_specific = "702", optional = "true")]
    origin: Option<u8>,
}

pub(super) fn statement(subject: &Subject<'_>) -> Statement {
    let key = subject.attested_key();
    let mut leaf = Draft::new(KEY.name(), &key);
    if !subject.has(Flaw::NoExtension) {
        let mut extension = certificate::extension(KEY_DESCRIPTION, &description(subject));
        if subject.has(Flaw::LongExtension) {
            extension.extn_value =
                certificate::octets(&[extension.extn_value.as_bytes(), &certificate::encode(&Null)].concat());
        }
        leaf.extensions.push(extension);
    }
    // The description is what is bound to the client data, so the signature is right whatever that holds.
    let (algorithm, signature) = subject.sign(&key, &[subject.auth_data, &subject.client_hash].concat());
    Statement {
        algorithm: Some(algorithm),
        signature: Some(signature),
        chain: chain(subject, leaf),
        ..Statement::default()
    }
}

fn description(subject: &Subject<'_>) -> KeyDescription {
    let purpose = if subject.has(Flaw::Purpose) { PURPOSE_DECRYPT } else { PURPOSE_SIGN };
    KeyDescription {
        version: 3,
        security_level: SecurityLevel::TrustedEnvironment,
        keymaster_version: 4,
        keymaster_security_level: SecurityLevel::TrustedEnvironment,
        challenge: certificate::octets(&subject.bound_hash()),
        unique_id: certificate::octets(&[]),
        software_enforced: AuthorizationList {
            purpose: None,
            all_applications: subject.has(Flaw::SoftwareAllApplications).then_some(Null),
            origin: None,
        },
        tee_enforced: AuthorizationList {
            purpose: Some(vec![purpose].try_into().expect(VALID)),
            all_applications: subject.has(Flaw::AllApplications).then_some(Null),
            origin: Some(if subject.has(Flaw::Origin) { ORIGIN_IMPORTED } else { ORIGIN_GENERATED }),
        },
    }
}
