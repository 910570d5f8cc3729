"""When faults fire, across processes, and what happens when they cannot."""

import base64
import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.command import wait_until
from support.openssh import keygen
from support.provider import ED25519, NO_DEVICE, UP, code_of
from support.verify import is_valid, sha256

SIGN = ["ssh-keygen", "-q", "-Y", "sign", "-n", "file", "-f", "id"]


def flags_and_counter(sk, signature):
    """Has OpenSSH verify an SSHSIG signature of no data, which ends in the flags and the counter."""
    (sk.folder / "signature").write_text(signature)
    sk.execute("ssh-keygen", "-Y", "check-novalidate", "-n", "file", "-s", "signature")
    blob = base64.b64decode("".join(signature.splitlines()[1:-1]))
    return blob[-5], int.from_bytes(blob[-4:], "big")


@pytest.mark.parametrize("stored", [False, True])
def test_counters_1_10_5_come_from_three_processes(sk, stored):
    keygen(sk)
    faults = [f"counter={counter}" for counter in (1, 10, 5)]
    for place, fault in enumerate(faults if stored else []):
        sk("fault", "add", fault, "--after", place, "--times", "1")
    signatures = [sk.run(*SIGN, faults=[] if stored else [fault]).stdout for fault in faults]

    assert [flags_and_counter(sk, signature)[1] for signature in signatures] == [1, 10, 5]
    assert len({entry["pid"] for entry in sk.journal("sign")}) == 3
    assert (sk.json("fault", "list"), sk("counter").stdout) == ([], "0\n")


def test_racing_processes_share_the_count_exactly(sk):
    keygen(sk)
    sk("fault", "add", "no-up", "--after", "5", "--times", "7")
    with contextlib.ExitStack() as stack:
        signers = [stack.enter_context(sk.start("sk-soft", "run", "--", *SIGN)) for _ in range(16)]
        signatures = [signer.communicate()[0] for signer in signers]
    assert sorted(flags_and_counter(sk, signature)[0] for signature in signatures) == [0] * 7 + [UP] * 9


def test_only_signatures_move_the_count(sk, provider, key):
    sk("fault", "add", "no-up", "--after", "1", "--times", "2")
    flags = []
    for _ in range(4):
        provider.resident_keys()
        provider.enroll()
        key.application = b"ssh:other"
        assert code_of(provider.sign, key) == NO_DEVICE
        key.application = b"ssh:"
        flags.append(provider.sign(key).flags)
    assert flags == [UP, 0, 0, UP]


def test_a_patched_libpq_that_signs_twice_makes_one_login(sk, provider, key):
    sk("fault", "add", "no-up", "--after", "1", "--times", "1")
    certificate, sasl = bytes(32), bytes(32) + sha256(b"ssh:")
    assert [provider.sign(key, data).flags for data in [certificate, sasl] * 3] == [UP, UP, 0, 0, UP, UP]
    for data in (certificate, sasl):
        sk("fault", "add", "no-up", "--after", "1", "--times", "1")
        assert [provider.sign(key, data).flags for _ in range(3)] == [UP, 0, UP]
        provider.sign(key)


def test_a_client_that_lists_keys_is_given_an_unregistered_one(sk, provider):
    sk("key", "add")
    sk("fault", "add", "unregistered-key", "--after", "1", "--times", "2")
    points = []
    for _ in range(4):
        (listed,) = provider.resident_keys()
        assert is_valid(listed, provider.sign(listed))
        points.append(listed.public_key.hex())
    real = sk.json("key", "show")["public_key"]
    assert [point == real for point in points] == [True, False, False, True]
    assert [entry["faults"] for entry in sk.journal("sign")] == [[], *[["unregistered-key"]] * 2, []]


def test_a_stopped_request_spends_no_other_fault(sk, provider, key):
    sk("fault", "add", "no-up,touch-denied,error=-2,unplugged", "--times", "1")
    assert [code_of(provider.sign, key) for _ in range(3)] == [NO_DEVICE, -2, -1]
    assert [provider.sign(key).flags for _ in range(2)] == [0, UP]


