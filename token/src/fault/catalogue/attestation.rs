//! How a registration is attested, and the lies of its statement (WebAuthn Level 3, section 8).

use super::Value;
use crate::attest::Flaw::{self, *};
use crate::attestation::Attestation::{
    self, AndroidKey, AndroidSafetynet, Apple, Chain, Intermediate, SelfSigned, Tpm, TpmSha1, U2fChain,
};
use crate::fault::When::Registration;
use crate::fault::{AttestationLie, Effect, FaultKind, Step, Trial};

const KIND: Value = Value {
    placeholder: "KIND",
    range: "none, self, untrusted, expired, or another kind that `--attestation` takes",
};
const FLAW: Value = Value { placeholder: "FLAW", range: Flaw::NAMES };

const ANY_MODEL: &str = "Any key can claim to be any model.";

const fn refuse(harm: &'static str) -> Trial {
    Trial::refuse(Step::Attestation, harm).for_passkeys(Registration)
}

/// The specification is silent, or py_webauthn, SimpleWebAuthn and python-fido2 do not all refuse it.
const fn policy(note: &'static str) -> Trial {
    Trial::policy(Step::Attestation, note).for_passkeys(Registration)
}

/// A site need not check chains (section 7.1, step 24), but one that does must refuse this.
const fn of_chain(harm: &'static str) -> Trial {
    policy(harm).required_if_refused("create:attestation-flaw=untrusted")
}

const fn attested_by(kind: &'static str) -> Trial {
    policy("Which attestations to trust is the site's choice.").with(kind)
}

const fn in_format(kind: Attestation) -> Trial {
    attested_by(kind.name()).rare()
}

const fn lie(name: &'static str, description: &'static str, lie: AttestationLie) -> FaultKind {
    FaultKind::bare(name, description, Effect::Attestation(lie)).at(Registration)
}

const fn forged(kind: Attestation) -> Trial {
    refuse(ANY_MODEL).in_format(kind.name())
}

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::valued("attestation", "this kind of attestation, asked for or not", KIND, None, |text| {
        Some(Effect::Attestation(match text {
            "untrusted" => AttestationLie::Untrusted,
            "expired" => AttestationLie::Expired,
            kind => AttestationLie::Kind(Attestation::from_name(kind)?),
        }))
    })
    .at(Registration)
    .testing(&[
        attested_by("none"),
        attested_by("self"),
        attested_by("untrusted"),
        attested_by("expired"),
        in_format(Chain),
        in_format(Intermediate),
        in_format(U2fChain),
        in_format(Tpm),
        in_format(TpmSha1),
        in_format(AndroidKey),
        in_format(AndroidSafetynet),
        in_format(Apple),
    ]),
    lie("bad-attestation", "an attestation signature that does not verify", AttestationLie::Forged).testing(
        &[
            refuse(ANY_MODEL),
            forged(SelfSigned),
            forged(Chain),
            forged(U2fChain),
            forged(Tpm),
            forged(AndroidKey),
            forged(AndroidSafetynet),
            of_chain(ANY_MODEL).in_format(Apple.name()),
        ],
    ),
    FaultKind::valued(
        "attestation-flaw",
        "a statement that fails one check of its format",
        FLAW,
        None,
        |text| Some(Effect::Attestation(AttestationLie::Flaw(Flaw::from_name(text)?))),
    )
    .at(Registration)
    .testing(&FLAW_TRIALS),
    lie("unknown-format", "an attestation format that does not exist", AttestationLie::UnknownFormat)
        .testing(&[refuse("A made-up format skips the attestation's check.")]),
    lie("none-with-statement", "the format none, with a statement", AttestationLie::NoneWithStatement)
        .testing(&[refuse("A statement that nothing has checked is let in.")]),
];

const UNDER_ROOT: &[Attestation] = &[Chain, U2fChain, Tpm, AndroidKey, AndroidSafetynet, Apple];
const WITH_INTERMEDIATE: &[Attestation] = &[Intermediate, Tpm, AndroidKey, AndroidSafetynet, Apple];

const REUSED: &str = "A statement is not tied to its registration, so a real device's can be used again.";
const OTHER_KEY: &str = "A real device's statement vouches for a key that the device does not hold.";
const OWN_CHAIN: &str = "Anyone can make a chain that passes for a trusted one.";
const PACKED_LEAF: Trial =
    policy("The certificate breaks a rule of WebAuthn 8.2.1, which not all libraries check.");
