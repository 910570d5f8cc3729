//! The ways in which a statement can be wrong. Each fails one check of its format's procedure.

use super::Attestation;

macro_rules! flaws {
    ($($(#[$doc:meta])* $flaw:ident = $name:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Flaw { $($(#[$doc])* $flaw),* }

        impl Flaw {
            pub const ALL: &[Self] = &[$(Self::$flaw),*];
            /// Completes "with ...", in the message for a bad value.
            pub const NAMES: &str = concat!("one of", $(" ", $name),*);

            pub const fn name(self) -> &'static str {
                match self { $(Self::$flaw => $name),* }
            }
        }
    };
}

flaws! {
    /// In `apple`, which has no other, it is the leaf's.
    Signature = "signature",
    OtherSigner = "other-signer",
    CredentialSigner = "credential-signer",
    Algorithm = "alg",
    /// The credential signs by another algorithm than its own, which the statement names.
    OtherAlgorithm = "other-alg",
    /// The statement is bound to other client data.
    Nonce = "nonce",
    /// The statement vouches for another key than the credential's.
    Key = "key",
    Aaguid = "aaguid",
    Version = "ver",

    CertificateVersion = "x509-v1",
    Ca = "ca",
    NoConstraints = "no-constraints",
    CriticalAaguid = "critical-aaguid",
    Unit = "unit",
    NoCountry = "no-country",
    NoOrganization = "no-organization",
    NoCommonName = "no-common-name",
    Curve = "curve",
    /// The leaf has a key that no verifier knows, and another signs.
    UnknownKey = "unknown-key",
    NoExtension = "no-extension",

    Expired = "expired",
    NotYetValid = "not-yet-valid",
    Untrusted = "untrusted",
    RootKey = "root-key",
    WithRoot = "with-root",
    IntermediateKey = "intermediate-key",
    IntermediateExpired = "intermediate-expired",
    IntermediateNotCa = "intermediate-not-ca",
    NoIntermediate = "no-intermediate",
    Order = "order",
    Revoked = "revoked",
    /// The leaf's CRL is signed in the root's name, with another key.
    CrlKey = "crl-key",
    /// The root has signed it, and it has another key's identifier.
    CrlKeyId = "crl-key-id",

    Magic = "magic",
    Type = "type",
    Name = "name",
    NameAlgorithm = "name-alg",
    KeyType = "key-type",
    /// The curve, or RSA's exponent.
    KeyParameters = "key-parameters",
    /// `Key`, `KeyType` and `KeyParameters` for an RSA key, which verifiers have other code for.
    RsaKey = "rsa-key",
    RsaKeyType = "rsa-key-type",
    RsaExponent = "rsa-exponent",
    Subject = "subject",
    NoAltName = "no-alt-name",
    NoModel = "no-model",
    Manufacturer = "manufacturer",
    NoUsage = "no-usage",
    Usage = "usage",

    AllApplications = "all-applications",
    SoftwareAllApplications = "software-all-applications",
    Origin = "origin",
    Purpose = "purpose",
    LongExtension = "long-extension",

    Host = "host",
    Integrity = "integrity",
    CtsProfile = "cts-profile",
    Stale = "stale",
    Future = "future",
}

impl Flaw {
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|flaw| flaw.name() == name)
    }

    /// Whether it makes the credential's key an RSA one.
    pub fn needs_rsa(self) -> bool {
        matches!(self, Self::OtherAlgorithm | Self::RsaKey | Self::RsaKeyType | Self::RsaExponent)
    }

    /// Whether it makes the leaf name a CRL.
    pub fn needs_crl(self) -> bool {
        matches!(self, Self::Revoked | Self::CrlKey | Self::CrlKeyId)
    }

    /// Whether a statement of this kind can have it.
    pub fn fits(self, kind: Attestation) -> bool {
        use Attestation::{AndroidKey, AndroidSafetynet, Apple, SelfSigned};
        use Flaw::*;
        let is_statement = kind != Attestation::None;
        let has_certificate = is_statement && kind != SelfSigned;
        let is_packed = has_certificate && kind.format() == "packed";
        let is_u2f = kind.format() == "fido-u2f";
        let is_tpm = kind.format() == "tpm";
        match self {
            Signature | Nonce => is_statement,
            OtherSigner => is_statement && kind != Apple,
            CredentialSigner => is_packed || is_u2f,
            Algorithm => is_statement && kind != Apple && !is_u2f,
            OtherAlgorithm => kind == SelfSigned,
            Key => is_tpm || kind == AndroidKey || kind == Apple,
            Aaguid => is_packed || is_u2f || is_tpm,
            Version => is_tpm || kind == AndroidSafetynet,
            CertificateVersion | Ca | NoConstraints => is_packed || is_tpm,
            CriticalAaguid | Unit | NoCountry | NoOrganization | NoCommonName => is_packed,
            UnknownKey => is_packed && kind.is_under_root(),
            Revoked | CrlKey | CrlKeyId => kind == Attestation::Chain,
            Curve => kind == Attestation::U2fChain,
            NoExtension => kind == AndroidKey || kind == Apple,
            Expired | NotYetValid => has_certificate,
            Untrusted | RootKey => kind.is_under_root(),
            WithRoot => kind.is_under_root() && kind != AndroidKey,
            IntermediateKey | IntermediateExpired | IntermediateNotCa | NoIntermediate | Order => {
                kind.has_intermediate()
            }
            Magic | Type | Name | NameAlgorithm | KeyType | KeyParameters | RsaKey | RsaKeyType
            | RsaExponent => is_tpm,
            Subject | NoAltName | NoModel | Manufacturer | NoUsage | Usage => is_tpm,
            AllApplications | SoftwareAllApplications | Origin | Purpose | LongExtension => {
                kind == AndroidKey
            }
            Host | Integrity | CtsProfile | Stale | Future => kind == AndroidSafetynet,
        }
    }
}
