"""Each fault changes what it promises in a WebAuthn response and nothing else, and the signature holds."""

import datetime
import io
import itertools
import json
import shutil

import cbor2
import fido2.attestation
import pytest
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import load_der_public_key
from fido2.cose import CoseKey
from fido2.ctap import CtapError
from passkey_client import ED25519, ES256, ES384, RS256, creation, request
from sites.application import decode, encode
from support.ctap import make, sign
from support.provider import Refused
from support.pty_device import PtyDevice
from support.verify import sha256

CHALLENGE = encode(bytes(range(32)))
CREATION = creation("carol", challenge=CHALLENGE, resident="discouraged", attestation="direct")
OTHER = object()


def holds(key, message, signature):
    try:
        key.verify(message, signature)
    except (InvalidSignature, ValueError):
        return False
    return True


def parts(response, key=None):
    """The response as a flat map, with whether it is validly signed in the signature's place."""
    text, data = response.part("clientDataJSON").decode(), response.part("authenticatorData")
    client = json.loads(text.removeprefix("\ufeff"))
    found = client | {
        "order": [name for name in client if name in ("type", "origin", "challenge")],
        "style": {mark for mark in ("\ufeff", "\\/") if mark in text},
        "outer type": response["type"],
        "results": response.results,
        "rp": data[:32],
        "flags": data[32],
        "counter": int.from_bytes(data[33:37]),
        "rest": data[37:],
        "id": response["id"],
        "rawId": response["rawId"],
    }
    found |= {
        name: value for name, value in response["response"].items() if name in ("userHandle", "transports")
    }
    if key:
        return found | {"signed": holds(key, response.signed, response.part("signature"))}
    id_end = 55 + int.from_bytes(data[53:55])
    cose = cbor2.load(io.BytesIO(data[id_end:]))
    statement = response.attestation["attStmt"]
    signer = CoseKey.parse(cose)
    if certificate := "x5c" in statement and x509.load_der_x509_certificate(statement["x5c"][0]):
        signer = CoseKey.for_alg(ES256).from_cryptography_key(certificate.public_key())
    assert response.attestation["authData"] == data
    return found | {
        "rest": data[id_end + len(cbor2.dumps(cose)) :],
        "inner id": encode(data[55:id_end]),
        "key": list(cose.items()),
        "publicKey": response["response"]["publicKey"],
        "format": response.attestation["fmt"],
        "issuer": certificate and certificate.issuer.rfc4514_string().split()[2],
        "expired": certificate and certificate.not_valid_after_utc < datetime.datetime.now(datetime.UTC),
        "signed": "sig" in statement and holds(signer, response.signed, statement["sig"]),
    }


def assert_changes(honest, lie, promise):
    changes = {
        name: lie.get(name, "gone")
        for name in honest | lie
        if honest.get(name, "gone") != lie.get(name, "gone")
    }
    assert changes == {
        name: changes.get(name) if value is OTHER else value for name, value in promise.items()
    }


