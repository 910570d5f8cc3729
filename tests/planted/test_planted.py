"""`check` names the step of each planted bug and no other, and calls `ok` only what it isolated."""

import base64
import json
from dataclasses import dataclass, field

import pytest
from planted_postgres import Fido2Tls, Sasl
from planted_server import ACCOUNT
from planted_ssh import Ssh, SshSig, read_key
from support.openssh import askpass
from verifier import STEP_OF, STEPS, Verifier

PIN = "123456"


@dataclass
class Protocol:
    server: type
    impossible: set = field(default_factory=set)
    """Bugs that no server of this protocol can have."""
    untested: set = field(default_factory=set)
    """Steps that no lie of its client isolates."""
    unnamed: set = field(default_factory=set)
    """Steps for which the client names nothing, so that the signature is their only test."""


CERTIFICATE_BUGS = {"no-certificate-needed", "no-extension-needed"}
PROTOCOLS = {
    "fido2tls": Protocol(
        Fido2Tls,
        impossible={"application-from-client"},
        unnamed={"relying-party"},
    ),
    "sasl": Protocol(
        Sasl,
        impossible={"challenge-not-compared", "application-from-client", *CERTIFICATE_BUGS},
        unnamed={"challenge", "relying-party"},
    ),
    "ssh": Protocol(
        Ssh,
        impossible={*STEPS["challenge"], *STEPS["assertion-required"]},
        untested={"assertion-required"},
        unnamed={"challenge"},
    ),
    "sshsig": Protocol(
        SshSig,
        impossible={*STEPS["assertion-required"]},
        untested={"challenge", "relying-party", "registered-key", "account", "assertion-required"},
    ),
}
# What `check` must be told before it looks for a bug.
OPTIONS = {
    "no-uv-check": ["--require-uv"],
    "any-key": ["--other-key=stranger"],
    "any-accounts-key": ["--other-key=stranger"],
    # A server that has died is given so long to come back.
    "truncated-kills": ["--timeout=4s"],
    "signed-counter-overflows": ["--all"],
    "signed-counter-wraps": ["--all"],
}
EVERY_OPTION = ["--require-uv", "--other-key=stranger", "--all"]


@dataclass
class Result:
    status: int
    report: dict
    verifier: Verifier
    gets_in_afterwards: bool

    def why(self, name):
        return next(step["why"] for step in self.report["steps"] if step["step"] == name)

    def steps(self, status):
        return {step["step"] for step in self.report["steps"] if step["status"] == status}


def check(sk, protocol, bugs=(), options=(), *, seed="planted", key_type="ecdsa", strangers_type=None):
    """Checks a new server, on which two accounts have a key each."""
    require_uv = "--require-uv" in options
    sk("init", "--seed", seed, *(["--pin", PIN] if require_uv else []))
    env = askpass(sk, PIN) | {"PGFIDO2PIN": PIN} if require_uv else {}
    owners = {}
    for account in (ACCOUNT, "stranger"):
        own_type = key_type if account == ACCOUNT else strangers_type or key_type
        line = sk("key", "add", "--type", own_type, "--user", account, *["--verify-required"] * require_uv)
        owners[read_key(base64.b64decode(line.stdout.split()[1]))[0]] = account

    verifier = Verifier(owners, bugs, require_uv=require_uv)
    with PROTOCOLS[protocol].server(sk, verifier) as server:
        login = server.login()
        ran = sk("check", "--format=json", *options, "--", *login, env=env, status=None)
        print(ran.stdout, ran.stderr)
        gets_in = sk.run(*login, env=env, status=None).returncode == 0
    result = Result(ran.returncode, json.loads(ran.stdout), verifier, gets_in)

    assert {step["step"] for step in result.report["steps"]} == set(STEPS)
    for step in result.steps("ok") - {"shapes"}:
        refuser = "signature" if step in PROTOCOLS[protocol].unnamed else step
        assert {refuser} in verifier.objections, f"{step} is ok, but never refused a login on its own"
    return result


