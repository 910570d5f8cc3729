"""What the provider answers to good calls."""

import os
import shutil
from dataclasses import replace

import pytest
from support.provider import (
    ECDSA,
    ED25519,
    EXISTS,
    FORCE,
    GENERAL,
    NO_DEVICE,
    PIN_REQUIRED,
    RESIDENT,
    UP,
    UV,
    code_of,
)
from support.verify import is_valid


@pytest.mark.parametrize("alg", [ECDSA, ED25519])
@pytest.mark.parametrize("resident", [0, RESIDENT])
def test_keys_sign_data_of_any_length_in_silence(provider, capfd, alg, resident):
    key = provider.enroll(alg, b"ssh:test", UP | resident)
    assert key.flags == UP | resident
    assert len(key.handle) <= 128
    for counter, data in enumerate([b"", b"x", bytes(1_000_000)], start=1):
        signature = provider.sign(key, data, flags=UP | FORCE | RESIDENT)
        assert (signature.flags, signature.counter) == (UP, counter)
        assert (signature.s is None) == (alg == ED25519)
        assert is_valid(key, signature, data)
        assert not is_valid(key, signature, data + b"!")
    assert len(provider.resident_keys()) == (1 if resident else 0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("flags", [0, UP, UV, UP | UV])
def test_without_a_pin_the_flags_are_those_asked_for(provider, flags):
    assert provider.sign(provider.enroll(), flags=flags).flags == flags


def test_resident_keys_are_listed_oldest_first(provider):
    made = [
        provider.enroll(alg, application, UP | RESIDENT | flags, options=[(b"user", user, 1)])
        for alg, application, flags, user in [
            (ED25519, b"ssh:z", 0, b"b"),
            (ECDSA, b"ssh:", UV, b"u" * 31),
            (ECDSA, b"ssh:z", 0, b"a"),
        ]
    ]
    listed = provider.resident_keys(pin=b"")
    assert [(key.alg, key.application, key.public_key, key.handle) for key in listed] == [
        (key.alg, key.application, key.public_key, key.handle) for key in made
    ]
    assert [key.flags for key in listed] == [0, UV, 0]
    assert [key.user_id for key in listed] == [name.ljust(32, b"\0") for name in (b"b", b"u" * 31, b"a")]
    assert {(key.signature, key.certificate, key.authdata) for key in listed} == {(None, None, None)}


def test_a_resident_key_is_replaced_only_by_force(provider):
    first = provider.enroll(flags=UP | RESIDENT)
    assert provider.resident_keys()[0].user_id == bytes(32)
    assert code_of(provider.enroll, ED25519, flags=UP | RESIDENT) == EXISTS
    assert is_valid(first, provider.sign(first))

    second = provider.enroll(flags=UP | RESIDENT | FORCE)
    assert [key.handle for key in provider.resident_keys()] == [second.handle]
    assert code_of(provider.sign, first) == NO_DEVICE


def test_a_pin_guards_listing_and_verification(sk, provider):
    key, guarded = provider.enroll(), provider.enroll(flags=UP | UV)
    assert provider.sign(guarded, flags=UP).flags == UP | UV
    sk("pin", "set", "pässword")
    pin = "pässword".encode()

    assert provider.sign(key).flags == UP
    assert provider.sign(key, pin=pin).flags == UP | UV
    assert provider.resident_keys(pin=pin) == []
    for missing in (None, b""):
        assert code_of(provider.resident_keys, pin=missing) == PIN_REQUIRED
        assert code_of(provider.sign, key, flags=UP | UV, pin=missing) == PIN_REQUIRED
        assert code_of(provider.sign, guarded, pin=missing) == PIN_REQUIRED
    assert sk.json("pin")["retries"] == 8


def test_eight_wrong_pins_block_the_right_one_until_it_is_unblocked(sk, provider, capfd):
    sk("init", "--pin", "right-pin")
    assert code_of(provider.resident_keys, pin=b"wrong-pin") == PIN_REQUIRED
    provider.resident_keys(pin=b"right-pin")
    for left in reversed(range(8)):
        assert code_of(provider.resident_keys, pin=b"wrong-pin") == PIN_REQUIRED
        assert sk.json("pin")["retries"] == left

    assert code_of(provider.resident_keys, pin=b"right-pin") == PIN_REQUIRED
    printed = capfd.readouterr().err
    assert "blocked" in printed.splitlines()[-1]
    sk("pin", "unblock")
    assert provider.resident_keys(pin=b"right-pin") == []
    assert "-pin" not in printed + "".join(path.read_text() for path in sk.home.iterdir())


def test_the_same_seed_gives_the_same_keys_and_signatures(provider, tmp_path, monkeypatch):
    def transcript(name, seed):
        monkeypatch.setenv("SK_SOFT_HOME", str(tmp_path / name))
        monkeypatch.setenv("SK_SOFT_SEED", seed)
        monkeypatch.delenv("SK_SOFT_FAULTS", raising=False)
        keys = [
            provider.enroll(alg, flags=flags)
            for alg, flags in [(ECDSA, UP), (ED25519, UP), (ECDSA, RESIDENT)]
        ]
        honest = [provider.sign(key) for key in keys]
        monkeypatch.setenv("SK_SOFT_FAULTS", "short-r,short-s")
        return keys + honest + [provider.sign(keys[0])]

    first = transcript("first", "seed")
    assert transcript("second", "seed") == first
    for other in (transcript("third", "other seed"), transcript("unseeded", "")):
        assert all(a != b for a, b in zip(first, other, strict=True))
    assert transcript("unseeded too", "")[0] != other[0]


def test_a_copied_folder_is_a_clone(sk, provider, monkeypatch):
    key = provider.enroll()
    provider.sign(key)
    clone = shutil.copytree(sk.home, sk.folder / "clone")
    assert provider.sign(key).counter == 2
    monkeypatch.setenv("SK_SOFT_HOME", str(clone))
    signature = provider.sign(key)
    assert signature.counter == 2
    assert is_valid(key, signature)


def test_the_counter_stops_at_its_limit(sk, provider, capfd):
    key = provider.enroll()
    sk("counter", 2**32 - 2)
    assert provider.sign(key).counter == 2**32 - 1
    assert code_of(provider.sign, key) == GENERAL
    assert "counter is at its limit" in capfd.readouterr().err
    assert sk("counter").stdout == f"{2**32 - 1}\n"


@pytest.mark.parametrize(
    ("setting", "version"), [("", 0xA0000), ("0x00090000", 0x90000), (" 0X90000\r", 0x90000), ("nine", 0)]
)
def test_the_api_version_follows_its_variable(provider, monkeypatch, capfd, setting, version):
    monkeypatch.setenv("SK_SOFT_API_VERSION", setting)
    assert provider.raw.sk_api_version() == version
    assert ("SK_SOFT_API_VERSION" in capfd.readouterr().err) == (version == 0)


@pytest.mark.parametrize(
    ("variable", "below"),
    [("XDG_STATE_HOME", "sk-soft"), ("HOME", ".local/state/sk-soft"), ("SK_SOFT_HOME", "")],
)
def test_first_use_makes_a_private_token_in_the_default_place(
    provider, tmp_path, monkeypatch, variable, below
):
    (tmp_path / "place").mkdir(0o755)
    monkeypatch.delenv("SK_SOFT_HOME")
    monkeypatch.setenv(variable, str(tmp_path / "place"))
    provider.enroll(flags=RESIDENT)
    home = tmp_path / "place" / below
    assert (home / "token.json").exists()
    assert [path for path in [home, *home.rglob("*")] if path.stat().st_mode & 0o077] == []


def test_the_journal_has_a_line_for_each_request(sk, provider):
    key = provider.enroll(application=b'ssh:"\n', flags=RESIDENT)
    provider.resident_keys()
    provider.sign(key)
    code_of(provider.sign, replace(key, handle=b"?"))

    enrolled, listed, signed, failed = sk.journal()
    assert signed.pop("time").endswith("Z")
    assert signed == {
        "pid": os.getpid(),
        "front": "provider",
        "operation": "sign",
        "application": 'ssh:"\n',
        "key": sk.json("key", "list")[0]["id"],
        "flags": 1,
        "counter": 1,
        "faults": [],
        "not_fired": [],
        "result": "ok",
        "reason": None,
    }
    assert (enrolled["operation"], enrolled["key"], listed["operation"]) == ("enroll", signed["key"], "list")
    assert failed["result"] == "failed" and "unknown key handle" in failed["reason"]
    assert len(sk("log").stdout.splitlines()) == 5
    assert sk.json("log", "--last", "1") == [failed]