const TPM_LEAF: &str = "A certificate that is not a TPM's attestation key's passes for one (WebAuthn 8.3.1).";
const DATES: Trial = policy("A certificate is not valid outside its dates, which not all libraries check.");
const BAD_CRL: Trial =
    policy("Whether a certificate needs a sound CRL (RFC 5280, 6.3.3) is the site's choice.");
const NOT_CERTIFIED: Trial = refuse("Something else that a TPM has signed passes for its word on this key.");
const SHARED_KEY: Trial = refuse("A key that any app on the phone may use passes for one bound to the site.");
const AGE: Trial = policy("How old a SafetyNet response may be is the site's choice.");

/// A flaw, the kinds that it is tried in, and what their answer means.
const FLAWS: &[(Flaw, &[Attestation], Trial)] = &[
    (OtherSigner, &[SelfSigned, Chain, U2fChain, Tpm, AndroidKey, AndroidSafetynet], refuse(ANY_MODEL)),
    (CredentialSigner, &[Chain, U2fChain], refuse(ANY_MODEL)),
    (
        Algorithm,
        &[SelfSigned, Chain, Tpm, AndroidKey, AndroidSafetynet],
        policy("The statement names another algorithm than its key's, which not all libraries check."),
    ),
    (
        OtherAlgorithm,
        &[SelfSigned],
        policy(
            "The statement is signed by another algorithm than the key's own, which not all libraries check.",
        ),
    ),
    (Nonce, &[SelfSigned], refuse(REUSED)),
    (Nonce, UNDER_ROOT, refuse(REUSED)),
    (Key, &[Tpm, AndroidKey], refuse(OTHER_KEY)),
    (Key, &[Apple], policy(OTHER_KEY)),
    (Aaguid, &[Chain, Tpm], policy("One model's certificate vouches for another model.")),
    (Aaguid, &[U2fChain], policy("A U2F key has no AAGUID, but no step says to check that.")),
    (Version, &[Tpm, AndroidSafetynet], policy("Not all libraries read the statement's version.")),
    (CertificateVersion, &[Chain], PACKED_LEAF),
    (Ca, &[Chain], PACKED_LEAF),
    (NoConstraints, &[Chain], PACKED_LEAF),
    (CriticalAaguid, &[Chain], PACKED_LEAF),
    (Unit, &[Chain], PACKED_LEAF),
    (NoCountry, &[Chain], PACKED_LEAF),
    (NoOrganization, &[Chain], PACKED_LEAF),
    (NoCommonName, &[Chain], PACKED_LEAF),
    (Curve, &[U2fChain], policy("U2F's attestation key is on P-256, which not all libraries check.")),
    (
        UnknownKey,
        &[Chain],
        refuse("A statement is not verified if its certificate has an unknown type of key."),
    ),
    (NoExtension, &[AndroidKey, Apple], refuse(REUSED)),
    (Expired, UNDER_ROOT, DATES),
    (NotYetValid, UNDER_ROOT, DATES),
    (Untrusted, UNDER_ROOT, policy("Whether a chain must lead to a trusted root is the site's choice.")),
    (RootKey, UNDER_ROOT, of_chain(OWN_CHAIN)),
    (WithRoot, &[Chain], policy("No step forbids a root in the chain, but FIDO's tests do.")),
    (WithRoot, &[U2fChain], policy("U2F has one certificate, which not all libraries check.")),
    (IntermediateKey, WITH_INTERMEDIATE, of_chain(OWN_CHAIN)),
    (IntermediateExpired, WITH_INTERMEDIATE, DATES),
    (
        IntermediateNotCa,
        WITH_INTERMEDIATE,
        policy("Only an authority may issue certificates (RFC 5280, 6.1.4)."),
    ),
    (NoIntermediate, WITH_INTERMEDIATE, policy("The site may know the intermediate, or check no chains.")),
    (
        Order,
        WITH_INTERMEDIATE,
        refuse("The first certificate is not the one that the statement is checked with."),
    ),
    (Revoked, &[Chain], policy("The root has revoked the certificate, and not all libraries read CRLs.")),
    (CrlKey, &[Chain], BAD_CRL),
    (CrlKeyId, &[Chain], BAD_CRL),
    (Magic, &[Tpm], NOT_CERTIFIED),
    (Type, &[Tpm], NOT_CERTIFIED),
    (Name, &[Tpm], refuse(OTHER_KEY)),
    (
        NameAlgorithm,
        &[Tpm],
        policy("The name has the right hash under a wrong label, which not all libraries read."),
    ),
    (KeyType, &[Tpm], refuse(OTHER_KEY)),
    (KeyParameters, &[Tpm], refuse(OTHER_KEY)),
    (RsaKey, &[Tpm], refuse(OTHER_KEY)),
    (RsaKeyType, &[Tpm], refuse(OTHER_KEY)),
    (RsaExponent, &[Tpm], refuse(OTHER_KEY)),
    (CertificateVersion, &[Tpm], refuse(TPM_LEAF)),
    (Ca, &[Tpm], refuse(TPM_LEAF)),
    (NoConstraints, &[Tpm], policy(TPM_LEAF)),
    (Subject, &[Tpm], refuse(TPM_LEAF)),
    (NoAltName, &[Tpm], refuse(TPM_LEAF)),
    (NoModel, &[Tpm], policy(TPM_LEAF)),
    (Manufacturer, &[Tpm], policy("No step says to look the TPM's manufacturer up.")),
    (NoUsage, &[Tpm], refuse(TPM_LEAF)),
    (Usage, &[Tpm], refuse(TPM_LEAF)),
    (AllApplications, &[AndroidKey], SHARED_KEY),
    (SoftwareAllApplications, &[AndroidKey], SHARED_KEY),
    (Origin, &[AndroidKey], policy("An imported key may have copies outside the phone (WebAuthn 8.4).")),
    (Purpose, &[AndroidKey], policy("The key was not made for signing (WebAuthn 8.4).")),
    (
        LongExtension,
        &[AndroidKey],
        policy("All of the key's description is there, and no step asks what follows it."),
    ),
    (Host, &[AndroidSafetynet], refuse("Any site's certificate can sign for SafetyNet.")),
    (Integrity, &[AndroidSafetynet], refuse("A device that SafetyNet has found tampered with passes.")),
    (CtsProfile, &[AndroidSafetynet], policy("Whether a device must be certified is the site's choice.")),
    (Stale, &[AndroidSafetynet], AGE),
    (Future, &[AndroidSafetynet], AGE),
];

