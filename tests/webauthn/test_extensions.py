"""credProtect, prf and largeBlob. test_chromium.py compares their values with a browser's."""

import os

import pytest
from passkey_client import creation, request
from sites.application import decode, encode

FIRST, SECOND = {"first": "AA"}, {"first": "AQ"}


@pytest.mark.parametrize(
    ("resident", "verification", "policy", "level"),
    [
        ("discouraged", "required", None, None),
        ("required", "required", None, 2),
        ("required", "preferred", None, 3),
        ("required", "required", "userVerificationOptional", 1),
        ("discouraged", "preferred", "userVerificationOptionalWithCredentialIDList", 2),
        ("discouraged", "required", "userVerificationRequired", 3),
    ],
)
def test_cred_protect(client, resident, verification, policy, level):
    extensions = {"credentialProtectionPolicy": policy}
    made = client.create(creation(resident=resident, verification=verification, extensions=extensions))
    assert made.auth_data.extensions == (level and {"credProtect": level})
    unverified = request(made, verification="discouraged")
    if level == 3:
        assert client.refusal("get", unverified).startswith("NotAllowedError: credProtect level 3")
    else:
        assert client.get(unverified).auth_data.flags == 0x01


def test_prf(client):
    both = {"first": "AA", "second": "AQ"}
    made = client.create(creation(extensions={"prf": {"eval": both}}))
    values = made.results["prf"]["results"]
    assert made.results["prf"]["enabled"] and len({*map(decode, values.values())}) == 2

    def evaluate(inputs, **settings):
        login = client.get(request(made, extensions={"prf": inputs}, **settings))
        assert not any(decode(value) in login.auth_data + made.auth_data for value in values.values())
        return login.results["prf"]

    assert (
        evaluate({"eval": both})
        == evaluate({"eval": both}, verification="discouraged")
        == {"results": values}
    )
    assert evaluate({"eval": FIRST, "evalByCredential": {made["id"]: SECOND}}) == {
        "results": {"first": values["second"]}
    }
    assert evaluate({}) == {}
    assert (
        client.create(creation("bob", extensions={"prf": {"eval": both}})).results["prf"]["results"] != values
    )


def test_large_blobs(client):
    alice, bob = (
        client.create(creation(it, extensions={"largeBlob": {"support": "required"}})) for it in "ab"
    )
    plain = client.create(
        creation(resident="discouraged", extensions={"largeBlob": {"support": "preferred"}})
    )
    assert [it.results["largeBlob"] for it in (alice, plain)] == [{"supported": True}, {"supported": False}]

    def blob(made, **inputs):
        return client.get(request(made, extensions={"largeBlob": inputs})).results["largeBlob"]

    assert blob(alice, read=True) == {}
    for made, data in [(alice, "AA"), (bob, "AQ"), (alice, encode(bytes(9000)))]:
        assert blob(made, write=data) == {"written": True}
    assert blob(bob, write=encode(os.urandom(5000))) == blob(plain, write="AA") == {"written": False}
    assert [blob(it, read=True) for it in (alice, bob)] == [{"blob": encode(bytes(9000))}, {"blob": "AQ"}]


def test_a_key_without_them(sk, client):
    sk("init", "--profile=u2f")
    options = creation(resident="preferred", verification="preferred")
    policy = {"credentialProtectionPolicy": "userVerificationRequired"}
    made = client.create(options | {"extensions": policy | {"prf": {"eval": FIRST}, "largeBlob": {}}})
    assert (made.results, made.auth_data.flags) == (
        {"largeBlob": {"supported": False}, "prf": {"enabled": False}},
        0x41,
    )
    assert client.get(
        request(made, verification="preferred", extensions={"prf": {"eval": FIRST}})
    ).results == {"prf": {}}
    for demand in (
        policy | {"enforceCredentialProtectionPolicy": True},
        {"largeBlob": {"support": "required"}},
    ):
        assert client.refusal("create", options | {"extensions": demand}).startswith("NotAllowedError")


@pytest.mark.parametrize(
    ("ceremony", "listed", "extensions", "error"),
    [
        ("create", 0, {"prf": {"evalByCredential": {}}}, "NotSupportedError: prf"),
        ("create", 0, {"largeBlob": {"read": True}}, "NotSupportedError: largeBlob"),
        ("create", 0, {"appid": "https://example.org"}, "NotSupportedError: appid"),
        ("create", 0, {"appidExclude": "https://other.test"}, "SecurityError: the AppID"),
        ("get", 0, {"prf": {"evalByCredential": {"AA": FIRST}}}, "NotSupportedError: prf"),
        ("get", 1, {"prf": {"evalByCredential": {"AA": FIRST}}}, "SyntaxError: prf"),
        ("get", 1, {"largeBlob": {"support": "preferred"}}, "NotSupportedError: largeBlob.support"),
        ("get", 1, {"largeBlob": {"read": True, "write": "AA"}}, "NotSupportedError: largeBlob cannot both"),
        ("get", 0, {"largeBlob": {"write": "AA"}}, "NotSupportedError: largeBlob.write"),
        ("get", 2, {"largeBlob": {"write": "AA"}}, "NotSupportedError: largeBlob.write"),
        ("get", 1, {"appid": "http://example.org"}, "SecurityError: the AppID"),
        ("get", 1, {"appid": "nonsense"}, "SyntaxError: the AppID"),
    ],
)
def test_inputs_that_mean_nothing(client, ceremony, listed, extensions, error):
    made = client.create()
    options = creation() if ceremony == "create" else request(*[made] * listed)
    assert client.refusal(ceremony, options | {"extensions": extensions}).startswith(error)
