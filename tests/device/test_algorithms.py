"""ES384 and RS256, judged by python-fido2, OpenSSL and libfido2."""

import base64

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from fido2.attestation import PackedAttestation
from fido2.ctap2.credman import CredentialManagement
from fido2.ctap2.pin import ClientPin
from support.ctap import ES256, ES384, HASH, PIN, RP_ID, RS256, descriptor, make, refused, register, sign
from support.provider import ECDSA, NO_DEVICE, Key, code_of
from support.pty_device import PtyDevice
from support.verify import sha256

NAMES = {ES384: "es384", RS256: "rs256"}
both = pytest.mark.parametrize("algorithm", NAMES, ids=NAMES.values())


@both
@pytest.mark.parametrize("resident", [False, True])
def test_a_key_signs_and_attests_itself(sk, algorithm, resident):
    with PtyDevice(sk, "--attestation", "self") as device:
        made = make(
            device.ctap2(), algorithms=[algorithm, ES256], rk=resident, extensions={"credBlob": bytes(32)}
        )
    PackedAttestation().verify(made.att_stmt, made.auth_data, HASH)
    credential = made.auth_data.credential_data
    assert credential.public_key[3] == algorithm
    with PtyDevice(sk) as device:
        ctap2 = device.ctap2()
        assert len(credential.credential_id) <= ctap2.info.max_cred_id_length
        assert sign(ctap2, credential, listed=not resident).auth_data.counter == 1


@pytest.mark.parametrize(
    ("algorithm", "digest"), [(ES384, "9daed6a81604b020"), (RS256, "5c19c12372b186bc")], ids=NAMES.values()
)
def test_a_seed_gives_the_same_key_and_signature_in_every_release(sk, algorithm, digest):
    sk("init", "--seed", "algorithms")
    with PtyDevice(sk) as device:
        ctap2 = device.ctap2()
        credential = register(ctap2, algorithms=[algorithm])
        assert sha256(credential + sign(ctap2, credential).signature).hex()[:16] == digest


@both
def test_the_owner_and_credential_management_see_a_resident_key(sk, ctap2, algorithm):
    credential = register(ctap2, algorithms=[algorithm], rk=True)
    (listed,) = sk.json("key", "list")
    assert (listed["type"], listed["openssh"], sk.json("status")["resident_keys"]) == (
        NAMES[algorithm],
        None,
        1,
    )
    public_key = load_pem_public_key(sk("key", "show", "--format", "pem").stdout.encode())
    assert type(credential.public_key).from_cryptography_key(public_key) == credential.public_key
    assert public_key.key_size == {ES384: 384, RS256: 2048}[algorithm]
    assert f"OpenSSH has no {NAMES[algorithm]}" in sk("key", "show", status=1).stderr

    sk("pin", "set", PIN)
    pin = ClientPin(ctap2)
    manager = CredentialManagement(
        ctap2, pin.protocol, pin.get_pin_token(PIN, pin.PERMISSION.CREDENTIAL_MGMT)
    )
    assert [key[8] for key in manager.enumerate_creds(sha256(RP_ID.encode()))] == [credential.public_key]
    sk("key", "remove", listed["id"])
    with refused("NO_CREDENTIALS"):
        sign(ctap2, credential)


@both
def test_the_provider_passes_over_such_keys(ctap2, provider, algorithm, capfd):
    for resident in (False, True):
        handle = register(ctap2, rp_id="ssh:", algorithms=[algorithm], rk=resident).credential_id
        assert code_of(provider.sign, Key(ECDSA, b"ssh:", 0, b"", handle)) == NO_DEVICE
        assert "an algorithm that OpenSSH lacks" in capfd.readouterr().err
    own = register(ctap2, rp_id="ssh:", user=b"other", rk=True)
    assert [key.handle for key in provider.resident_keys()] == [own.credential_id]


def test_the_provider_library_carries_neither(library, pytestconfig):
    command = pytestconfig.getoption("--sk-soft")
    # Built with the whole workspace, this one has the feature for them turned on.
    unified = command.parent / "libsk_soft.so"
    marks = [b"P-384 scalar", b"RSA prime"]
    assert all(mark in command.read_bytes() for mark in marks)
    for path in [library, *filter(lambda it: it.exists(), [unified])]:
        # Debugging information names what the linker has dropped, but holds no string constants.
        assert not any(mark in path.read_bytes() for mark in marks), path
    assert library.stat().st_size < 2_000_000


@both
def test_faults_reach_them(sk, ctap2, algorithm):
    credential = register(ctap2, algorithms=[algorithm])
    honest = sign(ctap2, credential)
    for fault in ("bad-signature", "zero-signature", "wrong-key", "wrong-challenge"):
        sk("fault", "add", fault, "--times", "1")
        lie = ctap2.get_assertion(RP_ID, HASH, [descriptor(credential)])
        with pytest.raises(InvalidSignature):
            lie.verify(HASH, credential.public_key)
    sk("fault", "add", "replay", "--times", "1")
    assert sign(ctap2, credential).signature == honest.signature
    sk("fault", "add", "no-up", "high-s", "--times", "1")
    assert sign(ctap2, credential).auth_data.flags == 0
    assert sk.journal("sign")[-1]["not_fired"] == ["high-s"]


@both
def test_libfido2_makes_and_verifies_them(sk, device, algorithm):
    name, challenge = NAMES[algorithm], base64.b64encode(HASH).decode()
    made = sk.execute("fido2-cred", "-M", device.path, name, input=f"{challenge}\n{RP_ID}\nname\ndXNlcg==\n")
    handle, key = sk.execute("fido2-cred", "-V", name, input=made.stdout).stdout.split("\n", 1)
    (sk.folder / "key.pem").write_text(key)
    signed = sk.execute("fido2-assert", "-G", device.path, input=f"{challenge}\n{RP_ID}\n{handle}\n")
    sk.execute("fido2-assert", "-V", "-p", "key.pem", name, input=signed.stdout)