def in_both(flags, other_type, extension):
    return {
        "no-up": {"flags": flags & ~0x01},
        "no-uv": {"flags": flags & ~0x04},
        "flags=0x47": {"flags": 0x47},
        "counter=7000": {"counter": 7000},
        "wrong-rp": {"rp": sha256(sha256(b"example.org"))},
        "rp-id=parent": {"rp": sha256(b"org")},
        "rp-id=subdomain": {"rp": sha256(b"other.example.org")},
        "rp-id=appid": {"rp": sha256(b"https://example.org")},
        "damage=drop:clientData.crossOrigin": {"crossOrigin": "gone"},
        "damage=retype:clientData.challenge": {"challenge": [CHALLENGE]},
        "damage=set:authData.signCount=h'00000100'": {"counter": 256},
        "damage=empty:credential.type": {"outer type": ""},
        "bs-without-be": {"flags": flags | 0x10},
        "reserved-bits": {"flags": flags | 0x22},
        "extension-data": {"flags": flags | 0x80, "rest": cbor2.dumps(extension)},
        "extension-data=unknown": {
            "flags": flags | 0x80,
            "rest": cbor2.dumps({"extensionOfTheFuture": True}),
        },
        "ed-without-data": {"flags": flags | 0x80},
        "trailing-bytes": {"rest": OTHER},
        "wrong-type": {"type": other_type},
        "other-challenge": {"challenge": OTHER},
        "empty-challenge": {"challenge": ""},
        "padded-challenge": {"challenge": f"{CHALLENGE}="},
        "origin=other": {"origin": "https://other.test"},
        "origin=suffix": {"origin": "https://xexample.org"},
        "origin=prefix": {"origin": "https://example.org.other.test"},
        "origin=http": {"origin": "http://example.org"},
        "origin=port": {"origin": "https://example.org:8443"},
        "origin=subdomain": {"origin": "https://other.example.org"},
        "origin=parent": {"origin": "https://org"},
        "origin=app": {"origin": "android:apk-key-hash:" + encode(sha256(b"https://example.org"))},
        'origin=android:A"b': {"origin": 'android:A"b'},
        "cross-origin": {"crossOrigin": True},
        "top-origin": {"crossOrigin": True, "topOrigin": "https://other.test"},
        "no-cross-origin-member": {"crossOrigin": "gone"},
        "extra-client-data": {"other_keys_can_be_added_here": OTHER},
        "client-data-order": {"order": ["challenge", "origin", "type"]},
        "escaped-slash": {"style": {"\\/"}},
        "bom": {"style": {"\ufeff"}},
        "wrong-credential-type": {"outer type": "password"},
        "unasked-client-extension": {"results": OTHER},
    }


NEW_ID = {"id": OTHER, "rawId": OTHER, "inner id": OTHER}
AT_REGISTRATION = in_both(0x45, "webauthn.get", {"credProtect": 1}) | {
    "no-at": {"flags": 0x05},
    "synced": {"flags": 0x5D, "counter": 0, **NEW_ID},
    "no-counter": {"counter": 0, **NEW_ID},
    "id-length=16": NEW_ID,
    "duplicate-id": NEW_ID,
    "duplicate-key": {"key": OTHER, "publicKey": OTHER, **NEW_ID},
    "reused-challenge": {"challenge": OTHER},
    "id-mismatch": {"id": OTHER, "rawId": OTHER},
    **{
        name: {"key": OTHER, "publicKey": OTHER, **NEW_ID}
        for name in ("alg=es384", "alg-not-offered", "zero-x")
    },
    "other-public-key": {"publicKey": OTHER},
    "damage=add:coseKey.key_ops=[2]": {"key": OTHER},
    "damage=set:attestationObject.fmt=Packed": {"format": "Packed"},
    "off-curve": {"key": OTHER, "publicKey": OTHER},
    "cose-order": {"key": OTHER},
    "attestation=none": {"format": "none", "issuer": False, "signed": False},
    "attestation=self": {"issuer": False},
    "attestation=untrusted": {"issuer": "key"},
    "attestation=expired": {"expired": True},
    "bad-attestation": {"signed": False},
    "attestation-flaw=expired": {"expired": True},
    "unknown-format": {"format": "sk-soft-unknown"},
    "none-with-statement": {"format": "none"},
    "unknown-transport": {"transports": ["usb", "wireless"]},
    "no-transports": {"transports": "gone"},
}
AT_LOGIN = in_both(0x05, "webauthn.create", {"credBlob": b""}) | {
    "bad-signature": {"signed": False},
    "wrong-key": {"signed": False},
    "raw-signature": {"signed": False},
    "loose-signature": {"signed": False},
    "at-in-login": {"flags": 0x45, "rest": OTHER},
    "be-appears": {"flags": 0x0D},
    "reused-challenge": {"challenge": "AAAA"},
    "replay-login": {"challenge": "AAAA", "counter": 1},
    "unregistered-key": {"id": OTHER, "rawId": OTHER, "signed": False},
    "wrong-user-handle": {"userHandle": encode(b"bob")},
    "no-user-handle": {"userHandle": "gone"},
    "no-user-handle=null": {"userHandle": None},
    "empty-user-handle": {"userHandle": ""},
    "id-mismatch": {"id": OTHER},
}


@pytest.fixture
def alice(sk, client):
    """The later of two passkeys, which has logged in once."""
    sk("init", "--seed", "lies")
    client.create(creation("bob"))
    made = client.create()
    client.get(request(challenge="AAAA"))
    return made


