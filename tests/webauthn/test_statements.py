"""Every kind of attestation, algorithm and flaw, before three libraries that trust the test root."""

import re

import pytest
from cryptography import x509
from fido2.attestation import PackedAttestation, TpmAttestation
from judges import CHALLENGE, PythonFido2, PyWebauthn, options, simplewebauthn
from passkey_client import ED25519, ES256, ES384, RS256, request
from support import ROOT
from support.ctap import HASH, make
from support.pty_device import PtyDevice
from support.verify import sha256

ES512, PS256 = -36, -37
EXTRA = {
    "es512": ES512,
    "ps256": PS256,
    "ps384": -38,
    "ps512": -39,
    "rs384": -258,
    "rs512": -259,
    "rs1": -65535,
}
FORMATS = {
    "self": "packed",
    "chain": "packed",
    "intermediate": "packed",
    "u2f-chain": "fido-u2f",
    "tpm": "tpm",
    "tpm-sha1": "tpm",
    "android-key": "android-key",
    "android-safetynet": "android-safetynet",
    "apple": "apple",
}
SIGNATURE = "Could not verify attestation statement signature"
# What at least one library must say.
REASONS = {
    "other-signer": SIGNATURE,
    "credential-signer": SIGNATURE,
    "alg": "Wrong algorithm|Unrecognized .* signature alg|alg was not RS256",
    "other-alg": "did not equal attestation statement alg",
    "nonce": f"{SIGNATURE} .(Packed|FIDO)|extra data did not|attestationChallenge|nonce was not",
    "key": "unique is not same|did not match credential public key",
    "aaguid": "AAGUID .* was not expected|id-fido-gen-ce-aaguid",
    "ver": 'Unexpected ver "1.2"|No ver value',
    "x509-v1": "must use version 3",
    "ca": "must have CA=false",
    "no-constraints": "must have Basic Constraints",
    "critical-aaguid": "must not be marked as critical",
    "unit": "must have OU",
    "no-country": "must have C set",
    "no-organization": "must have O set",
    "no-common-name": "must have CN set",
    "curve": "did not use P-256",
    "unknown-key": "Unsupported public key for signature",
    "no-extension": "missing extension 1",
    "expired": "certificate has expired",
    "not-yet-valid": "not yet valid",
    "untrusted": "unable to get local issuer|not a known root",
    "root-key": "certificate signature failure|not a known root",
    "with-root": "duplicate certificates|too many certificates",
    "intermediate-key": "certificate signature failure",
    "intermediate-expired": "certificate has expired",
    "intermediate-not-ca": "invalid CA certificate",
    "no-intermediate": "unable to get local issuer",
    "order": "CA=false|does not equal leaf cert|common name was not|missing extension 1",
    "revoked": "Found revoked certificate",
    "crl-key": "CRL from data:.* failed signature verification",
    "crl-key-id": "CRL from data:.* AuthorityKeyIdentifier that did not match",
    "magic": "Unexpected magic",
    "type": "Unexpected type",
    "name": "attested name did not match",
    "name-alg": "Unexpected TPM attested name alg",
    "key-type": "as indicated in pubArea",
    "key-parameters": "PubArea (curve ID|exponent)",
    "rsa-key": "not same as public key modulus",
    "rsa-key-type": "not ECC key as indicated",
    "rsa-exponent": "PubArea exponent",
    "subject": "subject was not empty",
    "no-alt-name": "did not contain subjectAltName",
    "no-model": "incomplete subjectAltName",
    "manufacturer": "Unrecognized TPM Manufacturer",
    "no-usage": "did not contain ExtendedKeyUsage",
    "usage": "Unexpected extKeyUsage",
    "all-applications": "present in teeEnforced",
    "software-all-applications": "present in softwareEnforced",
    "origin": "teeEnforced.origin",
    "purpose": "teeEnforced.purpose",
    "long-extension": "trailing garbage",
    "host": 'not "attest.android.com"',
    "integrity": "verify device integrity",
    "cts-profile": "ctsProfileMatch must be true",
    "stale": "has expired",
    "future": "was later than",
}


