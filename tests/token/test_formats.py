"""Tokens from other releases, and tokens that people have edited."""

import json
import re
import shutil
from pathlib import Path

import pytest
from fido2.ctap2 import ClientPin, CredentialManagement, LargeBlobs, PinProtocolV2
from support.command import snapshot
from support.provider import GENERAL, PIN_REQUIRED, RESIDENT, UP, UV, Key, code_of
from support.pty_device import PtyDevice
from support.saving import SAVED_FORMS
from support.verify import is_valid, joined

FORMAT_1 = Path(__file__).with_name("format-1")


@pytest.fixture
def recorded(sk):
    """Puts the committed token of format 1 in place, and returns what was recorded with it."""
    shutil.copytree(FORMAT_1 / "token", sk.home)
    return json.loads((FORMAT_1 / "expected.json").read_text())


def key_of(record):
    points = {name: bytes.fromhex(record[name]) for name in ("public_key", "handle")}
    return Key(record["alg"], record["application"].encode(), record["flags"], **points)


def test_a_token_of_format_1_opens_whole(sk, provider, recorded):
    pin = recorded["pin"].encode()
    keys = [key_of(record) for record in recorded["keys"]]
    assert sk.json("pin") == {"set": True, "retries": 7}
    assert sk.json("fault", "list") == [{"fault": "counter=7", "after": 100, "times": 2}]
    assert [entry["operation"] for entry in sk.journal()] == recorded["journal_operations"]
    resident = [key.handle for key in keys if key.flags & RESIDENT]
    assert [
        key.handle for key in provider.resident_keys(pin) if key.application.startswith(b"ssh:")
    ] == resident

    for counter, key in enumerate(keys, start=recorded["counter"] + 1):
        if key.flags & UV:
            assert code_of(provider.sign, key) == PIN_REQUIRED
        signature = provider.sign(key, pin=pin)
        assert (signature.flags, signature.counter) == (UP | UV, counter)
        assert is_valid(key, signature)


def stored_over_ctap(sk, credential_id, pin):
    """All that a browser can read back from the token about one passkey."""
    with PtyDevice(sk) as device:
        ctap, protocol = device.ctap2(), PinProtocolV2()
        permissions = ClientPin.PERMISSION.GET_ASSERTION
        token = ClientPin(ctap, protocol).get_pin_token(pin, permissions, "example.com")
        agreement, secret = protocol.encapsulate(ctap.client_pin(2, ClientPin.CMD.GET_KEY_AGREEMENT)[1])
        salt = protocol.encrypt(secret, bytes(32))
        hmac_secret = {1: agreement, 2: salt, 3: protocol.authenticate(secret, salt), 4: 2}
        reply = ctap.get_assertion(
            "example.com",
            bytes(32),
            extensions={"hmac-secret": hmac_secret, "credBlob": True, "largeBlobKey": True},
            pin_uv_param=protocol.authenticate(token, bytes(32)),
            pin_uv_protocol=2,
        )
        assert reply.credential["id"].hex() == credential_id
        token = ClientPin(ctap, protocol).get_pin_token(pin, ClientPin.PERMISSION.CREDENTIAL_MGMT)
        (listed,) = CredentialManagement(ctap, protocol, token).enumerate_creds(reply.auth_data.rp_id_hash)
        return {
            "user_name": listed[CredentialManagement.RESULT.USER]["name"],
            "hmac_secret": protocol.decrypt(secret, reply.auth_data.extensions["hmac-secret"]).hex(),
            "cred_blob": reply.auth_data.extensions["credBlob"].decode(),
            "large_blob": LargeBlobs(ctap).get_blob(reply.large_blob_key).decode(),
            "min_pin_length": ctap.info.min_pin_length,
        }


def test_format_1_keeps_a_passkeys_secrets(sk, recorded):
    assert stored_over_ctap(sk, recorded["passkey_id"], recorded["pin"]) == recorded["passkey"]


def test_format_1_still_replays_and_derives_the_same_bytes(provider, recorded, monkeypatch):
    assert provider.enroll().public_key.hex() == recorded["next_public_key"]
    monkeypatch.setenv("SK_SOFT_FAULTS", "replay")
    assert joined(provider.sign(key_of(recorded["keys"][0]))).hex() == recorded["last_signature"]


def test_a_newer_format_is_refused_by_name_and_left_alone(sk, provider, capfd):
    key = provider.enroll()
    (sk.home / "token.json").write_text('{"format": 2, "vault": []}')
    before = snapshot(sk.home)

    for call, arguments in [(provider.enroll, []), (provider.sign, [key]), (provider.resident_keys, [])]:
        assert code_of(call, *arguments) == GENERAL
        assert "has format 2, newer than format 1" in capfd.readouterr().err
    commands = ["init", "init --force", "key add", "counter 5", "pin clear", "fault add no-up", "fault clear"]
    for command in [*commands, "log", "status", "touch"]:
        assert "has format 2" in sk(*command.split(), status=1).stderr
    assert snapshot(sk.home) == before


@pytest.mark.parametrize("save", SAVED_FORMS.values(), ids=SAVED_FORMS)
def test_files_saved_by_an_editor_still_open(sk, provider, save):
    key = provider.enroll(flags=RESIDENT)
    (sk.home / "state.json").write_text('{"keys_made": 1,\n"counter": 41}\n')
    (sk.home / "faults.json").write_text('{"faults": [\n{"fault": " No-UP ", "times": 1}]}\n')
    for path in sk.home.rglob("*.json"):
        path.write_bytes(save(path.read_text()))
    (sk.home / "keys/notes.json~").write_text("not a key")

    signatures = [provider.sign(key) for _ in range(2)]
    assert [(signature.flags, signature.counter) for signature in signatures] == [(0, 42), (UP, 43)]
    assert all(is_valid(key, signature) for signature in signatures)
    assert len(provider.resident_keys()) == 1


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("state.json", '{"counter": 5, "keys_made": 1,}', "trailing comma at line 1"),
        ("state.json", '{"countre": 5, "keys_made": 1}', "unknown field `countre`"),
        ("state.json", '{"counter": -5, "keys_made": 1}', "expected u32"),
        ("faults.json", '{"faults": [{"fault": "no-pu"}]}', 'unknown fault "no-pu"'),
        ("faults.json", '{"faults": [{"fault": "no-up", "time": 1}]}', "unknown field `time`"),
        ("token.json", " " * 300_000, "limit of 262144 bytes"),
    ],
    ids=range(6),
)
def test_a_slip_in_an_edit_is_named(sk, provider, capfd, name, text, cause):
    key = provider.enroll()
    (sk.home / name).write_text(text)
    assert code_of(provider.sign, key) == GENERAL
    printed = capfd.readouterr().err
    assert name in printed and cause in printed
    sk("init", "--force")
    assert provider.sign(provider.enroll()).flags == UP


def test_a_pin_typed_into_the_file_is_not_echoed(sk):
    sk("init")
    path = sk.home / "token.json"
    path.write_text(path.read_text().replace('"pin": null', '"pin": "hunter22"'))
    printed = sk("pin", status=1).stderr
    assert "at line 5" in printed and "hunter22" not in printed


@pytest.mark.parametrize(
    ("field", "cause"), [("private_key", "key was edited"), ("application", "do not agree")]
)
def test_an_edit_that_would_make_a_key_lie_is_refused(sk, field, cause):
    sk("key", "add")
    (path,) = sk.home.glob("keys/*.json")
    path.write_text(re.sub(f'("{field}": ").{{4}}', r"\g<1>0123", path.read_text()))
    assert cause in sk("key", "list", status=1).stderr
