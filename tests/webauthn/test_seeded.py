"""`passkey add` gives what a database needs, and its passkeys move to and from Playwright and DevTools."""

import json

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from fido2 import cbor
from passkey_client import ORIGIN, RP_ID, Response, creation, request
from sites.application import decode, encode
from support import ROOT
from support.command import snapshot
from support.devtools import add_authenticator, ceremony, chromium_page
from support.pty_device import PtyDevice
from webauthn.helpers.exceptions import InvalidAuthenticationResponse

import webauthn

DER, PKCS8 = serialization.Encoding.DER, serialization.PrivateFormat.PKCS8


def add(sk, *words, rp_id=RP_ID):
    return json.loads(sk("passkey", "add", "--rp-id", rp_id, *words).stdout)


def pkcs8(key):
    return encode(key.private_bytes(DER, PKCS8, serialization.NoEncryption()))


class Row:
    """A site's record of a passkey. PyPI's `webauthn` judges its logins."""

    def __init__(self, passkey, origin=ORIGIN):
        self.passkey, self.counter, self.origin = passkey, passkey["signCount"], origin

    def log_in(self, answer, *allowed):
        options = request(*allowed, rpId=self.passkey["rpId"])
        response = answer(options)
        assert response["id"] == self.passkey["id"]
        self.counter = webauthn.verify_authentication_response(
            credential=dict(response),
            expected_challenge=decode(options["challenge"]),
            expected_rp_id=self.passkey["rpId"],
            expected_origin=self.origin,
            credential_public_key=decode(self.passkey["coseKey"]),
            credential_current_sign_count=self.counter,
            require_user_verification=True,
        ).new_sign_count
        assert response["response"]["userHandle"] == self.passkey["userHandle"]


@pytest.mark.parametrize("algorithm", ["es256", "ed25519", "rs256"])
def test_a_seeded_user_logs_in(sk, client, algorithm):
    sk("counter", 40)
    passkey = add(sk, "--user=alice", f"--algorithm={algorithm}")
    add(sk, "--user=bob"), sk("key", "add")
    assert [it["user"] for it in json.loads(sk("passkey", "list").stdout)] == ["alice", "bob"]
    assert (passkey["signCount"], passkey["privateKey"] is None) == (40, algorithm == "rs256")
    row = Row(passkey)
    with pytest.raises(InvalidAuthenticationResponse, match="sign count of 40 was not greater"):
        row.log_in(lambda options: client.get(options, faults="counter-stuck"), passkey)
    row.log_in(client.get, passkey)
    row.log_in(lambda options: client.get(options, "--user=alice"))


def test_any_id_may_be_given(sk, client):
    """The token's own ids start with 1 to 4, and those of a chosen length are found by their start."""
    ids = [bytes([first]) * length for first in range(5) for length in (1, 16, 32)] + [b"\xfb" * 1023]
    passkeys = [add(sk, f"--user={at}", "--id", encode(id)) for at, id in enumerate(ids)]
    for id, passkey in zip(ids, passkeys, strict=True):
        assert passkey["id"] == encode(id)
        Row(passkey).log_in(client.get, passkey)
    assert not any(entry["faults"] for entry in sk.journal())

    like_a_stand_in = passkeys[ids.index(b"\3" * 16)]
    assert client.get(request(like_a_stand_in), faults="unregistered-key")["id"] == encode(b"\3" * 17)
    with PtyDevice(sk) as device:
        allowed = [{"type": "public-key", "id": b"\3" * 16}]
        assert device.ctap2().get_assertion(RP_ID, bytes(32), allowed).credential["id"] == b"\3" * 16
    assert not sk.journal()[-1]["faults"]
    sk("key", "remove", sk.journal()[-1]["key"])
    assert "no credential of the allow list" in client.refusal("get", request(like_a_stand_in))


@pytest.mark.parametrize(
    "key",
    [ec.generate_private_key(ec.SECP256R1()), ed25519.Ed25519PrivateKey.generate()],
    ids=["es256", "ed25519"],
)
def test_a_given_key_comes_out_again(sk, client, key):
    passkey = add(sk, "--user-handle=+/8=", "--private-key", pkcs8(key), "--sign-count=7")
    assert (passkey["userHandle"], passkey["user"], passkey["signCount"]) == ("-_8", None, 7)
    assert serialization.load_der_public_key(decode(passkey["publicKey"])) == key.public_key()
    assert pkcs8(serialization.load_der_private_key(decode(passkey["privateKey"]), None)) == pkcs8(key)
    Row(passkey).log_in(client.get)

    (sk.folder / "key.der").write_bytes(decode(pkcs8(key)))
    again = add(
        sk, "--user-handle=-_8", f"--id={passkey['id']}", "--from=key.der", "--sign-count=2", "--force"
    )
    assert again == passkey | {"signCount": 2}
    assert client.get(request(again)).auth_data.counter == 9


