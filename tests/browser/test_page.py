"""WebAuthn in a page that has the script. PyPI's `webauthn` is the relying party."""

import json
import secrets
from pathlib import Path

import pytest
from support.command import wait_until
from webauthn.helpers import base64url_to_bytes, bytes_to_base64url
from webauthn.helpers.exceptions import InvalidAuthenticationResponse

import webauthn

CHALLENGE = secrets.token_bytes(32)
REQUEST = {"challenge": bytes_to_base64url(CHALLENGE)}
EXPECTED = {"expected_challenge": CHALLENGE, "expected_rp_id": "localhost"}


def handle(name):
    return bytes_to_base64url(name.encode())


def creation(name, algorithm=-7, selection=None, **more):
    return REQUEST | {
        "rp": {"name": "Test"},
        "user": {"id": handle(name), "name": name, "displayName": name.title()},
        "pubKeyCredParams": [{"type": "public-key", "alg": algorithm}],
        "authenticatorSelection": {"residentKey": "required", **(selection or {})},
        **more,
    }


def listing(passkey, **more):
    return [{"type": "public-key", "id": bytes_to_base64url(passkey.credential_id), **more}]


def ceremony(tab, call, options, **more):
    """The getters and `toJSON` must tell the same."""
    result = tab.call("ceremony", call, options, more)
    assert "error" not in result, result
    assert result["isInstance"] and result["ownKeys"] == []
    assert result["read"] == {k: v for k, v in result["json"].items() if k != "clientExtensionResults"}
    return result


def accept(tab, result, **how):
    return webauthn.verify_registration_response(
        credential=result["json"], expected_origin=tab.origin, **EXPECTED, **how
    )


def register(tab, name):
    return accept(tab, ceremony(tab, "create", creation(name)))


def verify(tab, result, passkey):
    assert "error" not in result, result
    return webauthn.verify_authentication_response(
        credential=result["json"],
        expected_origin=tab.origin,
        credential_public_key=passkey.credential_public_key,
        credential_current_sign_count=passkey.sign_count,
        **EXPECTED,
    )


def refusal(tab, call, options):
    result = tab.call("ceremony", call, options)
    assert result["kind"] == ("TypeError" if result["error"] == "TypeError" else "DOMException")
    return result["error"]


def client_data(result):
    return json.loads(base64url_to_bytes(result["json"]["response"]["clientDataJSON"]))


def is_pending(tab):
    """After a call that has gone to the token and back."""
    return tab.evaluate("PublicKeyCredential.getClientCapabilities().then(() => isPending)")


def test_a_page_that_is_open_already_gets_the_token(driven):
    """It comes first, while the browser has never been attached."""
    driven.load()
    driven.attach()
    register(driven, "alice")


def test_the_user_chooses_among_passkeys(tab):
    alice, bob = register(tab, "alice"), register(tab, "bob")
    assert verify(tab, ceremony(tab, "get", REQUEST), bob).user_verified
    tab.choose("alice")
    tab.load()
    verify(tab, ceremony(tab, "get", REQUEST), alice)
    tab.choose("carol")
    assert refusal(tab, "get", REQUEST) == "NotAllowedError"
    tab.choose(None)
    verify(tab, ceremony(tab, "get", REQUEST), bob)
    assert len({entry["pid"] for entry in tab.json("log")}) == 1


def test_the_key_is_what_the_options_ask_for(tab):
    for name, more, attachment, transport in [
        ("a", {}, "platform", "internal"),
        ("b", {"selection": {"authenticatorAttachment": "platform"}}, "platform", "internal"),
        ("c", {"selection": {"authenticatorAttachment": "cross-platform"}}, "cross-platform", "usb"),
        ("d", {"hints": ["security-key"]}, "cross-platform", "usb"),
    ]:
        made = ceremony(tab, "create", creation(name, **more))
        assert made["json"]["response"]["transports"] == [transport]
        passkey = accept(tab, made)
        named = REQUEST | {"allowCredentials": listing(passkey, transports=[transport])}
        logins = [ceremony(tab, "get", REQUEST), ceremony(tab, "get", named)]
        assert {it["json"]["authenticatorAttachment"] for it in [made, *logins]} == {attachment}


def test_a_platform_passkey_logs_in_without_verification(tab):
    passkey = register(tab, "alice")
    request = REQUEST | {"allowCredentials": listing(passkey), "userVerification": "discouraged"}
    assert not verify(tab, ceremony(tab, "get", request), passkey).user_verified


