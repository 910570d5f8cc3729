"""A bad call gets the right code and one line with its cause, and harms neither host nor token."""

import ctypes as c
import os
import sys
from dataclasses import replace

import pytest
from support import ROOT
from support.command import snapshot
from support.openssh import keygen
from support.provider import ED25519, GENERAL, NO_DEVICE, RESIDENT, UNSUPPORTED, UP, code_of
from support.verify import is_valid


@pytest.fixture(params=[UP, UP | RESIDENT], ids=["sealed", "resident"])
def key(request, sk, provider):
    """A key that must still sign, in an unchanged token, after the test."""
    key = provider.enroll(flags=request.param)
    before = snapshot(sk.home, skip=["journal.jsonl"])
    yield key
    assert snapshot(sk.home, skip=["journal.jsonl"]) == before
    assert is_valid(key, provider.sign(key))


@pytest.fixture
def expect(capfd):
    def check(got, code, cause):
        printed = capfd.readouterr()
        assert (got, printed.out, printed.err.count("\n")) == (code, "", 1), printed.err
        assert cause in printed.err

    return check


def test_null_pointers(provider, key, expect):
    size, out, count = c.c_size_t, c.c_void_p(), c.c_size_t()
    calls = {
        "sk_enroll": (
            [0, b"c", size(1), b"ssh:", UP, None, None, c.byref(out)],
            {1: "challenge", 3: "application", 7: "response"},
        ),
        "sk_sign": (
            [0, b"d", size(1), b"ssh:", key.handle, size(len(key.handle)), UP, None, None, c.byref(out)],
            {1: "data", 3: "application", 4: "key handle", 9: "response"},
        ),
        "sk_load_resident_keys": (
            [None, None, c.byref(out), c.byref(count)],
            {3: "key count", 2: "key list"},
        ),
    }
    for function, (arguments, pointers) in calls.items():
        for place, name in pointers.items():
            out.value = 0xBAD
            code = getattr(provider.raw, function)(*arguments[:place], None, *arguments[place + 1 :])
            expect(code, GENERAL, f"{function}: the {name} is a null pointer")
            assert out.value is None or name in ("response", "key list")
    expect(code_of(provider.sign, key, options=[(None, b"", 0)]), GENERAL, "option's name is a null pointer")


def test_an_unknown_algorithm(provider, key, expect):
    expect(code_of(provider.enroll, 7), UNSUPPORTED, "unknown algorithm 7")
    expect(code_of(provider.sign, replace(key, alg=7)), UNSUPPORTED, "unknown algorithm 7")
    expect(code_of(provider.sign, replace(key, alg=ED25519)), NO_DEVICE, "is for an ecdsa key")


def test_an_unknown_option_fails_only_if_required(provider, key, expect):
    required = [(b"device", b"/dev/any", 1), (b"col\nour", b"red", 1)]
    for call, arguments in [(provider.enroll, []), (provider.sign, [key]), (provider.resident_keys, [])]:
        expect(code_of(call, *arguments, options=required), UNSUPPORTED, 'required option "col\\nour"')
    assert code_of(provider.resident_keys, options=[(b"colour", None, 0), (b"device", b"/dev/any", 1)]) == 0


def test_bad_texts(provider, key, expect):
    expect(code_of(provider.enroll, options=[(b"user", b"u" * 32, 0)]), GENERAL, "the limit is 31")
    expect(code_of(provider.enroll, application=b"ssh:\xff"), GENERAL, "not UTF-8")
    expect(code_of(provider.enroll, application=b"a" * 5000, flags=RESIDENT), GENERAL, "the limit is 4096")


def test_cut_grown_and_changed_handles(provider, key, expect):
    handle = key.handle
    cut = [handle[:length] for length in range(len(handle))]
    changed = [handle[:at] + bytes([handle[at] ^ 1]) + handle[at + 1 :] for at in range(len(handle))]
    for bad in [*cut, *changed, handle + b"\0", bytes(100_000)]:
        expect(code_of(provider.sign, replace(key, handle=bad)), NO_DEVICE, "unknown key handle")


def test_a_handle_of_another_token(sk, provider, key, expect, monkeypatch):
    with monkeypatch.context() as other:
        other.setenv("SK_SOFT_HOME", str(sk.folder / "other"))
        foreign = provider.enroll(flags=key.flags)
    expect(code_of(provider.sign, foreign), NO_DEVICE, "another token")


