"""U2F, judged by python-fido2."""

import contextlib

import pytest
from fido2.ctap1 import ApduError
from fido2.ctap2.config import Config
from support.ctap import EDDSA, HASH, RP_ID, register
from support.verify import sha256

APPLICATION = sha256(RP_ID.encode())
NOT_YET, NOT_ALLOWED, UNKNOWN_HANDLE, FAILED = 0x6985, 0x6986, 0x6A80, 0x6F00


@contextlib.contextmanager
def answered(status_word):
    with pytest.raises(ApduError) as caught:
        yield
    assert caught.value.code == status_word


@pytest.fixture
def ctap1(device):
    return device.ctap1()


@pytest.fixture
def key(ctap1):
    registration = ctap1.register(HASH, APPLICATION)
    registration.verify(APPLICATION, HASH)
    return registration


def sign(ctap1, key):
    signed = ctap1.authenticate(HASH, APPLICATION, key.key_handle)
    signed.verify(APPLICATION, HASH, key.public_key)
    return signed.user_presence, signed.counter


def test_a_check_knows_its_own_handles_and_signs_nothing(ctap1, key):
    with answered(NOT_YET):
        ctap1.authenticate(HASH, APPLICATION, key.key_handle, check_only=True)
    with answered(UNKNOWN_HANDLE):
        ctap1.authenticate(HASH, sha256(b"other"), key.key_handle, check_only=True)
    assert sign(ctap1, key) == (1, 1)


@pytest.mark.parametrize("how", [{"algorithms": [EDDSA]}, {"extensions": {"credProtect": 3}}])
def test_keys_that_u2f_cannot_honour_are_unknown_to_it(ctap1, ctap2, how):
    with answered(UNKNOWN_HANDLE):
        ctap1.authenticate(HASH, APPLICATION, register(ctap2, **how).credential_id)
    assert ctap1.authenticate(HASH, APPLICATION, register(ctap2).credential_id).user_presence


@pytest.mark.parametrize(
    ("apdu", "reply"),
    [
        ("00030000", b"U2F_V2\x90\x00".hex()),
        ("00030000 000000", b"U2F_V2\x90\x00".hex()),
        ("00030000 000000 0000", b"U2F_V2\x90\x00".hex()),
        ("", "6700"),
        ("00010000 000040 00", "6700"),
        ("00010000 000041" + "00" * 65, "6700"),
        ("00020900 000041" + "00" * 65, "6a86"),
        ("00040000", "6d00"),
        ("80030000", "6e00"),
    ],
)
def test_apdu_framing(device, apdu, reply):
    assert device.hid().call(0x03, bytes.fromhex(apdu)).hex() == reply


def test_asking_again_for_a_touch_is_one_request(sk, ctap1, key):
    sk("fault", "add", "touch-manual")
    sk("fault", "add", "no-up", "--times", "1")
    for _ in range(3):
        with answered(NOT_YET):
            sign(ctap1, key)
    sk("touch")
    assert sign(ctap1, key) == (0, 1)
    assert [entry["faults"] for entry in sk.journal("sign")] == [["touch-manual", "no-up"]]


@pytest.mark.parametrize(
    ("fault", "status_word"),
    [("touch-denied", NOT_ALLOWED), ("touch-timeout", NOT_ALLOWED), ("error=0x2e", FAILED)],
)
def test_a_refusing_fault_does_not_invite_another_try(sk, ctap1, key, fault, status_word):
    sk("fault", "add", fault, "--times", "1")
    with answered(status_word):
        sign(ctap1, key)
    assert sign(ctap1, key) == (1, 1)


def test_always_uv_turns_it_off(ctap1, ctap2, key):
    Config(ctap2).toggle_always_uv()
    with answered(NOT_ALLOWED):
        sign(ctap1, key)
    Config(ctap2).toggle_always_uv()
    assert sign(ctap1, key) == (1, 1)
