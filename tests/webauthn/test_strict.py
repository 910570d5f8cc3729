"""The client warns of the options that real Chromium refuses, and takes in silence those that it takes."""

import copy
import functools
import json

import pytest
from passkey_client import creation, descriptors, request
from support.devtools import add_authenticator, ceremony, chromium_page

ABSENT = object()
POLICY, ENFORCE = "extensions.credentialProtectionPolicy", "extensions.enforceCredentialProtectionPolicy"
RESIDENT, VERIFICATION = "authenticatorSelection.residentKey", "authenticatorSelection.userVerification"
TRANSPORTS = "allowCredentials.0.transports"


def strangers(count):
    return descriptors(*({"id": f"AAAAAAAAAAAAAAAAAAAA{1000 + at}"} for at in range(count)))


def each(path, *values):
    return [{path: value} for value in values]


def nulls(paths):
    return [{path: None} for path in paths.split()]


AT_BOTH = [
    *nulls("hints extensions extensions.credProps extensions.prf extensions.largeBlob extensions.appid"),
    *nulls("extensions.prf.eval extensions.prf.evalByCredential extensions.appidExclude"),
    *nulls(f"extensions.largeBlob.support extensions.largeBlob.read {POLICY}"),
    *each("challenge", "AAECAw==", "AA+/", "AAEC\nAw", [1, -2], "AAECAx", ""),
    *each("hints", "hybrid", {}, [None, 1]),
    *each("timeout", "6e4", -1, [60000], 60000.5),
    *each("extensions", []),
    *each("extensions.prf", []),
    *each("extensions.credProps", True, False, 1, 0, "false", ""),
    *each("extensions.prf.eval.first", "A" * 342, "A" * 343),
    *each(POLICY, "new", 2, "userVerificationOptional", "userVerificationRequired"),
    {ENFORCE: True},
]
AT_CREATION = [
    *nulls("rp.id rp.name user.name user.displayName excludeCredentials attestation attestationFormats"),
    *nulls(f"authenticatorSelection {RESIDENT} extensions.largeBlob.write"),
    *each("rp.name", ABSENT, 7),
    *each("rp.id", ["localhost"]),
    *each("user.displayName", [], {}, 7, True),
    *each("authenticatorSelection", []),
    *each("authenticatorSelection.requireResidentKey", 1, "yes"),
    *each("attestation", False, []),
    *each("attestationFormats", "", {}, [None, 1]),
    *each("pubKeyCredParams.0.alg", "-7", -7.9, [-7], 2**32 - 7),
    *each("pubKeyCredParams", [{"type": "public-key", "alg": alg} for alg in ("ES256", None, -7)]),
    *each("excludeCredentials", strangers(64), strangers(65), [{"type": None, "id": "AA"}]),
    {POLICY: "userVerificationRequired", VERIFICATION: "required"},
    {POLICY: "userVerificationRequired", VERIFICATION: "preferred"},
    {POLICY: "userVerificationOptional", RESIDENT: "preferred"},
    {POLICY: "userVerificationOptional", RESIDENT: "required", ENFORCE: 1},
    {POLICY: "userVerificationOptionalWithCredentialIDList", ENFORCE: True},
    {RESIDENT: "required", ENFORCE: True},
]


def at_login(own):
    return [
        *nulls("rpId allowCredentials userVerification"),
        *each(TRANSPORTS, None, "usb", [], ["new"], ["nfc", "usb"], ["new", "internal"]),
        *each("allowCredentials", own + strangers(63), own + strangers(64)),
        *each("allowCredentials", [own[0] | {"transports": ["nfc"]}, *strangers(1)]),
        *each("extensions.largeBlob.write", "A" * 2731, "A" * 2732),
        *each("extensions.largeBlob", {"read": False, "write": "AA"}),
        *each("extensions.prf.evalByCredential", [], {own[0]["id"] + "=": {"first": "AA"}}),
    ]


def changed(options, changes):
    options = copy.deepcopy(options)
    for path, value in changes.items():
        *parents, name = path.split(".")
        step = lambda it, key: it[int(key)] if isinstance(it, list) else it.setdefault(key, {})  # noqa: E731
        holder = functools.reduce(step, parents, options)
        holder[name] = value
        if value is ABSENT:
            del holder[name]
    return options


@pytest.mark.slow
def test_chromium_agrees(sk, client):
    """One test, since starting a browser costs more than all of this."""
    with chromium_page() as page:
        add_authenticator(page)
        origin, disagreements = page.url.rstrip("/"), []

        def compare(method, changes, theirs, ours):
            # Chromium waits for a key that cannot come.
            name = ceremony(page, method, theirs, waits=changes == {TRANSPORTS: ["new", "internal"]}).get(
                "error"
            )
            strict = sk(
                "webauthn",
                method,
                f"--origin={origin}",
                "--strict",
                "--json",
                input=json.dumps(ours),
                status=None,
            )
            error = json.loads(strict.stdout).get("error", {})
            said = client.run(method, ours, origin=origin).stderr if error else strict.stderr
            warning = "sk-soft: warning: Chromium refuses these options: {name}: {message}\n"
            if error.get("name") != name or said != (warning.format(**error) if error else ""):
                disagreements.append((method, changes, name, said))

        base = creation(resident="discouraged", verification="discouraged", rp={"name": "Test"})
        for changes in AT_BOTH + AT_CREATION:
            compare("create", changes, changed(base, changes), changed(base, changes))

        base = creation(rp={"name": "Test"})
        made = ceremony(page, "create", base), client.create(base, origin=origin)
        for theirs, ours in zip(*(AT_BOTH + at_login(descriptors(it)) for it in made), strict=True):
            options = [request(it, rpId="localhost") for it in made]
            compare("get", theirs, changed(options[0], theirs), changed(options[1], ours))
    assert not disagreements
