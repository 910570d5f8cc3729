//! `tpm` (WebAuthn Level 3, section 8.3). The structures are those of the TPM 2.0 Library, part 2.

use der::Decode as _;
use der::asn1::ObjectIdentifier;
use sha1::Sha1;
use sha2::{Digest as _, Sha256};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectAltName};
use x509_cert::name::{Name, RdnSequence};

use super::certificate::{self, Draft, KEY, VALID};
use super::chain::chain;
use super::{Flaw, Statement, Subject, packed};
use crate::{CoseAlgorithm, PrivateKey, crypto};

const GENERATED_VALUE: u32 = 0xFF54_4347;
const ST_ATTEST_CERTIFY: u16 = 0x8017;
const ST_ATTEST_QUOTE: u16 = 0x8018;
const ALG_RSA: u16 = 0x0001;
const ALG_SHA1: u16 = 0x0004;
const ALG_SHA256: u16 = 0x000B;
const ALG_NULL: u16 = 0x0010;
const ALG_ECC: u16 = 0x0023;
const ECC_P256: u16 = 3;
const ECC_P384: u16 = 4;
const ECC_P521: u16 = 5;
/// fixedTPM, fixedParent, sensitiveDataOrigin, userWithAuth and sign.
const ATTRIBUTES: u32 = 0x0004_0072;

const MANUFACTURER: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.2.1");
const MODEL: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.2.2");
const VERSION: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.2.3");
const EK_CERTIFICATE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.8.1");
const AIK_CERTIFICATE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.8.3");

/// `algorithm` is the attestation key's: RS256 or RS1.
pub(super) fn statement(subject: &Subject<'_>, algorithm: CoseAlgorithm) -> Statement {
    let key = crypto::fixed_rsa_key(algorithm);
    let pub_area = pub_area(subject);
    let cert_info = cert_info(subject, subject.named_algorithm(&key), &pub_area);
    // The specification has a TPMT_SIGNATURE here, but Windows sends the bare signature, and verifiers want that.
    let (algorithm, signature) = subject.sign(&key, &cert_info);
    Statement {
        algorithm: Some(algorithm),
        signature: Some(signature),
        version: Some(if subject.has(Flaw::Version) { "1.2" } else { "2.0" }),
        chain: chain(subject, leaf(subject, &key)),
        others: vec![("pubArea", pub_area), ("certInfo", cert_info)],
    }
}

/// TPMT_PUBLIC (section 12.2.4).
fn pub_area(subject: &Subject<'_>) -> Vec<u8> {
    let key = match subject.flaw {
        Some(Flaw::KeyType | Flaw::RsaKeyType) if subject.key.cose_algorithm().is_rsa() => KEY.key(),
        Some(Flaw::KeyType) => crypto::fixed_rsa_key(CoseAlgorithm::Rs256),
        _ => subject.attested_key(),
    };
    let (algorithm, public_key) = (key.cose_algorithm(), key.public_key_bytes());
    let is_wrong = subject.has(Flaw::KeyParameters) || subject.has(Flaw::RsaExponent);
    let (key_type, parameters_and_key) = if algorithm.is_rsa() {
        // 0 stands for 65537.
        let exponent: u32 = if is_wrong { 3 } else { 0 };
        (ALG_RSA, [&2048u16.to_be_bytes()[..], &exponent.to_be_bytes(), &sized(&public_key)].concat())
    } else {
        let curve = match algorithm {
            CoseAlgorithm::Es256 if is_wrong => ECC_P384,
            CoseAlgorithm::Es384 if !is_wrong => ECC_P384,
            CoseAlgorithm::Es512 if !is_wrong => ECC_P521,
            _ => ECC_P256,
        };
        let (x, y) = public_key[1..].split_at(public_key.len() / 2);
        let kdf = ALG_NULL.to_be_bytes();
        (ALG_ECC, [&curve.to_be_bytes()[..], &kdf, &sized(x), &sized(y)].concat())
    };
    let (policy, symmetric, scheme) = (sized(&[]), ALG_NULL.to_be_bytes(), ALG_NULL.to_be_bytes());
    let head = [&key_type.to_be_bytes()[..], &ALG_SHA256.to_be_bytes(), &ATTRIBUTES.to_be_bytes()].concat();
    [&head[..], &policy, &symmetric, &scheme, &parameters_and_key].concat()
}

/// TPMS_ATTEST (section 10.12.8).
fn cert_info(subject: &Subject<'_>, algorithm: CoseAlgorithm, pub_area: &[u8]) -> Vec<u8> {
    let magic = if subject.has(Flaw::Magic) { GENERATED_VALUE ^ 1 } else { GENERATED_VALUE };
    let kind = if subject.has(Flaw::Type) { ST_ATTEST_QUOTE } else { ST_ATTEST_CERTIFY };
    let extra_data = match algorithm {
        CoseAlgorithm::Rs1 => Sha1::digest(subject.bound_data()).to_vec(),
        _ => Sha256::digest(subject.bound_data()).to_vec(),
    };
    let mut digest = Sha256::digest(pub_area);
    if subject.has(Flaw::Name) {
        digest[0] ^= 1;
    }
    let name_algorithm = if subject.has(Flaw::NameAlgorithm) { ALG_SHA1 } else { ALG_SHA256 };
    let name = [&name_algorithm.to_be_bytes()[..], &digest].concat();
    let (signer, qualified_name) = (sized(&[]), sized(&[]));
    // The clock, the resets and the restarts are 0, and the clock is safe.
    let clock_info = [&[0; 16][..], &[1]].concat();
    let firmware = 1u64.to_be_bytes();
    let head = [&magic.to_be_bytes()[..], &kind.to_be_bytes(), &signer].concat();
    [&head[..], &sized(&extra_data), &clock_info, &firmware, &sized(&name), &qualified_name].concat()
}

/// Section 8.3.1 of WebAuthn.
fn leaf(subject: &Subject<'_>, key: &PrivateKey) -> Draft {
    let name = if subject.has(Flaw::Subject) { KEY.name() } else { RdnSequence::default() };
    let mut leaf = Draft::new(name, key);
    leaf.extensions.push(packed::aaguid_extension(subject.aaguid, subject.flaw));
    if !subject.has(Flaw::NoAltName) {
        leaf.extensions.push(certificate::standard(true, &alt_name(subject)));
    }
    if !subject.has(Flaw::NoUsage) {
        let usage = if subject.has(Flaw::Usage) { EK_CERTIFICATE } else { AIK_CERTIFICATE };
        leaf.extensions.push(certificate::standard(false, &ExtendedKeyUsage(vec![usage])));
    }
    leaf
}

fn alt_name(subject: &Subject<'_>) -> SubjectAltName {
    // Verifiers look the manufacturer up in TCG's registry, which has no entry for tests. This is "MSFT".
    let manufacturer = if subject.has(Flaw::Manufacturer) { "id:00000000" } else { "id:4D534654" };
    let mut fields = vec![(MANUFACTURER, manufacturer), (VERSION, "id:00000001")];
    if !subject.has(Flaw::NoModel) {
        fields.insert(1, (MODEL, KEY.common_name));
    }
    let name = Name::from_der(&certificate::encode(&certificate::name(&fields))).expect(VALID);
    SubjectAltName(vec![GeneralName::DirectoryName(name)])
}

/// A TPM2B: the length in two bytes, and the bytes.
fn sized(bytes: &[u8]) -> Vec<u8> {
    let len = u16::try_from(bytes.len()).expect("the longest is a modulus");
    [&len.to_be_bytes(), bytes].concat()
}