def compare(sk, table, prefix, run):
    """Runs each fault, given once and twice, from the state of the token where the honest run started."""
    saved = shutil.copytree(sk.home, sk.folder / "saved")
    honest = run("")
    assert honest["signed"]
    for (fault, promise), copies in itertools.product(table.items(), (1, 2)):
        shutil.rmtree(sk.home)
        shutil.copytree(saved, sk.home)
        print(fault, copies)
        assert_changes(honest, run(",".join([prefix + fault] * copies)), promise)
        entry = json.loads((sk.home / "journal.jsonl").read_text().splitlines()[-1])
        assert entry["faults"] == [prefix + fault] * copies


def test_lies_at_registration(sk, client, alice):
    def run(fault):
        return parts(client.create(CREATION, "--attestation=chain", faults=fault))

    compare(sk, AT_REGISTRATION, "create:", run)


def test_lies_at_login(sk, client, alice):
    key = alice.auth_data.credential_data.public_key
    compare(
        sk, AT_LOGIN, "", lambda fault: parts(client.get(request(challenge=CHALLENGE), faults=fault), key)
    )


def test_every_passkey_fault_has_its_promise(sk):
    kinds = [
        kind for kind in sk.json("fault", "kinds") if kind["teller"] == "key" or "webauthn" in kind["clients"]
    ]
    kinds = [kind for kind in kinds if not kind["name"].startswith("provider-")]
    elsewhere = {
        "registration": {
            "touch-denied",
            "touch-timeout",
            "touch-delay",
            "touch-manual",
            "error",
            "uv-failed",
        },
        "login": {kind["name"] for kind in kinds if not kind["passkeys_only"]}
        | {"be-vanishes", "bs-changes"},
    }
    for ceremony, table in [("registration", AT_REGISTRATION), ("login", AT_LOGIN)]:
        wanted = {kind["name"] for kind in kinds if ceremony in kind["ceremonies"]}
        assert {fault.split("=")[0] for fault in table} | elsewhere[ceremony] == wanted


def test_the_new_keys_are_what_they_are_said_to_be(client, alice):
    def made(fault):
        response = client.create(creation("carol"), faults=f"create:{fault}")
        return response, response.auth_data.credential_data

    assert made("duplicate-id")[0]["id"] == alice["id"]
    assert made("zero-x")[1].public_key[-2][0] == 0
    assert [made(it)[1].public_key[3] for it in ("alg-not-offered", "alg=es384", "alg=rs256")] == [
        ED25519,
        ES384,
        RS256,
    ]
    with pytest.raises(ValueError):
        load_der_public_key(made("off-curve")[0].part("publicKey"))
    for length in (16, 1023, 1024):
        response, key = made(f"id-length={length}")
        assert len(decode(response["id"])) == length
        for login in (client.get(), client.get(request(response))):
            assert login["id"] == response["id"] and holds(
                key.public_key, login.signed, login.part("signature")
            )


def test_a_registration_goes_back_to_the_last_honest_one(client, alice):
    def again(faults):
        return client.create(creation("mallory", [ED25519, ES256]), faults=faults)

    assert again("create:reused-challenge").client_data["challenge"] == alice.client_data["challenge"]
    whole = again("create:duplicate-id,create:duplicate-key")
    assert whole.auth_data.credential_data == alice.auth_data.credential_data
    copy = again("create:duplicate-key")
    assert copy["id"] != alice["id"] and copy.part("publicKey") == alice.part("publicKey")
    login = client.get(request(copy))
    assert holds(alice.auth_data.credential_data.public_key, login.signed, login.part("signature"))
    elsewhere = creation(rp={"id": "example.com", "name": "Other"})
    assert "no honest registration at this RP ID" in client.refusal(
        "create", elsewhere, origin="https://example.com", faults="create:reused-challenge"
    )


def test_a_signature_in_another_form_is_the_valid_one(client, alice):
    key = alice.auth_data.credential_data.public_key
    login = client.get(faults="raw-signature,short-r")
    raw = login.part("signature")
    assert holds(key, login.signed, encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:])))
    login = client.get(faults="loose-signature")
    loose = login.part("signature")
    assert loose[:2] == b"\x30\x81" and holds(key, login.signed, loose[:1] + loose[2:])


