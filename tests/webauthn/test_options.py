"""Options are read in every shape that servers give them, and bad ones get a message that names the cause."""

import base64
import json

import pytest
from passkey_client import ORIGIN, creation, request
from sites.application import encode

CHALLENGE, HANDLE = b"\xfb\xff" * 40, b"\xff\xfe\xfd\x00"

ENVELOPES = {
    "bare": lambda options: options,
    "fido2": lambda options: {"publicKey": options},
    "allauth": lambda options: {"status": 200, "data": {"creation_options": {"publicKey": options}}},
    "NpgsqlRest": lambda options: options | {"challengeId": "1", "userContext": {"userName": "alice"}},
    "in a list": lambda options: [{"challenge": None, "options": options}],
    "encoded twice": lambda options: {"options": json.dumps(options)},
    "a list, encoded three times": lambda options: json.dumps(json.dumps(" " + json.dumps([options]))),
    "under challenge": lambda options: {"user": "alice", "challenge": options},
    "as text under challenge": lambda options: {"rpId": "example.org", "challenge": json.dumps(options)},
    "Authentik": lambda options: [{"challenge": {}}, {"challenge": options}, {"challenge": ""}],
    "beside what is no bytes": lambda options: {
        "challenge": True,
        "a": {"challenge": "log in"},
        "b": options,
    },
    "challenge repeated": lambda options: {"challenge": options["challenge"], "publicKey": options},
    "nulls": lambda options: options | {"timeout": None, "excludeCredentials": None, "extensions": None},
    "numbers as text": lambda options: options | {"pubKeyCredParams": [{"type": "public-key", "alg": "-7"}]},
    "unknown values": lambda options: options | {"attestation": "new", "hints": ["new"], "new": {"a": 1}},
}
BYTES = {
    "base64url": encode,
    "PostgreSQL": lambda data: base64.encodebytes(data).decode().strip(),
    "PHP": lambda data: f"=?BINARY?B?{base64.b64encode(data).decode()}?=",
    "Buffer": lambda data: {"type": "Buffer", "data": list(data)},
    "Java": lambda data: [byte - 256 * (byte > 127) for byte in data],
    "Uint8Array": lambda data: dict(enumerate(data)),
}


def options(write=encode):
    user = {"id": write(HANDLE), "name": "zoë", "displayName": ""}
    return creation(challenge=write(CHALLENGE)) | {"user": user}


def assert_was_read(sk, response):
    client_data = json.loads(base64.urlsafe_b64decode(response["response"]["clientDataJSON"] + "=="))
    assert client_data["challenge"] == encode(CHALLENGE)
    assert [(key["user"], key["user_id"]) for key in sk.json("key", "list")] == [("zoë", HANDLE.hex())]


@pytest.mark.parametrize("envelope", ENVELOPES)
def test_envelopes(sk, client, envelope):
    assert_was_read(sk, client.create(ENVELOPES[envelope](options())))


@pytest.mark.parametrize("form", BYTES)
def test_forms_of_bytes(sk, client, form):
    assert_was_read(sk, client.create(options(BYTES[form])))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_they_are_saved(sk, encoding):
    text = json.dumps(options(), indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (sk.folder / "options.json").write_bytes(text.encode(encoding))
    assert_was_read(sk, json.loads(sk("webauthn", "create", "--origin", ORIGIN, "options.json").stdout))


def nested(depth):
    return "[" * (depth - 1) + '{"challenge": "AA"}' + "]" * (depth - 1)


BAD = {
    "the input is empty": "\n",
    'is not JSON: expected value at line 1 column 1; it starts "<h1>429': "<h1>429 Too Many Requests</h1>",
    'no object in the input has a challenge; it starts "{\\"error': {"error": "log in first"},
    'two objects have a challenge, at ".a" and ".b.0"': {"a": creation(), "b": [creation()]},
    'two objects have a challenge, at ".a" and ".b"': {"a": creation(), "b": json.dumps(creation())},
    'two objects have a challenge, at "." and ".0"': creation() | {"0": {"challenge": "AAEC"}},
    'at ".challenge.0" and ".challenge.1"': {"challenge": [creation(), creation(challenge={})]},
    "user is empty, and challenge: its bytes are lost": creation(challenge={}) | {"user": {}},
    "challenge: its bytes are lost": creation(challenge={}),
    "challenge: it is not base64": creation(challenge="a b!"),
    "excludeCredentials[0].id: its bytes are lost": creation(excludeCredentials=[{"type": "", "id": {}}]),
    "missing field `rp`": request(),
    "user.id has 0 bytes": creation(""),
    "user.id has 65 bytes": creation("u" * 65),
    "larger than the limit of 1048576 bytes": json.dumps(creation()).ljust(2**20 + 1),
    "nested deeper than the limit of 64": nested(65),
    "the input is nested deeper": "[" * 500_000,
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_options(sk, client, cause):
    message = client.refusal("create", BAD[cause])
    assert message.startswith("TypeError: ") and cause in message and "\n" not in message
    assert sk.json("key", "list") == []
    assert [entry["result"] for entry in sk.journal()] == ["failed"]


def test_a_refusal_as_json(sk, client):
    failed = client.run("get", request(), "--json", status=1)
    message = 'the token has no discoverable credential for "example.org"'
    assert json.loads(failed.stdout) == {"error": {"name": "NotAllowedError", "message": message}}
    assert failed.stderr == f"sk-soft: NotAllowedError: {message}\n"
    assert client.create(creation(), "--json")["id"] == client.get(request(), "--json")["id"]
    untold = client.run("get", request(), "--json", faults="damage=drop:clientData.absent", status=1)
    assert json.loads(untold.stdout)["error"]["name"] is None


def test_names_are_converted_as_by_a_browser(sk, client):
    for at, name in enumerate([[], 7, 1.0, None, ["a", None, True], {}]):
        client.create(creation() | {"user": {"id": [at], "name": name, "displayName": name}})
    names = ["", "7", "1", "null", "a,,true", "[object Object]"]
    assert [key["user"] or "" for key in sk.json("key", "list")] == names


def test_input_at_the_limits_is_taken(client):
    made = client.create(json.dumps(creation("u" * 64)).ljust(2**20))
    assert client.get(nested(64))["id"] == made["id"]


def test_endless_input_and_a_missing_file(sk):
    get = ["webauthn", "get", "--origin", ORIGIN]
    assert "larger than the limit" in sk(*get, "/dev/zero", status=1).stderr
    assert 'cannot read "absent.json"' in sk(*get, "absent.json", status=1).stderr
