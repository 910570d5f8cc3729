"""The test root, the chain under it, and U2F's format."""

import pytest
from cryptography import x509
from fido2.attestation import FidoU2FAttestation, PackedAttestation
from support.ctap import EDDSA, HASH, make
from support.pty_device import PtyDevice
from support.verify import sha256


def is_trusted(sk, leaf):
    """Whether OpenSSL, at its strictest, finds the way from `leaf` to the test root."""
    (sk.folder / "root.pem").write_text(sk("attestation-root").stdout)
    (sk.folder / "leaf.der").write_bytes(leaf)
    verify = ["openssl", "verify", "-x509_strict", "-check_ss_sig", "-CAfile", "root.pem", "leaf.der"]
    result = sk.execute(*verify, status=None)
    assert result.returncode == 0 or "self-signed certificate" in result.stderr, result.stderr
    return result.returncode == 0


def test_the_root_says_that_it_is_a_test_root_and_needs_no_token(sk):
    root = x509.load_pem_x509_certificate(sk("attestation-root").stdout.encode())
    assert "CN=sk-soft test root - do not trust" in root.subject.rfc4514_string()
    assert not sk.home.exists()


@pytest.mark.parametrize("profile", ["generic", "yubikey5"])
@pytest.mark.parametrize(("attestation", "trusted"), [("chain", True), ("packed", False)])
def test_a_trust_policy_can_be_tested_both_ways(sk, profile, attestation, trusted):
    with PtyDevice(sk, "--profile", profile, "--attestation", attestation) as device:
        made = make(device.ctap2())
        legacy = device.ctap1().register(HASH, sha256(b"application"))
    (leaf,) = PackedAttestation().verify(made.att_stmt, made.auth_data, HASH).trust_path
    legacy.verify(sha256(b"application"), HASH)
    assert is_trusted(sk, leaf) == is_trusted(sk, legacy.certificate) == trusted


def test_u2f_attestation_over_ctap2(sk):
    with PtyDevice(sk, "--attestation", "u2f") as device:
        made, other = make(device.ctap2()), make(device.ctap2(), algorithms=[EDDSA])
    assert (made.fmt, bytes(made.auth_data.credential_data.aaguid)) == ("fido-u2f", bytes(16))
    FidoU2FAttestation().verify(made.att_stmt, made.auth_data, HASH)
    assert other.fmt == "packed"
    PackedAttestation().verify(other.att_stmt, other.auth_data, HASH)