def test_a_login_can_carry_its_credential(client, alice):
    data = client.get(faults="at-in-login").auth_data.credential_data
    assert data == alice.auth_data.credential_data


def test_properties_last(client, alice):
    def login(faults=""):
        data = client.get(faults=faults).auth_data
        return data.flags, data.counter

    client.create(faults="create:no-counter")
    assert login() == (0x05, 0)
    client.create(faults="create:synced")
    assert [login(it) for it in ("", "bs-changes", "be-vanishes")] == [(0x1D, 0), (0x0D, 0), (0x05, 0)]


def test_another_accounts_key(sk, client, alice):
    bob = sk.json("key", "show", "bob")
    for options, handle in [(request(alice), b"bob"), (request(), b"alice")]:
        login = client.get(options, faults="other-key=bob,other-key=bob")
        assert (decode(login["id"]).hex(), login.part("userHandle")) == (bob["handle"], handle)
        key = CoseKey.for_alg(ES256).from_ctap1(bytes.fromhex(bob["public_key"]))
        assert holds(key, login.signed, login.part("signature"))


def test_a_second_lie_does_not_undo_another_key(sk, client, alice):
    for options in (request(alice), request()):
        assert client.get(options, faults="other-key=bob,wrong-user-handle").part("userHandle") == b"alice"
    for lie in ("other-key=bob", "unregistered-key"):
        assert client.get(faults=f"{lie},replay")["id"] != alice["id"]
        assert (sk.journal()[-1]["faults"], sk.journal()[-1]["not_fired"]) == ([lie], ["replay"])


@pytest.mark.parametrize(("verification", "warns"), [("discouraged", True), ("required", False)])
def test_a_flag_that_no_registration_asks_for_gets_a_warning(client, verification, warns):
    options = creation(resident="discouraged", verification=verification)
    assert ("does not ask for" in client.run("create", options, faults="create:no-uv").stderr) == warns


def test_the_miss_that_blocks_verification_counts_once(sk, client):
    sk("init", "--profile=bio", "--pin=123456")
    client.create()
    sk("fault", "add", "uv-failed", "--times=10")
    for status in (1, 1, 0):
        client.run("get", request(), status=status)
    assert (sk.json("fault", "list")[0]["times"], sk.journal()[-1]["not_fired"]) == (7, [])


def test_a_further_assertion_shows_a_shape_that_the_first_cannot(sk, client):
    for user, algorithm in [("bob", ES256), ("alice", ED25519)]:
        client.create(
            creation(user, [algorithm], extensions={"credentialProtectionPolicy": "userVerificationOptional"})
        )
    sk("fault", "add", "short-r", "--times=1")
    with PtyDevice(sk) as device:
        _, second = device.ctap2().get_assertions("example.org", bytes(32), options={"up": True})
    assert decode_dss_signature(second.signature)[0] < 2**248


def test_a_name_applies_to_one_ceremony_and_counts_there(sk, client):
    sk("fault", "add", "create:no-up,create:wrong-type", "--after=1", "--times=1")
    sk("fault", "add", "no-uv,cross-origin", "--after=1", "--times=1")
    for _ in range(3):
        client.create(), client.get()
    lies = [sorted(entry["faults"]) for entry in sk.journal()]
    assert lies == [[], [], ["create:no-up", "create:wrong-type"], ["cross-origin", "no-uv"], [], []]
    client.get(faults="create:touch-denied")
    assert "denied" in client.refusal("create", creation(), faults="create:touch-denied")


