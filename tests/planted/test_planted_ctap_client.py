"""`check --client` finds each bug that is planted in a CTAP client, and none in the sound one."""

import json
import sys
from pathlib import Path

import pytest

CLIENT = [sys.executable, Path(__file__).with_name("ctap_client.py")]
# Each bug, a case that shows it, and what the report says of the client.
BUGS = {
    "ignores-nonce": ("other-init=init", "reject"),
    "ignores-channel": ("other-channel=getAssertion", "reject"),
    "no-keepalives": ("delay=getInfo:150ms", "reject"),
    "strict-versions": ("quirk=unknown-version", "reject"),
    "strict-members": ("quirk=unknown-member", "reject"),
    "needs-message-size": ("quirk=default-message-size", "reject"),
    "needs-credential": ("quirk=implied-credential", "reject"),
    "ignores-list-limit": ("quirk=list-of-one", "reject"),
    "asserts-sequence": ("damage=set:packets.getInfo.1.sequence=5", "Signal 6 ended it."),
    "long-signature": ("damage=grow:getAssertion.signature=1024", "Signal 11 ended it."),
    "retries-read": ("pulled-out=makeCredential", "timeout"),
    "trusts-count": ("damage=add:getAssertion.numberOfCredentials=4294967295", "timeout"),
    "stale-lock": ("status=getInfo:0xf1", "The honest run before it worked, and none after it did."),
}


def check(sk, *flags, bug=(), status):
    done = sk("check", "--client", "--format=json", "--wait=50ms", *flags, "--", *CLIENT, *bug, status=status)
    return {case["fault"]: case for case in json.loads(done.stdout)["cases"]}


def test_the_sound_client_passes_the_cases_that_find_the_bugs(sk):
    cases = check(sk, *(f"--only={name}" for name, _ in BUGS.values()), status=0)
    assert [case["verdict"] for case in cases.values()] == ["pass"] * len(BUGS)


def test_a_client_may_wait_for_a_last_packet_that_it_had_to_skip(sk):
    sk("init", "--profile=ctap2.0")
    waits = ["damage=set:packets.getInfo.1.channel=1234567", "damage=drop:packets.getInfo.1"]
    ends = [f"damage=set:packets.{it}.1.channel=1234567" for it in ("makeCredential", "getAssertion")]
    cases = check(sk, "--timeout=10s", *(f"--only={name}" for name in waits + ends), status=0)
    assert [cases[name]["verdict"] for name in waits + ends] == ["policy", "policy", "pass", "pass"]


@pytest.mark.slow
def test_damage_is_made_from_the_honest_replies_and_all_adds_the_deeper_members(sk):
    def fired(*flags):
        """The client asks only for getInfo, and never fails, so that no case is tried twice."""
        client = ["sh", "-c", "fido2-token -I $SK_SOFT_DEVICE; true"]
        report = sk("check", "--client", "--format=json", "--wait=1ms", *flags, "--", *client).stdout
        return {case["fault"] for case in json.loads(report)["cases"] if case["fired"]}

    sk("init", "--profile=ctap2.0")
    usual, every = fired(), fired("--all")
    assert {"damage=drop:getInfo.versions", "damage=grow:getInfo.aaguid=1024"} <= usual
    assert {"damage=drop:getInfo.options.rk", "damage=repeat:getInfo.aaguid"} <= every - usual
    assert not [name for name in every if "getInfo.algorithms" in name or "makeCredential" in name]


@pytest.mark.slow
def test_the_sound_client_has_no_finding_in_a_whole_check(sk):
    cases = check(sk, status=0)
    assert {name for name, case in cases.items() if case["fired"]} >= {name for name, _ in BUGS.values()}


@pytest.mark.parametrize(
    "bug", [pytest.param(it, marks=[pytest.mark.slow] * (BUGS[it][1] == "timeout")) for it in BUGS]
)
def test_each_bug_is_found(sk, bug):
    name, observed = BUGS[bug]
    limit = ["--timeout=2s"] * (observed == "timeout")
    case = check(sk, f"--only={name}", *limit, bug=[bug], status=1)[name]
    assert (case["verdict"], case["seen"] or case["observed"]) == ("finding", observed)