def test_a_profile_settles_the_kind_of_key(tab):
    available = "PublicKeyCredential.isUserVerifyingPlatformAuthenticatorAvailable"
    assert tab.call(available) is True
    for profile, own, other in [
        ("bio", "cross-platform", "platform"),
        ("synced", "platform", "cross-platform"),
    ]:
        tab.sk("init", "--force", "--profile", profile)
        assert tab.call(available) is (own == "platform")
        assert ceremony(tab, "create", creation("a"))["json"]["authenticatorAttachment"] == own
        wanted = creation("b", selection={"authenticatorAttachment": other})
        assert refusal(tab, "create", wanted) == "NotAllowedError"


def test_algorithms_and_attestation(tab):
    for algorithm in [-8, -36, -257]:
        made = ceremony(tab, "create", creation("alice", algorithm, attestation="direct"))
        passkey = accept(tab, made, supported_pub_key_algs=[algorithm])
        assert passkey.fmt == "packed"
        verify(tab, ceremony(tab, "get", REQUEST), passkey)
    tab.attach(attestation="apple")
    made = ceremony(tab, "create", creation("alice", attestation="direct"))
    assert b"cfmteapple" in base64url_to_bytes(made["json"]["response"]["attestationObject"])


def test_extensions_take_and_give_buffers(tab):
    prf = {"eval": {"first": "AQ", "second": "Ag"}}
    asked = {"credProps": True, "largeBlob": {"support": "required"}, "prf": prf}
    made = ceremony(tab, "create", creation("alice", extensions=asked))
    values = made["json"]["clientExtensionResults"]["prf"]["results"]
    buffers = {name: {"bytes": value} for name, value in values.items()}
    assert len(set(values.values())) == 2
    assert made["extensions"] == {
        "credProps": {"rk": True},
        "largeBlob": {"supported": True},
        "prf": {"enabled": True, "results": buffers},
    }
    request = REQUEST | {"allowCredentials": listing(accept(tab, made))}
    asked = {"largeBlob": {"write": "_-8"}, "prf": {"evalByCredential": {made["json"]["id"]: prf["eval"]}}}
    login = ceremony(tab, "get", request | {"extensions": asked})
    assert login["extensions"] == {"largeBlob": {"written": True}, "prf": {"results": buffers}}
    login = ceremony(tab, "get", request | {"extensions": {"largeBlob": {"read": True}}})
    assert login["extensions"] == {"largeBlob": {"blob": {"bytes": "_-8"}}}


def test_refusals_have_the_browsers_names(tab):
    assert refusal(tab, "get", REQUEST) == "NotAllowedError"
    passkey = register(tab, "alice")
    assert (
        refusal(tab, "create", creation("alice", excludeCredentials=listing(passkey))) == "InvalidStateError"
    )
    assert refusal(tab, "get", REQUEST | {"rpId": "example.org"}) == "SecurityError"
    assert refusal(tab, "get", REQUEST | {"extensions": {"credProps": True}}) == "NotSupportedError"
    assert refusal(tab, "create", creation("a" * 65)) == "TypeError"
    tab.sk("fault", "add", "touch-denied", "--times", "1")
    assert refusal(tab, "get", REQUEST) == "NotAllowedError"

    get = "navigator.credentials.get({{ publicKey: {{ challenge: {} }} }}).then((it) => it.toJSON(), failure)"
    assert tab.evaluate(get.format("'AAEC'"))["error"] == "TypeError"
    part = tab.evaluate(get.format("new Uint8Array([9, 0, 1, 2, 9]).subarray(1, 4)"))
    assert client_data({"json": part})["challenge"] == "AAEC"


