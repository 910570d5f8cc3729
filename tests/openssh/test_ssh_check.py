"""`check` on SSH logins: through the agent, by certificate, behind a bastion, and with damage."""

import json

import pytest
from support.openssh import LOGINS, certify, in_sandbox, keygen

JUMP = '-F "$C" -J bastion sandbox true'


def check(sk, login, arguments, *options, bastion=None):
    """The steps and cases by name. `options` are the last server's, and `bastion` has those of the first."""
    (sk.folder / "check").write_text(
        f'export C="$SK_SOFT_SSH_CONFIG"; sk-soft check --format=json {arguments} -- {login}'
    )
    if bastion is None:
        ran = in_sandbox(sk, ". ./check", *options, status=None)
    else:
        inner = ["sk-soft", "sshd", *options, "--", "sh", "check"]
        ran = sk("sshd", "--host=bastion", *bastion, "--", *inner, status=None)
    report = json.loads(ran.stdout)
    assert report["trouble"] is None
    return {it["step"]: it for it in report["steps"]}, {it["fault"]: it for it in report["cases"]}


def statuses(steps):
    return {name: step["status"] for name, step in steps.items()}


@pytest.mark.slow
def test_the_agent_tests_the_steps_that_our_ssh_does(sk):
    sk("key", "add", "--verify-required")
    sk("key", "add", "--user", "bob")
    by_ssh, by_agent = (
        statuses(check(sk, LOGINS[client], "--require-uv --other-key bob", "--verify-required")[0])
        for client in ("ssh", "agent")
    )
    assert by_agent == by_ssh
    assert {step for step in by_ssh if by_ssh[step] != "ok"} == {"counter", "assertion-required"}


@pytest.mark.parametrize("client", ["sk-soft ssh --key id --", "sk-soft agent --key id -- ssh"])
def test_a_certificate_brings_its_own_rules(sk, client):
    keygen(sk, "id", "ed25519-sk", "verify-required")
    certify(sk, "id.pub", "no-touch-required", "verify-required")
    only = "--only no-up --only no-uv --only wrong-key --only wrong-rp --only unregistered-key"
    steps, _ = check(sk, f'{client} -F "$C" sandbox true', only, "--ca=ca.pub")
    wanted = {"presence": "finding", "verification": "ok", "relying-party": "ok", "registered-key": "ok"}
    assert wanted.items() <= statuses(steps).items()


@pytest.mark.parametrize(
    ("client", "lax"),
    [("sk-soft ssh --", 2), ("sk-soft agent -- ssh", 2), ("ssh", 2), ("ssh", 1), ("ssh", None)],
)
def test_each_hop_is_tested(sk, client, lax):
    first, second = (["--no-touch-required"] * (lax == hop) for hop in (1, 2))
    presence = check(sk, f"{client} {JUMP}", "--only no-up", *second, bastion=first)[0]["presence"]
    wanted = ("finding", f"no-up was accepted at hop {lax}") if lax else ("ok", "no-up")
    assert (presence["status"], presence["why"]) == wanted


def test_only_the_agent_shows_each_hop_a_strangers_key(sk):
    by_ssh, by_agent = (
        check(sk, f"sk-soft {client} {JUMP}", "--only unregistered-key", bastion=[])[0]["registered-key"]
        for client in ("ssh --", "agent -- ssh")
    )
    assert by_ssh["status"] == "not-tested" and "one refusal hides the others" in by_ssh["why"]
    assert by_agent["status"] == "ok"


def test_a_client_that_never_offers_a_strangers_key_proves_nothing(sk):
    keygen(sk)
    (sk.folder / "id").rename(sk.folder / "hidden")
    login = 'sk-soft agent --key hidden -- ssh -o IdentitiesOnly=yes -i id.pub -F "$C" sandbox true'
    step = check(sk, login, "--only unregistered-key", "--key=id.pub")[0]["registered-key"]
    assert step["status"] == "not-tested" and "may be its own" in step["why"]


def test_run_aims_at_a_hop_and_what_has_no_hops_fails(sk):
    script = f'C="$SK_SOFT_SSH_CONFIG"; sk-soft run --fault hop2:no-up -- ssh {JUMP}'
    ran = sk("sshd", "--host=bastion", "--", "sk-soft", "sshd", "--", "sh", "-c", script, status=255)
    assert "sshd (sandbox)" in ran.stderr and "sshd (bastion)" not in ran.stderr
    assert [entry["faults"] for entry in sk.journal("sign")] == [[], ["hop2:no-up"]]

    keygen(sk)
    sign = ["ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id"]
    assert "not known as a hop" in sk.run(*sign, faults=["hop1:no-up"], status=255).stderr
    assert "bad hop" in sk("fault", "add", "hop0:no-up", status=2).stderr


def test_damage_that_a_client_keeps_back_is_no_refusal(sk):
    names = ["damage=cut:sshSignature.counter", "damage=empty:sshSignature.type"]
    cases = check(sk, LOGINS["agent"], " ".join(f"--only {name}" for name in names))[1]
    assert [cases[name]["verdict"] for name in names] == ["pass", "not-exercised"]
    assert "incorrect signature type" in cases[names[1]]["output"]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ("set:sshSignature.type=ssh-ed25519", "invalid format"),
        ("empty:sshSignature.signature.r", "unverified"),
        ("set:sshSignature.flags=h'07'", "incorrect signature"),
        ("cut:sshSignature.counter", "invalid format"),
        ("grow:sshSignature", "unexpected bytes remain"),
    ],
)
def test_damage_reaches_sshd(sk, damage, reason):
    script = f'sk-soft run --fault "damage={damage}" -- {LOGINS["plink"]}'
    assert reason in in_sandbox(sk, script, status=1).stderr
