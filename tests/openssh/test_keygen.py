"""ssh-keygen enrols, downloads and signs with the provider."""

import base64
import io
import struct

import cbor2
import pytest
from cryptography import x509
from fido2.attestation import AttestationType, InvalidSignature, PackedAttestation
from fido2.webauthn import AuthenticatorData
from support.openssh import askpass, keygen
from support.verify import sha256

TYPES = ["ecdsa-sk", "ed25519-sk"]


def public_key(path):
    return " ".join(path.read_text().split()[:2])


@pytest.mark.parametrize("key_type", TYPES)
def test_a_signed_file_verifies_and_a_changed_one_does_not(sk, key_type):
    keygen(sk, "id", key_type)
    (sk.folder / "signers").write_text(f"tester {public_key(sk.folder / 'id.pub')}\n")
    signature = sk.run("ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id", input="hello").stdout
    (sk.folder / "sig").write_text(signature)
    verify = ["ssh-keygen", "-Y", "verify", "-n", "file", "-I", "tester", "-f", "signers", "-s", "sig"]

    assert "Good" in sk.execute(*verify, input="hello").stdout
    assert "incorrect signature" in sk.execute(*verify, input="hullo", status=255).stderr
    assert [(entry["front"], entry["counter"]) for entry in sk.journal("sign")] == [("provider", 1)]


def test_a_second_resident_key_asks_to_overwrite(sk):
    keygen(sk, "first", "ecdsa-sk", "resident")

    declined = keygen(sk, "second", "ecdsa-sk", "resident", input="n\n", status=None)
    assert declined.returncode != 0
    assert "Overwrite key in token" in declined.stdout
    assert sk("key", "show").stdout.strip() == public_key(sk.folder / "first.pub")

    keygen(sk, "second", "ecdsa-sk", "resident", input="y\n")
    assert [key["openssh"] for key in sk.json("key", "list")] == [public_key(sk.folder / "second.pub")]


@pytest.mark.parametrize("pin", ["", "123456"])
def test_resident_keys_download_and_sign(sk, pin):
    keygen(sk, "a", "ecdsa-sk", "resident")
    keygen(sk, "b", "ed25519-sk", "resident", "application=ssh:b", "user=robot", "verify-required")
    keygen(sk, "not-resident")
    if pin:
        sk("pin", "set", pin)
        refused = sk.run("ssh-keygen", "-K", "-N", "", env=askpass(sk, "wrong"), status=255)
        assert "wrong PIN" in refused.stderr

    sk.run("ssh-keygen", "-K", "-N", "", env=askpass(sk, pin))

    downloaded = {path.stem: public_key(path) for path in sk.folder.glob("id_*.pub")}
    assert downloaded == {
        "id_ecdsa_sk_rk": public_key(sk.folder / "a.pub"),
        "id_ed25519_sk_rk_b_robot": public_key(sk.folder / "b.pub"),
    }
    sk.run("ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id_ed25519_sk_rk_b_robot", env=askpass(sk, pin))
    assert sk.journal("sign")[-1]["flags"] == 0x05


def test_enrolling_a_verify_required_key_needs_the_pin(sk):
    sk("init", "--pin", "123456")
    wrong = keygen(sk, "id", "ecdsa-sk", "verify-required", env=askpass(sk, "654321"), status=255)
    assert "wrong PIN" in wrong.stderr
    none = keygen(sk, "id", "ecdsa-sk", "verify-required", env=askpass(sk, ""), status=255)
    assert "needs it" in none.stderr
    assert not (sk.folder / "id").exists()

    keygen(sk, "id", "ecdsa-sk", "verify-required", env=askpass(sk, "123456"))
    assert sk.json("pin") == {"set": True, "retries": 8}


@pytest.mark.parametrize("key_type", TYPES)
def test_attestation_satisfies_python_fido2(sk, key_type):
    (sk.folder / "challenge").write_bytes(b"a challenge")
    keygen(sk, "id", key_type, "challenge=challenge", "write-attestation=attestation")
    blob = io.BytesIO((sk.folder / "attestation").read_bytes())
    version, certificate, signature, wrapped = (
        blob.read(*struct.unpack(">I", blob.read(4))) for _ in range(4)
    )
    data = AuthenticatorData(cbor2.loads(wrapped))
    statement = {"alg": -7, "sig": signature, "x5c": [certificate]}

    assert version == b"ssh-sk-attest-v01"
    result = PackedAttestation().verify(statement, data, sha256(b"a challenge"))
    assert result.attestation_type == AttestationType.BASIC
    with pytest.raises(InvalidSignature):
        PackedAttestation().verify(statement, data, sha256(b"another challenge"))
    assert (data.rp_id_hash, data.flags) == (sha256(b"ssh:"), 0x41)
    assert "test key" in x509.load_der_x509_certificate(certificate).subject.rfc4514_string()
    key_file = base64.b64decode((sk.folder / "id.pub").read_text().split()[1])
    assert data.credential_data.public_key[-2] in key_file


def test_openssh_refuses_the_other_api_version(sk):
    refused = keygen(sk, env={"SK_SOFT_API_VERSION": "0x00090000"}, status=255)
    assert "implements unsupported version 0x00090000" in refused.stderr
    keygen(sk, env={"SK_SOFT_API_VERSION": "0x000A0000"})
