"""Real servers take the client's responses, and `check` finds in them what the manual says."""

import json
import re

import pytest
from passkey_client import ORIGIN, creation, request
from sites.application import decode, encode
from support import ROOT
from support.manual import blocks

import webauthn

RESULTS = (ROOT / "docs/reference/webauthn.md").read_text()
LIBRARIES = ["webauthn", "fido2", "@simplewebauthn/server", "@passwordless-id/webauthn"]
SCRIPT = """set -eo pipefail
for ceremony; do
  [[ $ceremony == login ]] && method=get || method=(create $ARGUMENTS)
  curl -fsS "$site/$ceremony/options?$query" | sk-soft webauthn "${method[@]}" --origin "${origin:-$site}" |
    curl -sS --fail-with-body --json @- "$site/$ceremony"
  unset method
done"""


def example(words):
    """The manual's block that needs a server, and has these words."""
    return next(block for block in blocks("guides/passkeys-from-a-shell.md", "bash") if words in block)


def command(*ceremonies):
    return ["bash", "-c", SCRIPT, "-", *ceremonies]


def check(sk, *arguments, status=None, **env):
    ran = sk("check", "--format=json", *arguments, env=env, status=status, timeout=880)
    print(ran.stdout, ran.stderr)
    return json.loads(ran.stdout)


def faults(report, verdict):
    return {case["fault"] for case in report["cases"] if case["verdict"] == verdict}


@pytest.mark.parametrize("name", LIBRARIES)
def test_the_manuals_two_lines_register_and_log_in(sk, serve, name):
    site = serve(name)
    assert sk.execute("bash", "-c", example("curl -s "), env={"site": site}).stdout == '{"user": "user0"}' * 2
    assert "user0" in sk.execute(*command("login"), env={"site": site, "query": "user="}).stdout


def test_the_manuals_script_for_allauth(sk, serve):
    env = {"site": serve("django-allauth")}
    reply = sk.execute("bash", "-c", example("_allauth"), env=env).stdout
    assert '"is_authenticated": true' in reply.splitlines()[-1] and '"passwordless": true' in reply


@pytest.mark.parametrize(("attestation", "is_trusted"), [("chain", True), ("packed", False)])
def test_a_server_that_trusts_the_test_root(sk, serve, attestation, is_trusted):
    site = serve("webauthn", attestation="direct", trust={"packed": [sk("attestation-root").stdout.encode()]})
    env = {"site": site, "ARGUMENTS": f"--attestation={attestation}"}
    ran = sk.execute(*command("register"), env=env, status=0 if is_trusted else 22)
    assert is_trusted or "certificate chain" in ran.stdout.lower()
    if is_trusted:
        cases = [f"--only=create:attestation={kind}" for kind in ("none", "untrusted", "expired")]
        report = check(
            sk, *cases, "--only=create:bad-attestation", "--", *command("register"), status=0, **env
        )
        observed = {case["fault"].split(":")[1]: case["observed"] for case in report["cases"]}
        assert {fault for fault in observed if observed[fault] == "accept"} == {"attestation=none"}


@pytest.mark.parametrize(("checks_chains", "expected"), [(True, "reject"), (False, "policy")])
def test_only_a_server_that_checks_chains_must_refuse_a_forged_one(sk, serve, checks_chains, expected):
    trust = {"packed": [sk("attestation-root").stdout.encode()]} if checks_chains else None
    env = {"site": serve("webauthn", attestation="direct", trust=trust), "ARGUMENTS": "--attestation=chain"}
    forged, reused = "create:attestation-flaw=root-key@chain", "create:attestation-flaw=nonce@tpm"
    report = check(sk, "--only", forged, "--only", reused, "--", *command("register"), status=0, **env)
    cases = {case["fault"]: (case["expected"], case["observed"]) for case in report["cases"]}
    assert cases["create:attestation=tpm"] == ("policy", "accept")
    assert cases[reused] == ("reject", "reject")
    assert cases[forged] == (expected, "reject" if checks_chains else "accept")


def test_a_u2f_key_registers_and_logs_in(sk, client):
    sk("init", "--profile=u2f")
    options = creation(resident="preferred", verification="preferred", attestation="direct")
    expected = {"expected_rp_id": "example.org", "expected_origin": ORIGIN}
    made = webauthn.verify_registration_response(
        credential=client.create(options), expected_challenge=decode(options["challenge"]), **expected
    )
    options = request({"id": encode(made.credential_id)}, verification="preferred")
    login = webauthn.verify_authentication_response(
        credential=client.get(options),
        expected_challenge=decode(options["challenge"]),
        credential_public_key=made.credential_public_key,
        credential_current_sign_count=made.sign_count,
        **expected,
    )
    assert (made.fmt, login.new_sign_count) == ("fido-u2f", 1)


def test_check_finds_that_passwordless_id_refuses_a_short_r_or_s(sk, serve):
    site = serve("@passwordless-id/webauthn")
    sk.execute(*command("register"), env={"site": site})
    report = check(sk, "--", *command("login"), site=site, status=1)
    shapes = next(step for step in report["steps"] if step["step"] == "shapes")
    assert (shapes["status"], shapes["cases"]) == ("finding", ["short-r", "short-s"])
    assert all(
        "Invalid signature" in it["output"] for it in report["cases"] if it["fault"] in shapes["cases"]
    )


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", [*LIBRARIES, "django-allauth"])
def test_the_manuals_table_of_findings(sk, serve, name):
    if name == "django-allauth":
        report = check(sk, "--", "bash", "-c", example("_allauth"), site=serve(name))
    else:
        report = check(sk, "--", *command("register", "login"), site=serve(name, ORIGIN), origin=ORIGIN)
    row = next(line.split("|") for line in RESULTS.splitlines() if line.startswith(f"| {name} "))
    assert report["trouble"] is None
    assert faults(report, "finding") == set(re.findall(r"`(\S+)`", row[2]))
    pins = (ROOT / "tests/requirements.txt").read_text() + (ROOT / "tests/node-packages.txt").read_text()
    assert re.search(rf"^{name}(\[\w+\])?(==|@){row[1].split()[1]}$", pins, re.M)
