"""Every fault on every front, held to what the table of faults promises."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from ecdsa import NIST256p, VerifyingKey
from ecdsa.util import sigdecode_der
from fronts import APPLICATION
from support.command import wait_until
from support.provider import ED25519, NO_DEVICE, UP, UV, code_of
from support.pty_device import PtyDevice
from support.verify import P256_ORDER, auth_data, sha256

LAST = 41
OLD, NEW = b"the last honest data", b"new data"


@dataclass
class Promise:
    """How the assertion differs from an honest one."""

    clear: int = 0
    flags: int | None = None
    counter: int = LAST + 1
    valid: bool = True
    r_len: int = 32
    s_len: int = 32
    high_s: bool = False
    high_r: bool | None = None


SIGNED = {
    "no-up": Promise(clear=UP),
    "no-uv": Promise(clear=UV),
    "flags=0x00": Promise(flags=0),
    "flags=0xfa": Promise(flags=0xFA),
    "counter-rollback": Promise(counter=LAST - 1),
    "counter-rollback=30": Promise(counter=LAST - 30),
    "counter-rollback=500": Promise(counter=0),
    "counter-stuck": Promise(counter=LAST),
    "counter=0": Promise(counter=0),
    "counter=4294967295": Promise(counter=2**32 - 1),
    "short-r": Promise(r_len=31),
    "short-s": Promise(s_len=31),
    "high-s": Promise(high_s=True),
    "low-s": Promise(),
    "high-r": Promise(high_r=True),
    "low-r": Promise(high_r=False),
    "bad-signature": Promise(valid=False),
    "wrong-rp": Promise(valid=False),
    "wrong-challenge": Promise(valid=False),
    "wrong-key": Promise(valid=False),
    "replay": Promise(counter=LAST, valid=False),
    "touch-delay=50ms": Promise(),
    "no-up,no-uv,counter-stuck": Promise(clear=UP | UV, counter=LAST),
    "no-up,flags=0x1d": Promise(flags=0x1C),
    "short-r,low-r": Promise(r_len=31),
    "high-r,short-s": Promise(high_r=True, s_len=31),
    "short-r,short-s,low-s": Promise(r_len=31, s_len=31),
    "touch-delay=1ms,short-r,high-s,counter=7": Promise(r_len=31, high_s=True, counter=7),
    "short-s,bad-signature,bad-signature": Promise(s_len=31, valid=False),
    "replay,no-up": Promise(clear=UP, counter=LAST, valid=False),
}

REFUSED = {
    "touch-denied": {"provider": -1, "ctap2": 0x27, "u2f": 0x6986},
    "touch-timeout": {"provider": -1, "ctap2": 0x2F, "u2f": 0x6986},
    "touch-manual=100ms": {"provider": -1, "ctap2": 0x2F, "u2f": 0x6986},
    "touch-delay=20ms,touch-denied": {"provider": -1, "ctap2": 0x27, "u2f": 0x6986},
    "error=-4": {"provider": -4, "ctap2": 0x2E, "u2f": 0x6F00},
    "error=0x31": {"provider": -1, "ctap2": 0x31, "u2f": 0x6F00},
}


@pytest.fixture
def honest(sk, front, key):
    """The last honest assertion."""
    sk("counter", LAST - 1)
    assertion = front.sign(key, OLD)
    assert (assertion.flags, assertion.counter) == (front.honest_flags, LAST)
    assert assertion.holds(key, OLD)
    return assertion


def byte_length(value):
    return (value.bit_length() + 7) // 8


def kinds_told_by(sk, teller):
    """Those for passkeys have their promises in tests/webauthn, and the device's in tests/device."""
    kinds = [it for it in sk.json("fault", "kinds") if not it["device_only"]]
    return [it for it in kinds if it["teller"] == teller and not it["passkeys_only"]]


def test_the_tables_cover_the_catalogue(sk):
    covered = {
        fault.split("=")[0]
        for fault in [*SIGNED, *REFUSED, "unplugged", "uv-failed", "zero-signature"]
        if "," not in fault
    }
    # These have their promises in tests/provider/test_wrong_answers.py.
    covered |= {"provider-enroll", "provider-sign", "provider-list"}
    assert covered == {kind["name"] for kind in kinds_told_by(sk, "key")}


@pytest.mark.parametrize(("faults", "promise"), SIGNED.items(), ids=SIGNED)
def test_a_fault_changes_what_it_promises_and_nothing_else(sk, front, key, honest, faults, promise):
    sk("fault", "add", faults, "--times", "1")
    lie = front.sign(key, NEW)

    flags = front.honest_flags & ~promise.clear if promise.flags is None else promise.flags
    r, s = lie.r_and_s
    assert (lie.flags, lie.counter, lie.holds(key, NEW)) == (flags, promise.counter, promise.valid)
    assert (byte_length(r), byte_length(s), s > P256_ORDER // 2) == (
        promise.r_len,
        promise.s_len,
        promise.high_s,
    )
    assert promise.high_r in (None, r >= 2**255)
    entry = sk.journal("sign")[-1]
    assert (entry["front"], entry["faults"], entry["not_fired"]) == (front.name, faults.split(","), [])
    assert (entry["flags"], entry["counter"]) == (lie.flags, lie.counter)

    after = front.sign(key, NEW)
    assert (after.flags, after.counter) == (front.honest_flags, LAST + 1 + (promise.counter == LAST + 1))
    assert after.holds(key, NEW)