def test_racing_for_an_unplug_loses_no_lie(sk, provider, key):
    for _ in range(20):
        sk("fault", "add", "unplugged,no-up", "--times", "3")
        with ThreadPoolExecutor(8) as pool:
            codes = list(pool.map(lambda _: code_of(provider.sign, key), range(8)))
        assert sorted(codes) == [NO_DEVICE] * 3 + [0] * 5
        assert [entry["flags"] for entry in sk.journal("sign")[-8:]].count(0) == 3


@pytest.mark.parametrize(
    ("fault", "why"), [("no-uv", "does not ask for"), ("counter-stuck", "no earlier counter")]
)
def test_a_lie_that_can_fool_nobody_warns(sk, provider, key, capfd, fault, why):
    sk("fault", "add", fault)
    provider.sign(key)
    assert why in capfd.readouterr().err
    assert sk.journal("sign")[-1]["faults"] == [fault]


def test_a_counted_unplug_runs_out_although_the_client_never_signs(sk, provider):
    sk("fault", "add", "unplugged", "--times", "2")
    assert [code_of(provider.resident_keys) for _ in range(3)] == [NO_DEVICE, NO_DEVICE, 0]


def test_the_variable_takes_a_list_as_people_type_it(sk, provider, key, monkeypatch):
    monkeypatch.setenv("SK_SOFT_FAULTS", "\ufeff No-Up ,, COUNTER = 0X10\r\n touch-delay = 1 MS,\r")
    signature = provider.sign(key)
    assert (signature.flags, signature.counter) == (0, 16)
    assert sk.journal("sign")[-1]["faults"] == ["touch-delay=1 ms", "no-up", "counter=0x10"]


def test_of_two_contrary_faults_the_later_wins_and_says_so(sk, provider, key, monkeypatch, capfd):
    sk("fault", "add", "counter=5")
    monkeypatch.setenv("SK_SOFT_FAULTS", "counter=9")
    assert provider.sign(key).counter == 9
    assert "fault counter=5 did not fire: the later counter=9 overrules it" in capfd.readouterr().err
    assert sk.journal("sign")[-1]["not_fired"] == ["counter=5"]


@pytest.mark.parametrize(
    ("fault", "flags", "why"),
    [
        ("short-r", UP, "Ed25519 signature has one shape"),
        ("replay", UP, "no honest assertion to replay"),
        ("touch-denied", 0, "asks for no touch"),
    ],
)
def test_a_fault_that_cannot_apply_warns_and_is_journalled(sk, provider, capfd, fault, flags, why):
    key = provider.enroll(ED25519)
    sk("fault", "add", fault)
    assert is_valid(key, provider.sign(key, flags=flags))
    printed = capfd.readouterr().err
    assert f"fault {fault} did not fire" in printed and why in printed
    entry = sk.journal("sign")[-1]
    assert (entry["faults"], entry["not_fired"]) == ([], [fault])


def test_a_counter_fault_lies_even_before_any_honest_assertion(sk, provider, key):
    sk("counter", "100")
    sk("fault", "add", "counter-rollback")
    assert provider.sign(key).counter == 99


def test_a_touch_is_not_saved_nor_spent_on_a_dead_request(sk):
    keygen(sk)
    sk("fault", "add", "touch-manual")
    with sk.start("sk-soft", "run", "--", *SIGN):
        wait_until(lambda: list(sk.home.glob("touch-*")), "the request to ask for its touch")
    wait_until(
        lambda: sk.execute("sh", "-c", "flock -n token/touch-* true", status=None).returncode == 0, "its end"
    )
    assert "no request was waiting" in sk("touch", "--timeout", "50ms", status=1).stderr

    sk("fault", "clear")
    assert "timed out waiting for a touch" in sk.run(*SIGN, faults=["touch-manual=100ms"], status=255).stderr