def test_a_wrong_application(provider, key, expect):
    expect(code_of(provider.sign, replace(key, application=b"ssh:x")), NO_DEVICE, "another application")


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ("no-pu", 'unknown fault "no-pu";'),
        ("no-up no-uv", 'unknown fault "no-up no-uv"'),
        ("no-up=1", "write no-up, with no value"),
        ("flags", "write flags=0xNN"),
        ("flags=0x100", "0x00 to 0xff"),
        ("counter=-1", "0 to 4294967295"),
        ("counter=4294967296", "0 to 4294967295"),
        ("touch-delay=500", "a unit, such as 500ms"),
        ("error=0", "provider code (negative)"),
        ("no-up," * 1000, "limit of 4096 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_misspelt_fault_never_signs(provider, key, expect, monkeypatch, faults, cause):
    with monkeypatch.context() as slip:
        slip.setenv("SK_SOFT_FAULTS", faults)
        for call, arguments in [(provider.enroll, []), (provider.sign, [key]), (provider.resident_keys, [])]:
            expect(code_of(call, *arguments), GENERAL, cause)


@pytest.mark.parametrize("name", ["token.json", "state.json", "faults.json", "keys/*.json"])
@pytest.mark.parametrize("content", [b"", b'{"format": 1, "sec', b"\xff\x00\x9c", b"[]", b'{"colour": 1}'])
def test_a_damaged_file_is_named_and_kept(sk, provider, expect, name, content):
    key = provider.enroll(flags=RESIDENT)
    sk("fault", "add", "no-uv")
    (path,) = sk.home.glob(name)
    whole = path.read_bytes()
    path.write_bytes(content)
    before = snapshot(sk.home, skip=["journal.jsonl"])

    expect(code_of(provider.sign, key), GENERAL, f'the token is damaged: "{path}"')
    assert "already exists" in sk("init", status=1).stderr
    assert snapshot(sk.home, skip=["journal.jsonl"]) == before
    path.write_bytes(whole)
    assert is_valid(key, provider.sign(key))


@pytest.mark.parametrize("name", ["token.json", "state.json"])
def test_a_lost_file_is_not_made_anew(sk, provider, expect, name):
    key = provider.enroll()
    (sk.home / name).unlink()
    expect(code_of(provider.sign, key), GENERAL, f'{name}": it is missing')
    assert not (sk.home / name).exists()
    assert "damaged" in sk("status", status=1).stderr


def test_a_file_in_place_of_the_folder(sk, provider, expect):
    sk.home.write_text("mine")
    expect(code_of(provider.enroll), GENERAL, "Not a directory")
    assert sk.home.read_text() == "mine"


def test_a_read_only_token(unprivileged):
    sk = unprivileged
    keygen(sk)
    sign = ["ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id"]
    before = snapshot(sk.home)
    sk.execute("chmod", "-R", "u-w", sk.home)
    refused = sk.run(*sign, status=255).stderr
    assert f'sk_sign: cannot write "{sk.home}/state.json": Permission denied' in refused
    assert snapshot(sk.home) == before
    sk.execute("chmod", "-R", "u+w", sk.home)
    sk.run(*sign)


HOST = """
import os, signal, sys
from support.provider import ED25519, Provider, code_of
provider = Provider(sys.argv[1])
key = provider.enroll(ED25519)
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
{mishap}
codes = [code_of(provider.sign, key), code_of(provider.enroll, 7), code_of(provider.sign, key)]
os._exit(codes != [0, -2, 0])
"""


@pytest.mark.parametrize(
    "mishap",
    ["os.close(1); os.close(2)", "reader, writer = os.pipe(); os.dup2(writer, 2); os.close(reader)"],
    ids=["closed", "broken"],
)
def test_messages_to_a_bad_stderr_harm_neither_host_nor_token(sk, library, mishap):
    env = {"PYTHONPATH": ROOT / "tests", "SK_SOFT_FAULTS": "short-r"}
    sk.execute(sys.executable, "-c", HOST.format(mishap=mishap), library, env=env)
    assert sk("counter").stdout == "2\n"


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_does_not_lock_the_owner_out(sk, unprivileged):
    unprivileged("init")
    for command in ["key add", "fault add no-uv", "pin set 1234"]:
        sk(*command.split(), "--home", unprivileged.home)
    assert unprivileged.json("status")["resident_keys"] == 1
    unprivileged("key", "add", "--user", "second")