const FLAW_TRIAL_COUNT: usize = {
    let (mut count, mut row) = (0, 0);
    while row < FLAWS.len() {
        count += FLAWS[row].1.len();
        row += 1;
    }
    count
};

/// A trial for each flaw in each of its kinds.
static FLAW_TRIALS: [Trial; FLAW_TRIAL_COUNT] = {
    let mut trials = [FLAWS[0].2; _];
    let (mut row, mut filled) = (0, 0);
    while row < FLAWS.len() {
        let (flaw, mut kinds, trial) = FLAWS[row];
        while let [kind, rest @ ..] = kinds {
            trials[filled] = trial.with(flaw.name()).in_format(kind.name());
            filled += 1;
            kinds = rest;
        }
        row += 1;
    }
    trials
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flaw_is_tried_and_only_where_it_fits() {
        for (flaw, kinds, _) in FLAWS {
            assert!(kinds.iter().all(|&kind| flaw.fits(kind)), "{flaw:?}");
        }
        let untried = Flaw::ALL.iter().filter(|&flaw| FLAWS.iter().all(|row| row.0 != *flaw));
        // Its trials are those of `bad-attestation`.
        assert_eq!(Vec::from_iter(untried), [&Signature]);
    }

    /// The tests that put each flaw to real libraries read that table.
    #[test]
    fn the_manual_has_each_flaw_with_its_trials() {
        let manual = include_str!("../../../../docs/reference/attestation-flaws.md");
        for flaw in &Flaw::ALL[1..] {
            let kinds = |is_policy| {
                let trials = FLAW_TRIALS
                    .iter()
                    .filter(|it| it.value == Some(flaw.name()) && it.is_policy == is_policy);
                String::from_iter(trials.map(|trial| format!(" `{}`", trial.format.unwrap())))
            };
            let row = manual.lines().find(|line| line.starts_with(&format!("| `{}` |", flaw.name())));
            let end = format!("|{} |{} |", kinds(false), kinds(true));
            assert!(row.is_some_and(|row| row.ends_with(&end)), "{row:?} should end with {end}");
        }
    }
}