def test_a_replaced_passkey_keeps_the_names_that_are_not_given(sk):
    add(sk, "--user-handle=AQ", "--user=alice", "--display-name=Alice A")
    add(sk, "--user-handle=Ag", "--user=bob")
    for words, names in [
        ([], ("alice", "Alice A")),
        (["--user=alice"], ("alice", "Alice A")),
        (["--display-name=Al"], ("alice", "Al")),
        (["--user=carol"], ("carol", "carol")),
    ]:
        again = add(sk, "--user-handle=AQ", "--force", *words)
        assert (again["user"], again["displayName"]) == names


@pytest.mark.parametrize("faults", ["", "create:id-length=16"])
def test_the_id_of_a_non_resident_credential_is_refused(sk, client, faults):
    made = client.create(creation() | {"authenticatorSelection": {}}, faults=faults)
    for rp_id in (RP_ID, "other.example"):
        words = ["--rp-id", rp_id, "--user=bob", f"--id={made['id']}", "--force"]
        assert "non-resident credential" in sk("passkey", "add", *words, status=1).stderr
    assert client.get(request(made))["id"] == made["id"]


def test_a_refusal_names_its_cause_and_changes_nothing(sk):
    add(sk, "--user=alice", "--id=AAEC")
    before = snapshot(sk.home, skip=["journal.jsonl"])
    key = pkcs8(ec.generate_private_key(ec.SECP256R1()))
    for cause, *words in [
        ("give --force", "--user=alice"),
        ("another passkey of this token has that id", "--user=bob", "--id=AAEC", "--force"),
        ("--id has 0 bytes", "--user=bob", "--id="),
        ("--id has 1024 bytes", "--user=bob", f"--id={encode(bytes(1024))}"),
        ("--user-handle has 65 bytes", f"--user-handle={encode(bytes(65))}"),
        ("--private-key is not base64", "--user=bob", f"--private-key={key}!"),
        ("P-256 or Ed25519", "--user=bob", f"--private-key={pkcs8(rsa.generate_private_key(65537, 1024))}"),
        ("not the private key's", "--user=bob", f"--private-key={key}", "--public-key=AAEC"),
    ]:
        said = sk("passkey", "add", "--rp-id", RP_ID, *words, status=1).stderr
        assert cause in said and key not in said
    assert "not a host's name" in sk("passkey", "add", "--user=bob", "--rp-id", ORIGIN, status=1).stderr
    assert snapshot(sk.home, skip=["journal.jsonl"]) == before

    sk("init", "--force", "--profile=synced")
    assert "no counter" in sk("passkey", "add", "--rp-id=a", "--user=b", "--sign-count=1", status=1).stderr
    passkey = add(sk, "--user=alice")
    assert (passkey["signCount"], passkey["backupEligible"], passkey["backedUp"]) == (0, True, True)


@pytest.mark.slow
def test_passkeys_move_to_and_from_devtools_and_playwright(sk, client, monkeypatch):
    """One test, since starting a browser costs more than all of this. The counter must rise at every move."""
    monkeypatch.syspath_prepend(ROOT / "python")
    monkeypatch.setenv("PATH", sk.env["PATH"])
    import sk_soft

    token = sk_soft.Token(sk.home)
    with chromium_page() as page:
        origin = page.url.rstrip("/")
        theirs = lambda options: ceremony(page, "get", options)  # noqa: E731
        ours = lambda options: client.get(options, origin=origin)  # noqa: E731

        def register_in_page():
            options = creation("carol", rp={"name": "Test"})
            made = Response(ceremony(page, "create", options))
            key = encode(cbor.encode(made.auth_data.credential_data.public_key))
            stored = {
                "id": made["id"],
                "rpId": "localhost",
                "userHandle": options["user"]["id"],
                "coseKey": key,
            }
            row = Row(stored | {"signCount": made.auth_data.counter}, origin)
            row.log_in(theirs, row.passkey)
            return row

        devtools = add_authenticator(page)
        rows = [
            Row(token.add_passkey("localhost", user=it, algorithm=it), origin) for it in ("es256", "ed25519")
        ]
        for row in rows:
            row.log_in(ours, row.passkey)
        for credential in json.loads(token("passkey", "list", "--devtools")):
            devtools("addCredential", credential=credential)
        for row in rows:
            row.log_in(theirs, row.passkey)

        rows.append(register_in_page())
        for it in devtools("getCredentials")["credentials"]:
            names = ["rpId", "userHandle", "privateKey", "signCount"]
            token.add_passkey(id=it["credentialId"], force=True, **{name: it[name] for name in names})
        for row in rows:
            row.log_in(ours, row.passkey)

        credentials = page.context.credentials
        credentials.install()
        (it,) = (it for it in token.passkeys("localhost") if it["id"] == rows[0].passkey["id"])
        credentials.create(
            it["rpId"],
            id=it["id"],
            user_handle=it["userHandle"],
            private_key=it["privateKey"],
            public_key=it["publicKey"],
            sign_count=it["signCount"],
        )
        rows[0].log_in(theirs, it)

        row = register_in_page()
        for credential in credentials.get():
            token.add_passkey(**credential, force=True)
        for it in (rows[0], row):
            it.log_in(ours, it.passkey)
