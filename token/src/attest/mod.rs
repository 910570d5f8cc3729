//! Attestation statements (WebAuthn Level 3, section 8), a file for each format.
//!
//! `packed` and `fido-u2f` are always at hand. The others are reached only through [`Formats`], so the
//! linker leaves them out of the provider.

#[cfg(feature = "every-algorithm")]
mod android_key;
#[cfg(feature = "every-algorithm")]
mod android_safetynet;
#[cfg(feature = "every-algorithm")]
mod apple;
pub mod attestation;
pub(crate) mod certificate;
mod chain;
#[cfg(feature = "every-algorithm")]
pub(crate) mod crl;
mod fido_u2f;
mod flaw;
#[cfg(feature = "every-algorithm")]
pub(crate) mod jws;
mod kind;
mod packed;
#[cfg(feature = "every-algorithm")]
mod tpm;

pub(crate) use flaw::Flaw;
use kind::Attestation;

use crate::crypto::Shape;
use crate::{CoseAlgorithm, PrivateKey};

/// What a statement is about, and how it is to be made.
pub(crate) struct Subject<'a> {
    pub kind: Attestation,
    /// One that [fits](Flaw::fits) the kind.
    pub flaw: Option<Flaw>,
    pub auth_data: &'a [u8],
    pub rp_hash: [u8; 32],
    pub client_hash: [u8; 32],
    /// The model's, also where `auth_data` has zeros.
    pub aaguid: [u8; 16],
    pub id: &'a [u8],
    pub key: &'a PrivateKey,
}

/// The members of a statement.
#[derive(Default)]
pub(crate) struct Statement {
    pub algorithm: Option<CoseAlgorithm>,
    pub signature: Option<Vec<u8>>,
    pub version: Option<&'static str>,
    /// `x5c`, the leaf first.
    pub chain: Vec<Vec<u8>>,
    /// Byte strings, in the order of CTAP's canonical CBOR.
    pub others: Vec<(&'static str, Vec<u8>)>,
}

/// The formats at hand.
#[derive(Clone, Copy, Default)]
pub(crate) struct Formats(Option<fn(&Subject<'_>) -> Statement>);

#[cfg(feature = "every-algorithm")]
pub(crate) const EVERY_FORMAT: Formats = Formats(Some(|subject| match subject.kind {
    Attestation::Tpm => tpm::statement(subject, CoseAlgorithm::Rs256),
    Attestation::TpmSha1 => tpm::statement(subject, CoseAlgorithm::Rs1),
    Attestation::AndroidKey => android_key::statement(subject),
    Attestation::AndroidSafetynet => android_safetynet::statement(subject),
    Attestation::Apple => apple::statement(subject),
    _ if subject.has(Flaw::Curve) => fido_u2f::statement(subject, &crate::crypto::p384_with_sha256()),
    _ if subject.has(Flaw::OtherAlgorithm) => {
        packed::signed_by(subject, &crate::crypto::with_other_hash(subject.key))
    }
    _ if subject.has(Flaw::UnknownKey) => packed::with_unknown_key(subject),
    _ if subject.flaw.is_some_and(Flaw::needs_crl) => packed::with_crl(subject),
    _ => basic_statement(subject),
}));

impl Formats {
    /// Whether [`statement`](Self::statement) can make this one.
    pub fn has(self, kind: Attestation, flaw: Option<Flaw>) -> bool {
        let is_basic = matches!(kind.format(), "none" | "packed" | "fido-u2f")
            && !matches!(flaw, Some(Flaw::Curve | Flaw::OtherAlgorithm | Flaw::UnknownKey))
            && !flaw.is_some_and(Flaw::needs_crl);
        is_basic || self.0.is_some()
    }

    pub fn statement(self, subject: &Subject<'_>) -> Statement {
        self.0.unwrap_or(basic_statement)(subject)
    }
}

fn basic_statement(subject: &Subject<'_>) -> Statement {
    match subject.kind {
        Attestation::None => Statement::default(),
        Attestation::SelfSigned => packed::self_statement(subject),
        Attestation::Packed | Attestation::Chain | Attestation::Intermediate => packed::statement(subject),
        Attestation::FidoU2f | Attestation::U2fChain => fido_u2f::statement(subject, &certificate::KEY.key()),
        kind => unreachable!("`Formats::has` refuses {kind:?}"),
    }
}

/// Flips the lowest bit of the last number, which keeps the encoding.
pub(crate) fn spoil(bytes: &mut [u8]) {
    if let Some(last) = bytes.last_mut() {
        *last ^= 1;
    }
}

impl Subject<'_> {
    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    /// The hash of the client data, as the statement is bound to it.
    fn bound_hash(&self) -> [u8; 32] {
        let mut hash = self.client_hash;
        if self.has(Flaw::Nonce) {
            hash[0] ^= 1;
        }
        hash
    }

    /// The specification's attToBeSigned.
    fn bound_data(&self) -> Vec<u8> {
        [self.auth_data, &self.bound_hash()].concat()
    }

    /// The key that the statement vouches for.
    #[cfg(feature = "every-algorithm")]
    fn attested_key(&self) -> PrivateKey {
        if self.has(Flaw::Key) || self.has(Flaw::RsaKey) { self.key.stranger() } else { self.key.clone() }
    }

    /// Signs for the statement, which says that `key` did, and returns the algorithm for it to name.
    fn sign(&self, key: &PrivateKey, message: &[u8]) -> (CoseAlgorithm, Vec<u8>) {
        let signer = match self.flaw {
            Some(Flaw::OtherSigner) => key.stranger(),
            Some(Flaw::CredentialSigner) => self.key.clone(),
            _ => key.clone(),
        };
        let mut signature = signer.sign(message, Shape::default()).to_vec();
        if self.has(Flaw::Signature) {
            spoil(&mut signature);
        }
        (self.named_algorithm(&signer), signature)
    }

    fn named_algorithm(&self, signer: &PrivateKey) -> CoseAlgorithm {
        match signer.cose_algorithm() {
            algorithm if !self.has(Flaw::Algorithm) => algorithm,
            CoseAlgorithm::Es256 => CoseAlgorithm::Rs256,
            _ => CoseAlgorithm::Es256,
        }
    }
}