@pytest.mark.parametrize(("faults", "codes"), REFUSED.items(), ids=REFUSED)
def test_a_refusing_fault_gives_its_code(sk, front, key, honest, faults, codes):
    sk("fault", "add", faults, "--times", "1")
    assert code_of(front.sign, key, NEW) == codes[front.name]
    entry = sk.journal("sign")[-1]
    assert (entry["result"], entry["faults"]) == ("failed", faults.split(","))
    assert front.sign(key, NEW).counter == LAST + 1


def test_zero_signature_is_well_formed_and_all_zeros(sk, front, provider, key, honest):
    edwards = provider.enroll(ED25519)
    sk("fault", "add", "zero-signature")
    lie = front.sign(key, NEW)
    assert (lie.flags, lie.counter, lie.r_and_s) == (front.honest_flags, LAST + 1, (0, 0))
    if front.name != "u2f":
        assert front.sign(edwards, NEW).signature == bytes(64)


@pytest.mark.parametrize(("front", "code"), [("provider", -3), ("ctap2", 0x27)], indirect=["front"])
def test_uv_failed_stops_one_login_that_verifies(sk, front, key, code):
    sk("fault", "add", "uv-failed", "--after", "1", "--times", "1")
    assert [code_of(front.sign, key, NEW) for _ in range(3)] == [0, code, 0]
    assert [entry["faults"] for entry in sk.journal("sign")] == [[], ["uv-failed"], []]


def test_the_top_bit_of_r_is_never_left_to_chance(sk, front, key):
    for fault, is_high in [("high-r", True), ("low-r", False)]:
        sk("fault", "add", fault, "--times", "16")
        assert {front.sign(key, bytes([data])).r_and_s[0] >= 2**255 for data in range(16)} == {is_high}


def test_a_clients_lie_fails_the_signature_where_no_client_tells_it(sk, front, key, honest):
    kinds = [kind["usage"] for kind in kinds_told_by(sk, "client")]
    assert "other-challenge" in kinds
    for fault in kinds:
        sk("fault", "add", fault, "--times", "1")
        assert code_of(front.sign, key, NEW) != 0
        entry = sk.journal("sign")[-1]
        assert (entry["result"], entry["faults"], entry["not_fired"]) == ("failed", [], [fault])
        assert f"the fault {fault} cannot be told" in entry["reason"]
    assert front.sign(key, NEW).counter == LAST + 1


def test_replay_repeats_the_last_honest_assertion_and_no_lie(sk, front, key, honest):
    sk("fault", "add", "no-uv", "--times", "1")
    front.sign(key, b"a lie in between")
    sk("fault", "add", "replay")
    assert front.sign(key, NEW) == front.sign(key, b"more") == honest


def test_the_wrong_things_are_really_signed(sk, front, key, honest):
    sk("fault", "add", "wrong-rp", "--times", "1")
    sk("fault", "add", "wrong-challenge", "--after", "1")
    other_application = front.sign(key, NEW)
    assert other_application.holds(key, NEW, application=sha256(APPLICATION))
    assert other_application.rp_hash in (None, sha256(sha256(APPLICATION)))
    assert front.sign(key, NEW).holds(key, sha256(NEW))


def test_wrong_key_signs_soundly_with_one_other_key(sk, front, key):
    def possible_signers(data):
        lie = front.sign(key, data)
        message = auth_data(APPLICATION, lie.flags, lie.counter) + sha256(data)
        keys = VerifyingKey.from_public_key_recovery(
            lie.signature, message, NIST256p, hashlib.sha256, sigdecode_der
        )
        return {signer.to_string("uncompressed") for signer in keys}

    sk("fault", "add", "wrong-key")
    (signer,) = possible_signers(OLD) & possible_signers(NEW)
    assert signer != key.public_key


@pytest.mark.parametrize("front", ["provider", "ctap2"], indirect=True)
@pytest.mark.parametrize("fault", [fault for fault in SIGNED if "," not in fault])
def test_ed25519_suffers_every_fault_but_the_shapes(sk, front, provider, fault):
    key, promise = provider.enroll(ED25519), SIGNED[fault]
    sk("counter", LAST - 1)
    front.sign(key, OLD)
    sk("fault", "add", fault)
    lie = front.sign(key, NEW)

    assert (lie.counter, lie.holds(key, NEW)) == (promise.counter, promise.valid)
    assert lie.flags == (front.honest_flags & ~promise.clear if promise.flags is None else promise.flags)
    is_shape = fault in ("short-r", "short-s", "high-s", "low-s", "high-r", "low-r")
    assert sk.journal("sign")[-1]["not_fired" if is_shape else "faults"] == [fault]


def test_a_delayed_touch_takes_at_least_its_time(sk, front, key):
    sk("fault", "add", "touch-delay=300ms")
    start = time.monotonic()
    assert front.sign(key, NEW).holds(key, NEW)
    assert time.monotonic() - start >= 0.3


def test_a_waiting_touch_keeps_nobody_else_waiting(sk, front, provider, key):
    sk("fault", "add", "touch-manual=4m", "--times", "1")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(front.sign, key, NEW)
        wait_until(lambda: list(sk.home.glob("touch-*")), "the request to ask for its touch")
        assert provider.sign(key).counter == 1
        assert not waiting.done()
        sk("touch")
        assert waiting.result().counter == 2
    assert list(sk.home.glob("touch-*")) == []


def test_unplugged_is_no_device_on_every_front(sk, provider, key):
    with PtyDevice(sk) as device:
        device.unplug()
        for call, arguments in [(provider.enroll, []), (provider.sign, [key]), (provider.resident_keys, [])]:
            assert code_of(call, *arguments) == NO_DEVICE
        with pytest.raises(FileNotFoundError):
            device.connect()
        device.plug_in()
        assert device.ctap1().authenticate(sha256(NEW), sha256(APPLICATION), key.handle).counter == 1
    assert provider.sign(key).counter == 2
