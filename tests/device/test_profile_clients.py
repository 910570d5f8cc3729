"""Under each profile, stock clients succeed, or fail in the words that they have for such a key."""

import base64

import pytest
from fido2.server import Fido2Server, reject_cross_origin
from support.browser import SECONDS, chromium, firefox, open_page
from support.ctap import ES256, ES384, HASH, RP_ID, RS256

PROFILES = ["generic", "yubikey5", "bio", "ctap2.0", "u2f", "synced"]
UNSUPPORTED = "requested feature not supported"


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    ("options", "refusals"),
    [
        ("-t ecdsa-sk", {}),
        ("-t ed25519-sk", {"ctap2.0": UNSUPPORTED, "u2f": "invalid format"}),
        ("-t ecdsa-sk -O resident", {"ctap2.0": UNSUPPORTED, "u2f": UNSUPPORTED}),
    ],
)
def test_openssh(sk, profile, options, refusals):
    sk("init", "--profile", profile)
    command = ["device", "--transport", "preload", "--", "ssh-keygen"]
    made = sk(*command, *options.split(), "-N", "", "-f", "id", status=255 if profile in refusals else 0)
    if profile in refusals:
        assert f"Key enrollment failed: {refusals[profile]}" in made.stderr
    else:
        (sk.folder / "note.sig").write_text(sk(*command, "-Y", "sign", "-n", "test", "-f", "id").stdout)
        sk.execute("ssh-keygen", "-Y", "check-novalidate", "-n", "test", "-s", "note.sig")


@pytest.mark.parametrize("profile", PROFILES)
def test_libfido2(sk, profile):
    sk("init", "--profile", profile)
    request = f"{base64.b64encode(HASH).decode()}\n{RP_ID}\nname\ndXNlcg==\n"

    def make(*options, **how):
        script = 'fido2-cred -M $1 "$SK_SOFT_DEVICE" $2; exit'
        return sk(
            "device", "--transport", "pty", "--", "sh", "-c", script, "sh", *options, input=request, **how
        )

    sk.execute("fido2-cred", "-V", input=make("", "es256").stdout)
    resident, rsa = make("-r", "es256", status=None), make("", "rs256", status=None)
    assert (
        ("FIDO_ERR_UNSUPPORTED_OPTION" in resident.stderr) == bool(resident.returncode) == (profile == "u2f")
    )
    refusal = "FIDO_ERR_INVALID_ARGUMENT" if profile == "u2f" else "FIDO_ERR_UNSUPPORTED_ALGORITHM"
    assert (refusal in rsa.stderr) == bool(rsa.returncode) == (profile not in ("generic", "synced"))


@pytest.mark.slow
@pytest.mark.parametrize("browser", [chromium, firefox])
@pytest.mark.parametrize(
    ("profile", "algorithm"),
    [
        ("generic", RS256),
        ("yubikey5", ES384),
        ("bio", ES384),
        ("ctap2.0", ES256),
        ("u2f", ES256),
        ("synced", RS256),
    ],
)
def test_a_browser_gets_the_best_algorithm_and_logs_in(user, plug, browser, profile, algorithm):
    plug("--profile", profile)
    # Chromium 156 drops a reply with a P-384 key, and then waits for another device.
    wanted = [RS256, ES256] if browser is chromium else [RS256, ES384, ES256]
    with open_page(user, browser(user)) as page:
        server = Fido2Server({"id": "localhost", "name": "Test"}, verify_top_origin=reject_cross_origin)
        server.timeout = SECONDS * 1000

        def ask(method, options, **changes):
            page.begin(method, dict(options.public_key) | changes)
            outcome = page.outcome()
            assert "error" not in outcome
            return outcome

        options, state = server.register_begin(
            {"id": b"user", "name": "name", "displayName": "Name"}, user_verification="discouraged"
        )
        offered = [{"type": "public-key", "alg": number} for number in wanted]
        made = server.register_complete(state, ask("create", options, pubKeyCredParams=offered))
        assert made.credential_data.public_key[3] == (algorithm if algorithm in wanted else ES256)
        assert made.is_backed_up() == (profile == "synced")
        options, state = server.authenticate_begin([made.credential_data], user_verification="discouraged")
        server.authenticate_complete(state, [made.credential_data], ask("get", options))