def test_autofill_waits_for_the_next_choice_or_its_signal(tab):
    alice, bob = register(tab, "alice"), register(tab, "bob")
    assert tab.call("PublicKeyCredential.isConditionalMediationAvailable") is True
    tab.choose("bob")
    tab.call("begin", REQUEST, "conditional")
    assert is_pending(tab)
    tab.evaluate("controller.abort()")
    assert tab.evaluate("outcome")["error"] == "AbortError"
    # Neither that request nor one whose page has gone may take the next choice, and with it a fault.
    tab.call("begin", REQUEST, "conditional")
    tab.load()
    tab.call("begin", REQUEST, "conditional")
    tab.choose("alice")
    verify(tab, tab.evaluate("outcome"), alice)
    assert [entry["operation"] for entry in tab.json("log")] == ["enroll", "enroll", "sign"]

    tab.choose("bob", autofill=True)
    verify(tab, ceremony(tab, "get", REQUEST, mediation="conditional"), bob)
    tab.call("begin", REQUEST, "conditional")
    assert is_pending(tab)
    wrong = tab.call("ceremony", "get", REQUEST | {"rpId": "example.org"}, {"mediation": "conditional"})
    assert wrong["error"] == "SecurityError"


def test_a_conditional_creation_has_no_presence(tab):
    assert tab.call("PublicKeyCredential.getClientCapabilities")["conditionalCreate"] is True
    made = ceremony(tab, "create", creation("alice"), mediation="conditional")
    assert base64url_to_bytes(made["json"]["response"]["authenticatorData"])[32] & 0x05 == 0
    verify(tab, ceremony(tab, "get", REQUEST), accept(tab, made, require_user_presence=False))
    verified = creation("bob", selection={"userVerification": "required"})
    assert (
        tab.call("ceremony", "create", verified, {"mediation": "conditional"})["error"] == "ConstraintError"
    )


def test_signals_rename_and_remove_passkeys(tab):
    def signal(call, **options):
        options = json.dumps({"rpId": "localhost"} | options)
        failure = tab.evaluate(f"PublicKeyCredential.signal{call}({options}).catch(failure)")
        return failure["error"] if failure else [key["user"] for key in tab.json("key", "list")]

    alice, bob = (bytes_to_base64url(register(tab, name).credential_id) for name in ("alice", "bob"))
    assert signal("CurrentUserDetails", userId=handle("bob"), name="rob", displayName="") == ["alice", "rob"]
    assert signal("AllAcceptedCredentials", userId=handle("bob"), allAcceptedCredentialIds=[bob]) == [
        "alice",
        "rob",
    ]
    assert signal("AllAcceptedCredentials", userId=handle("bob"), allAcceptedCredentialIds=[]) == ["alice"]
    assert signal("UnknownCredential", credentialId=alice, rpId="example.org") == "SecurityError"
    assert signal("UnknownCredential", credentialId="a+b=") == "TypeError"
    assert signal("UnknownCredential", credentialId=bob) == ["alice"]
    assert signal("UnknownCredential", credentialId=alice) == []


def test_the_client_and_the_key_lie(tab):
    passkey = register(tab, "alice")
    for fault, reason in [
        ("origin=other", "origin"),
        ("wrong-type", "type"),
        ("other-challenge", "challenge"),
        ("no-up", "not present"),
        ("wrong-rp", "RP ID"),
        ("damage=cut:credential.response.signature", "signature"),
    ]:
        tab.sk("fault", "add", fault, "--times", "1")
        with pytest.raises(InvalidAuthenticationResponse, match=reason):
            verify(tab, ceremony(tab, "get", REQUEST), passkey)
    verify(tab, ceremony(tab, "get", REQUEST), passkey)

    tab.sk("fault", "add", "damage=drop:credential.type", "--times", "1")
    damaged = tab.call("ceremony", "get", REQUEST)
    assert damaged["read"]["type"] is None and "type" not in damaged["json"]
    tab.sk("fault", "add", "damage=repeat:credential.id", "--times", "1")
    assert "cannot hold it" in tab.call("ceremony", "get", REQUEST)["message"]


def test_a_touch_is_awaited_until_the_signal_aborts(tab):
    if "protocol" in tab.name:
        pytest.skip("this driver relays one call at a time")
    passkey = register(tab, "alice")
    tab.sk("fault", "add", "touch-manual=1h")

    def waits():
        return is_pending(tab) and list(Path(tab.home).glob("touch-*"))

    tab.call("begin", REQUEST, "optional")
    wait_until(waits, "the request to wait")
    tab.evaluate("controller.abort(new RangeError())")
    assert tab.evaluate("outcome")["error"] == "RangeError"
    wait_until(lambda: not is_pending(tab) and len(tab.json("log")) == 2, "the request to end")
    assert tab.json("log")[-1]["reason"].startswith("AbortError")

    tab.call("begin", REQUEST, "optional")
    wait_until(waits, "the request to wait")
    tab.sk("touch")
    verify(tab, tab.evaluate("outcome"), passkey)


