"""The provider's own faults: what the caller gets, and that the journal has them only if they fired."""

import pytest
from support.provider import ED25519, code_of
from support.pty_device import PtyDevice


@pytest.fixture
def key(sk, provider):
    sk("key", "add")
    return provider.resident_keys()[0]


@pytest.mark.parametrize("profile", ["generic", "yubikey5"])
def test_an_error_comes_from_its_one_call_and_changes_nothing(sk, provider, profile):
    sk("init", "--profile", profile)
    sk("pin", "set", "123456")
    sk("key", "add")
    key = provider.resident_keys(b"123456")[0]
    calls = {
        "create:provider-enroll=-5": lambda: provider.enroll(pin=b"123456"),
        "provider-sign=-4": lambda: provider.sign(key),
        "provider-list=7": lambda: provider.resident_keys(b"123456"),
    }
    for fault, call in calls.items():
        sk("fault", "add", fault)
        counter = sk("counter").stdout
        assert code_of(call) == int(fault.partition("=")[2])
        assert (sk.journal()[-1]["faults"], sk("counter").stdout) == ([fault], counter)
        assert [code_of(other) for other in calls.values() if other is not call] == [0, 0]
        sk("fault", "clear")


def test_a_buffer_is_null_empty_cut_or_grown(sk, provider, key):
    sk("fault", "add", "provider-sign=r:null,provider-sign=s:empty")
    signature = provider.sign(key)
    assert (signature.r, signature.s) == (None, b"")

    sk(
        "fault",
        "add",
        "provider-list=public-key:-1,provider-list=application:+2,create:provider-enroll=public-key:+3",
    )
    (listed,) = provider.resident_keys()
    assert (listed.public_key, listed.application) == (key.public_key[:-1], b"ssh:AA")
    assert provider.enroll().public_key[65:] == b"AAA"


def test_a_listing_counts_against_its_own_fault(sk, provider, key):
    sk("fault", "add", "provider-list=empty", "--after=1", "--times=1")
    provider.sign(key)
    assert [len(provider.resident_keys()) for _ in range(3)] == [1, 0, 1]


def test_a_fault_with_nothing_to_change_is_reported_as_not_fired(sk, provider, key):
    sk("fault", "add", "provider-sign=s:null")
    provider.sign(provider.enroll(ED25519))
    with PtyDevice(sk) as device:
        device.ctap2().get_assertion("ssh:", bytes(32), [{"id": key.handle, "type": "public-key"}])
    signatures = [(it["front"], it["faults"], it["not_fired"]) for it in sk.journal("sign")]
    assert signatures == [(front, [], ["provider-sign=s:null"]) for front in ("provider", "ctap2")]


@pytest.mark.parametrize("value", ["0", "r", "r:0", "r:+0", "r:+9999999", "public-key:null", "empty"])
def test_a_bad_value_is_refused(sk, value):
    assert "write provider-sign=ANSWER" in sk("fault", "add", f"provider-sign={value}", status=None).stderr