@pytest.mark.parametrize(
    ("fault", "options", "why"),
    [
        ("replay-login", request(), "no honest login"),
        ("reused-challenge", request(), "no honest login"),
        ("padded-challenge", request(challenge="AAAA"), "no padding"),
        ("origin=https://example.org", request(), "the true origin"),
        ("other-key=alice", request(), "may log in to this account"),
        ("other-key=nobody", request(), "no resident key"),
        ("bs-changes", request(), "not eligible"),
        ("be-vanishes", request(), "not eligible"),
        ("no-assertion", request(), "it takes `sk-soft pg connect`"),
        ("create:zero-x", creation("bob", [ED25519]), "needs an ES256 key"),
        ("create:alg-not-offered", creation("bob", [ES256, ED25519, ES384, RS256]), "is on offer"),
    ],
)
def test_a_lie_that_cannot_be_told_is_never_an_honest_response(sk, client, fault, options, why):
    client.create()
    message = client.refusal("create" if "user" in options else "get", options, faults=fault)
    assert message.startswith(f"the fault {fault} cannot be told: ") and why in message
    assert (sk.journal()[-1]["result"], sk.journal()[-1]["faults"]) == ("failed", [])
    assert len(sk.json("key", "list")) == 1


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("no-at", "write create:no-at"),
        ("create:replay", "applies only to logins"),
        ("origin=sufix", "or other, suffix"),
        ("create:id-length=15", "16 to 2048"),
    ],
)
def test_misspelt_faults(sk, fault, advice):
    assert advice in sk("fault", "add", fault, status=2).stderr


def test_no_fault_holds_a_control_character(sk):
    for fault in ("other-key=a\fb", "other-key=a\x1b[2Jb", "origin=https://a\rb.org"):
        errors = sk("fault", "add", fault, status=2).stderr
        assert "bad fault" in errors and not sk.json("fault", "list")
    sk("fault", "add", "other-key=a b", "touch-delay=1s\f2ms")
    assert [it["fault"] for it in sk.json("fault", "list")] == ["other-key=a b", "touch-delay=1s 2ms"]


def test_extension_data_adds_an_output_whatever_was_asked_for(sk):
    sk("fault", "add", "extension-data,create:extension-data")
    with PtyDevice(sk) as device:
        ctap2 = device.ctap2()
        made = make(ctap2, extensions={"credBlob": b"blob"}).auth_data
        signed = sign(ctap2, made.credential_data, extensions={"credBlob": True}).auth_data
    assert list(made.extensions) == list(signed.extensions) == ["credBlob", "thirdPartyPayment"]


def test_key_faults_reach_a_registration_on_the_device(sk, provider):
    with PtyDevice(sk) as device:
        ctap, algorithms = device.ctap2(), [{"type": "public-key", "alg": ES256}]

        def register(fault):
            sk("fault", "add", fault, "--times=1")
            return ctap.make_credential(bytes(32), {"id": "example.org"}, {"id": b"a"}, algorithms)

        assert register("create:no-up").auth_data.flags == 0x40
        assert register("create:alg-not-offered").auth_data.credential_data.public_key[3] == ED25519
        assert len(register("create:id-length=300").auth_data.credential_data.credential_id) == 300
        assert register("create:unknown-format").fmt == "sk-soft-unknown"
        assert register("no-up").auth_data.flags == 0x41
        with pytest.raises(CtapError):
            register("create:wrong-type")
        sk("fault", "add", "create:bad-attestation", "--times=1")
        with pytest.raises(fido2.attestation.InvalidSignature):
            device.ctap1().register(bytes(32), bytes(32)).verify(bytes(32), bytes(32))

    sk("fault", "add", "create:no-up", "--times=1")
    with pytest.raises(Refused):
        provider.enroll()
    reasons = [entry["reason"] for entry in sk.journal("enroll") if entry["result"] == "failed"]
    assert ["cannot be told" in reason for reason in reasons] == [True, True]


def test_a_login_goes_back_to_that_of_its_own_passkey(client):
    for user in ("alice", "bob"):
        client.create(creation(user))
    alice = client.get(None, "--user", "alice")
    assert "no honest login" in client.refusal("get", request(), "--user", "bob", faults="replay-login")
    client.get(None, "--user", "bob")
    assert client.get(None, "--user", "alice", faults="replay-login") == alice
    reused = client.get(None, "--user", "alice", faults="reused-challenge")
    assert reused.client_data["challenge"] == alice.client_data["challenge"]
    assert client.get(None, "--user", "alice", faults="counter-stuck").auth_data.counter == 1


def test_a_name_that_fits_two_users_is_refused(client):
    client.create(creation("alice"))
    client.create(creation("Alice"))
    assert "fits the passkeys of 2 users" in client.refusal("get", request(), "--user", "Alice")
    client.get(None, "--user", "alice")