@pytest.fixture
def refusals(sk):
    """Gives the answer of each library that knows a registration's format and algorithm."""
    root = sk("attestation-root").stdout
    with simplewebauthn(sk) as node:
        # py_webauthn goes first, as it gives a SafetyNet response only ten seconds.
        judges = [PyWebauthn(root), node, PythonFido2(root)]
        yield lambda made, login=None: [judge.refusal(made, login) for judge in judges if judge.knows(made)]


def trials():
    """Each flaw, kind and whether it must be refused. A test in Rust holds this table to the catalogue."""
    page = (ROOT / "docs/reference/attestation-flaws.md").read_text()
    for flaw, required, policy in re.findall(r"^\| `(.*?)` \|.*\|(.*)\|(.*)\|$", page, re.MULTILINE):
        for kinds in (required, policy):
            yield from ((flaw, kind.strip("`"), kinds == required) for kind in kinds.split())


def log_in(client, made):
    return client.get(request(made, challenge=CHALLENGE))


def test_every_kind_is_taken(client, refusals):
    cases = [(kind, ES256) for kind in FORMATS]
    cases += [("tpm", RS256), ("tpm", ES384), ("tpm", ES512), ("tpm-sha1", RS256), ("android-key", ES384)]
    for kind, algorithm in cases:
        made = client.create(options(algorithms=[algorithm]), "--attestation", kind)
        assert made.attestation["fmt"] == FORMATS[kind]
        assert set(refusals(made)) == {None}, (kind, algorithm)


def test_every_chain_says_that_it_is_a_tests(client):
    for kind in FORMATS.keys() - {"self", "android-safetynet"}:
        for certificate in client.create(options(), "--attestation", kind).attestation["attStmt"]["x5c"]:
            assert "do not trust" in x509.load_der_x509_certificate(certificate).issuer.rfc4514_string()


def test_every_algorithm_registers_and_logs_in(client, refusals):
    for algorithm in EXTRA.values():
        for resident in ("discouraged", "required"):
            made = client.create(options(algorithms=[algorithm], resident=resident), "--attestation=self")
            assert made["response"]["publicKeyAlgorithm"] == algorithm
            assert set(refusals(made, log_in(client, made))) == {None}, algorithm
        forged = client.get(request(made, challenge=CHALLENGE), faults="bad-signature")
        assert all(refusals(made, forged)), algorithm


def test_a_further_algorithm_is_taken_only_on_request(sk, client):
    def chosen(*arguments, **settings):
        offer = options(algorithms=[*EXTRA.values(), ES256])
        return client.create(offer, *arguments, **settings)["response"]["publicKeyAlgorithm"]

    assert chosen() == ES256
    assert chosen("--algorithm=ps256") == PS256
    assert chosen(faults="create:alg=es512") == ES512
    assert chosen(faults="create:alg-not-offered") == ED25519
    sk("init", "--force", "--profile=yubikey5")
    assert "has no ps256 keys" in client.refusal("create", options(algorithms=[PS256]), "--algorithm=ps256")


def test_a_seed_repeats_keys_and_statements(sk, client):
    def run():
        sk("init", "--force", "--seed=seed")
        made = [client.create(options(algorithms=[it]), "--attestation=tpm") for it in (ES512, PS256)]
        return made, [log_in(client, it) for it in made]

    assert run() == run()


def test_a_format_picks_an_algorithm_that_it_can_attest(client):
    offer = options(algorithms=[ED25519, ES256])
    for kind in ("tpm", "android-key", "apple", "u2f-chain"):
        for made in (
            client.create(offer, "--attestation", kind),
            client.create(offer, faults=f"create:attestation={kind}"),
        ):
            assert (made.attestation["fmt"], made["response"]["publicKeyAlgorithm"]) == (FORMATS[kind], ES256)
    cause = "the format tpm cannot attest an ed25519 key"
    assert cause in client.refusal("create", offer, "--attestation=tpm", "--algorithm=ed25519")
    assert cause in client.refusal("create", offer, faults="create:attestation=tpm,create:alg=ed25519")