def test_origins_are_those_of_the_frames(tab):
    if "protocol" in tab.name:
        pytest.skip("this driver reaches only the top frame")
    own, other = tab.origin, f"http://other.localhost:{tab.port}"
    for frames, origin, top in [
        ([{"src": own}], own, None),
        ([{"src": other}], other, own),
        ([{"src": other}, {"src": f"{own}/inner"}], own, own),
    ]:
        data = client_data(tab.call("inFrames", frames, "create", creation("alice")))
        assert (data["origin"], data["crossOrigin"], data.get("topOrigin")) == (origin, bool(top), top)
    sandboxed = [{"src": own, "sandbox": "allow-scripts"}]
    assert tab.call("inFrames", sandboxed, "get", REQUEST)["error"] == "NotAllowedError"


def test_a_page_cannot_choose_its_origin(tab):
    register(tab, "alice")
    tab.evaluate("window.origin = 'https://example.org'")
    assert client_data(ceremony(tab, "get", REQUEST))["origin"] == tab.origin
    forged = {"call": "get", "origin": "https://example.org", "frames": ["https://example.org"]}
    answer = tab.evaluate(f"skSoftRelay({json.dumps(json.dumps(forged | {'options': REQUEST}))}, document)")
    assert json.loads(answer)["error"] == "SecurityError"


def test_a_frame_with_no_url_does_not_get_its_parents_origin(tab):
    if "protocol" in tab.name:
        pytest.skip("this driver reaches only the top frame")
    register(tab, "alice")
    blank, other = {"srcdoc": '<body><script src="/site.js"></script>'}, f"http://other.localhost:{tab.port}"
    own = tab.call("inFrames", [blank], "get", REQUEST)
    # Only these drivers tell a document's origin.
    if "selenium" in tab.name:
        assert client_data(own)["origin"] == tab.origin
    else:
        assert "does not tell the origin" in own["message"]

    forged = json.dumps({"call": "get", "origin": tab.origin, "options": REQUEST})
    sandboxed = tab.call("inFrames", [blank | {"sandbox": "allow-scripts"}], "relay", forged)
    assert sandboxed["error"] == "NotAllowedError"
    refused = "SecurityError" if "selenium" in tab.name else "NotAllowedError"
    assert tab.call("inFrames", [{"src": other}, blank], "relay", forged)["error"] == refused
    assert len(tab.json("log")) == 1 + ("selenium" in tab.name)


def test_options_are_read_as_by_a_browser(tab):
    passkey = register(tab, "alice")

    def get(options):
        return tab.evaluate(f"navigator.credentials.get({{ publicKey: {options} }}).then(describe, failure)")

    challenge = f"new Uint8Array({list(CHALLENGE)})"
    assert get(f"{{ publicKey: {json.dumps(REQUEST)} }}")["error"] == "TypeError"
    unknown = "raw: { challenge: 'AAEC', rpId: 'localhost' }, user: { id: 7 }, window"
    verify(tab, get(f"{{ challenge: {challenge}, {unknown} }}"), passkey)
    getters = f"get challenge() {{ return {challenge} }}"
    verify(tab, get(f"new class {{ {getters} }}"), passkey)
    getters += "get allowCredentials() { return new Set([{ type: 'public-key', id: new Uint8Array(1) }]) }"
    assert "of the allow list" in get(f"new class {{ {getters} }}")["message"]


def test_a_page_of_an_attached_context_can_have_its_own_token(tab):
    if "playwright" not in tab.name and "async" not in tab.name:
        pytest.skip("only Playwright attaches a context")
    alice = register(tab, "alice")
    own = tab.step("attach_page")
    tab.load()
    register(tab, "bob")
    tab.call("begin", REQUEST, "conditional")
    tab.choose("alice")
    assert is_pending(tab)
    tab.home = own
    assert [key["user"] for key in tab.json("key", "list")] == ["bob"]
    tab.step("close_page")
    verify(tab, ceremony(tab, "get", REQUEST), alice)


def test_a_page_that_outlasts_its_token_is_refused(tab):
    if "protocol" in tab.name:
        pytest.skip("this driver has no relay then")
    tab.step("detach")
    assert refusal(tab, "get", REQUEST) == "UnknownError"
    tab.attach()
    register(tab, "alice")