def variants():
    """Each bug under each protocol. One protocol that shows it is quick, by turns; the rest are slow."""
    for turn, (bug, step) in enumerate(STEP_OF.items()):
        names = [name for name, protocol in PROTOCOLS.items() if bug not in protocol.impossible]
        showing = [name for name in names if step not in PROTOCOLS[name].untested]
        for name in names:
            yield pytest.param(
                name, bug, marks=[] if name == showing[turn % len(showing)] else pytest.mark.slow
            )


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_careful_verifier_passes_every_step_that_its_client_can_test(sk, protocol):
    untested = PROTOCOLS[protocol].untested
    options = [option for option in EVERY_OPTION if "account" not in untested or "other-key" not in option]
    result = check(sk, protocol, options=[*options, "--strict"])
    assert (result.steps("ok"), result.steps("not-tested")) == (set(STEPS) - untested, untested)
    assert {case["verdict"] for case in result.report["cases"] if case["expected"] != "policy"} == {"pass"}
    assert result.status == (2 if untested else 0)
    assert result.gets_in_afterwards and max(result.verifier.counters.values()) > 2**31


@pytest.mark.parametrize(("protocol", "bug"), list(variants()))
def test_a_planted_bug_is_found_under_its_own_step_or_that_step_is_not_tested(sk, protocol, bug):
    step = STEP_OF[bug]
    result = check(sk, protocol, [bug], OPTIONS.get(bug, []))
    if step in PROTOCOLS[protocol].untested:
        assert step in result.steps("not-tested")
        assert (result.steps("finding"), result.status) == (set(), 0)
    else:
        assert (result.steps("finding"), result.status) == ({step}, 1)


def test_a_step_is_not_ok_while_another_steps_bug_lets_one_of_its_lies_in(sk):
    result = check(sk, "fido2tls", ["no-signature-check", "truncated-accepted"])
    assert "assertion-required" in result.steps("not-tested") and "registered-key" in result.steps("ok")


def test_a_server_that_dies_is_said_to(sk):
    assert (
        check(sk, "sasl", ["truncated-kills"], OPTIONS["truncated-kills"])
        .why("assertion-required")
        .endswith("killed the server")
    )


def test_a_constant_challenge_is_named_even_where_its_step_is_not_tested(sk):
    assert "the same in two logins" in check(sk, "sshsig", ["constant-challenge"]).why("challenge")


def test_another_accounts_key_of_another_algorithm_proves_nothing(sk):
    result = check(sk, "ssh", options=["--only=other-key=stranger"], strangers_type="ed25519")
    assert "account" in result.steps("not-tested") and "another algorithm" in result.why("account")


def seeds():
    for protocol in PROTOCOLS:
        for seed in "abcd":
            yield pytest.param(
                protocol, seed, marks=[] if protocol == "sasl" and seed in "ab" else pytest.mark.slow
            )


@pytest.mark.parametrize("bug", ["high-r-misencoded", "low-r-misencoded"])
@pytest.mark.parametrize(("protocol", "seed"), list(seeds()))
def test_a_verifier_that_fails_every_other_login_is_judged_alike_on_any_seed(sk, protocol, seed, bug):
    result = check(sk, protocol, [bug], seed=seed)
    assert (result.steps("finding"), result.status, result.report["trouble"]) == ({"shapes"}, 1, None)
    assert result.steps("not-tested") == {"verification", "account", *PROTOCOLS[protocol].untested}


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["ssh", "sshsig"])
@pytest.mark.parametrize("bugs", [[], ["zeros-verify"], ["any-key", "equal-counter-passes"]], ids="+".join)
def test_an_ed25519_key_shows_the_same(sk, protocol, bugs):
    result = check(sk, protocol, bugs, key_type="ed25519")
    assert result.steps("finding") == {STEP_OF[bug] for bug in bugs} - PROTOCOLS[protocol].untested