@pytest.mark.parametrize("kind", sorted({kind for _, kind, _ in trials()}))
def test_each_flaw_is_refused_for_its_reason(client, refusals, kind):
    def answers(*faults):
        told = ",".join(f"create:{fault}" for fault in (f"attestation={kind}", *faults))
        return refusals(client.create(options(attestation="none"), faults=told))

    assert set(answers()) == {None}
    forged = answers("bad-attestation")
    assert all(forged) and re.search(f"{SIGNATURE}|certificate signature failure", forged[0])
    for flaw, is_required in ((flaw, is_required) for flaw, its, is_required in trials() if its == kind):
        reasons = answers(f"attestation-flaw={flaw}")
        assert any(re.search(REASONS[flaw], reason or "") for reason in reasons), (flaw, reasons)
        assert all(reasons) or not is_required, (flaw, reasons)


def test_every_flaw_has_its_reason():
    assert {flaw for flaw, _, _ in trials()} == REASONS.keys()


def test_a_flaw_that_does_not_fit_is_never_told_honestly(sk, client):
    for arguments, faults, cause in [
        (
            ["--attestation=chain"],
            "create:attestation-flaw=magic",
            "is chain; add create:attestation=KIND, with one of: tpm, tpm-sha1",
        ),
        (["--attestation=none"], "create:attestation-flaw=nonce", "the attestation is none"),
        ([], "create:attestation=apple,create:attestation-flaw=other-signer", "the attestation is apple"),
    ]:
        assert cause in client.refusal("create", options(resident="required"), *arguments, faults=faults)
    assert sk.json("key", "list") == []
    misspelt = client.run("create", options(), faults="create:attestation-flaw=nonsense", status=2)
    assert "with one of signature other-signer" in misspelt.stderr


@pytest.mark.parametrize(
    ("profile", "algorithm", "fmt", "flags", "counter", "transports"),
    [
        ("windows-hello", RS256, "tpm", 0x05, 1, ["internal"]),
        ("android", ES256, "android-key", 0x05, 1, ["hybrid", "internal"]),
        ("icloud", ES256, "none", 0x1D, 0, ["hybrid", "internal"]),
    ],
)
def test_the_providers(sk, client, refusals, profile, algorithm, fmt, flags, counter, transports):
    sk("init", "--profile", profile)
    made = client.create(options(algorithms=[ED25519, RS256, ES256]))
    login = log_in(client, made)
    assert set(refusals(made, login)) == {None}
    assert (made["response"]["publicKeyAlgorithm"], made.attestation["fmt"]) == (algorithm, fmt)
    assert (made["authenticatorAttachment"], made["response"]["transports"]) == ("platform", transports)
    assert (login.auth_data.flags, login.auth_data.counter) == (flags, counter)
    with PtyDevice(sk) as device:
        assert make(device.ctap2()).fmt == fmt
    sk.run("ssh-keygen", "-q", "-t", "ecdsa-sk", "-N", "", "-f", "id")


def test_the_device_sends_long_statements_and_further_algorithms(sk):
    with PtyDevice(sk, "--attestation", "tpm") as device:
        made = make(device.ctap2(), algorithms=[ED25519, RS256])
        TpmAttestation().verify(made.att_stmt, made.auth_data, HASH)
        sk("fault", "add", "create:alg=es512")
        sk("fault", "add", "create:attestation=self")
        made = make(device.ctap2())
    assert made.att_stmt["alg"] == ES512
    PackedAttestation().verify(made.att_stmt, made.auth_data, HASH)


@pytest.mark.parametrize("kind", ["packed", "self", "chain", "tpm"])
def test_a_u2f_key_has_one_format(sk, client, refusals, kind):
    sk("init", "--profile=u2f")
    made = client.create(options(), "--attestation", kind)
    assert made.attestation["fmt"] == "fido-u2f"
    assert {reason is None for reason in refusals(made)} == {kind in ("chain", "tpm")}


def test_the_certificates_that_users_may_have_stored_stay(client):
    for kind, digest in [
        ("packed", "25aa491d7c8e98d32823fa388bc600a2"),
        ("chain", "27dc867ec00d15645bccb6b885e72e6d"),
    ]:
        (leaf,) = client.create(options(), "--attestation", kind).attestation["attStmt"]["x5c"]
        assert sha256(leaf).hex()[:32] == digest
