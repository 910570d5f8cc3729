"""`check --adapter` finds each bug of the planted site under its own step, and nothing on a sound one."""

import json
import sys
from pathlib import Path

import pytest
from planted_bugs import BUGS, STYLES, Plan

SITE = Path(__file__).with_name("planted_site.py")

# For each bug: the case that shows it, and that case's step.
IN_BOTH = {
    "challenge-never-spent": ("posted-twice", "challenge"),
    "challenge-spent-in-cookie": ("replay-with-old-state", "challenge"),
    "challenge-spent-late": ("posted-at-once", "challenge"),
    "any-visitors-challenge": ("other-visitors-challenge", "challenge"),
    "absent-challenge-skips-check": ("no-options", "challenge"),
    "absent-challenge-matches-empty": ("no-options-empty", "challenge"),
    "challenge-from-client": ("other-challenge", "challenge"),
    "timeout-not-enforced": ("expired", "challenge"),
    "short-challenge": ("weak-challenge", "options"),
    "constant-challenge": ("repeated-challenge", "options"),
    "null-rp-id": ("browser-refuses", "options"),
    "parent-origin-passes": ("origin=parent", "origin"),
    "any-android-app": ("origin=app", "origin"),
    "parent-rp-passes": ("rp-id=parent", "relying-party"),
    "subdomain-rp-passes": ("rp-id=subdomain", "relying-party"),
    "refusal-breaks": ("damage=cut:clientData", "well-formed"),
}
FINDINGS = {
    **{f"login:{bug}": row for bug, row in IN_BOTH.items()},
    **{f"registration:{bug}": (f"create:{case}", step) for bug, (case, step) in IN_BOTH.items()},
    "login:other-ceremonys-challenge": ("registration-challenge", "challenge"),
    "login:one-challenge-for-all": ("two-visitors", "session"),
    "login:preferred-uv-demanded": ("flags=0x01", "shapes"),
    "login:options-log-in": ("options-log-in", "session"),
    "login:pending-user-swapped": ("user-swapped", "session"),
    "login:named-user-logged-in": ("other-accounts-key", "account"),
    "login:any-accounts-key": ("other-accounts-key", "account"),
    "login:handle-trusted": ("victims-handle@usernameless", "user-handle"),
    "login:handle-ignored": ("victims-handle@usernameless", "user-handle"),
    "login:handle-required": ("no-user-handle", "user-handle"),
    "login:only-first-key-works": ("create:second-key", "key-management"),
    "login:id-mismatch-skips-checks": ("victims-raw-id", "registered-key"),
    "login:registration-logs-in": ("registration-response", "signature"),
    "login:missing-signature-passes": ("no-signature", "signature"),
    "login:unreadable-signature-passes": ("unreadable-signature", "signature"),
    "login:eddsa-not-verified": ("bad-signature@ed25519", "signature"),
    "login:rsa-not-verified": ("bad-signature@rs256", "signature"),
    "login:session-despite-refusal": ("refusal-logs-in", "session"),
    "login:counter-never-stored": ("counter-rollback", "counter"),
    "login:counter-plus-one": ("counter-rollback=30", "counter"),
    "login:counter-race": ("counter-at-once", "counter"),
    "login:counter-per-account": ("create:second-key", "key-management"),
    "login:counter-stored-before-verifying": ("forged-counter", "counter"),
    "login:flags-stored-before-verifying": ("forged-counter", "counter"),
    "login:forgery-disables-key": ("forged-clone", "counter"),
    "login:refusal-disables-key": ("origin=other", "origin"),
    "login:removed-key-only-hidden": ("create:removed-key", "key-management"),
    "login:cred-props": ("browser-refuses", "options"),
    "registration:other-ceremonys-challenge": ("create:login-challenge", "challenge"),
    "registration:one-challenge-for-all": ("create:two-visitors", "key-management"),
    "registration:preferred-uv-demanded": ("create:flags=0x41", "shapes"),
    "registration:options-log-in": ("options-log-in", "session"),
    "registration:pending-user-swapped": ("create:user-swapped", "key-management"),
    "registration:stranger-adds-key": ("create:added-by-guest", "key-management"),
    "registration:any-user-adds-key": ("create:added-by-user", "key-management"),
    "registration:first-key-open-to-anyone": ("create:first-added-by-guest", "key-management"),
    "registration:name-taken-meanwhile": ("create:name-taken-meanwhile", "key-management"),
    "registration:name-case-folded": ("create:added-in-capitals", "key-management"),
    "registration:duplicate-id-replaces-row": ("create:victims-id", "one-owner"),
    "registration:duplicate-id-replaces-key": ("create:victims-id", "one-owner"),
    "registration:duplicate-id-added": ("create:victims-id", "one-owner"),
    "registration:duplicate-id-breaks": ("create:duplicate-id", "one-owner"),
    "registration:outer-id-stored": ("create:victims-outer-id", "one-owner"),
    "registration:stored-despite-refusal": ("create:origin=other", "origin"),
    "registration:library-algorithms-taken": ("create:alg=rs256", "algorithm"),
    "registration:second-key-replaces-first": ("create:second-key", "key-management"),
    "registration:handle-overwritten": ("create:second-key", "key-management"),
    "registration:long-id-cut": ("create:id-length=1023", "lasting"),
    "registration:long-id-breaks": ("create:id-length=1023", "lasting"),
    "registration:backup-flag-not-stored": ("create:synced", "lasting"),
    "registration:counter-dropped": ("counter-below-registration", "counter"),
    "registration:name-in-user-id": ("create:name-in-user-id", "options"),
    "registration:address-in-user-id": ("create:name-in-user-id", "options"),
    "registration:constant-user-id": ("create:shared-user-id", "options"),
    "registration:no-exclude-list": ("create:no-exclude-list", "options"),
    "registration:no-rp-name": ("create:browser-refuses", "options"),
    "registration:cred-protect-3": ("create:browser-refuses", "options"),
    "removal:any-users-key": ("create:removed-by-stranger", "key-management"),
    "removal:needs-no-login": ("create:removed-by-stranger", "key-management"),
    "removal:takes-all": ("create:removed-key", "key-management"),
}
# The specification leaves these to the site, so the case only shows its answer.
POLICIES = {
    "login:subdomain-origin-passes": ("origin=subdomain", "accept"),
    "registration:subdomain-origin-passes": ("create:origin=subdomain", "accept"),
    "login:port-ignored": ("origin=port", "accept"),
    "registration:port-ignored": ("create:origin=port", "accept"),
    "login:session-fixation": ("session-kept", "accept"),
    "login:keys-fixed-at-options": ("create:removed-meanwhile", "accept"),
    "login:unknown-user-revealed": ("account-revealed", "accept"),
    "login:empty-handle-refused": ("empty-user-handle", "reject"),
}
# The guide lists these among what a check does not cover.
NOT_COVERED = {
    "login:padded-options",
    "registration:padded-options",
    "registration:duplicate-id-race",
    "registration:id-alphabet-mixed",
}


def check(sk, *options, bugs=(), styles=(), site=(), status):
    words = [*(f"--bug={bug}" for bug in bugs), *(f"--style={style}" for style in styles), *site]
    adapter = ["--", sys.executable, SITE, sk.folder / "site.db", *words]
    origin = f"--origin={Plan(bugs, styles).origin}"
    ran = sk("check", "--format=json", "--adapter", origin, *options, *adapter, status=None, timeout=280)
    report = json.loads(ran.stdout)
    told = [
        (it["fault"], it["seen"], it["why"])
        for it in report["cases"]
        if it["verdict"] not in ("pass", "policy")
    ]
    assert ran.returncode == status, (ran.stderr, told)
    return report


def case(report, name):
    return next(it for it in report["cases"] if it["fault"] == name)


def found(report):
    return {step["step"] for step in report["steps"] if step["status"] == "finding"}


def in_tiers(names, quick=(), slow=None):
    """The rest are slow, or exhaustive if `slow` does not name them either."""
    for name in names:
        tier = pytest.mark.slow if slow is None or name in slow else pytest.mark.exhaustive
        yield pytest.param(name, marks=[] if name in quick else tier)


def test_every_bug_has_its_row():
    assert set(BUGS) == {*FINDINGS, *POLICIES, *NOT_COVERED}


QUICK = [bug for bug in FINDINGS if bug.startswith("removal:") or "duplicate" in bug or "spent" in bug]


@pytest.mark.parametrize("bug", list(in_tiers(FINDINGS, QUICK)))
def test_a_bug_is_found_by_its_case(sk, bug):
    name, step = FINDINGS[bug]
    report = check(sk, f"--only={name}", bugs=[bug], status=1)
    assert found(report) == {step}
    assert case(report, name)["seen"]


@pytest.mark.slow
@pytest.mark.parametrize("bug", POLICIES)
def test_the_sites_own_choice_is_shown_and_is_no_finding(sk, bug):
    name, observed = POLICIES[bug]
    shown = case(check(sk, f"--only={name}", bugs=[bug], status=0), name)
    assert (shown["verdict"], shown["observed"]) == ("policy", observed)


def test_a_sound_site_passes_every_step(sk):
    report = check(sk, "--strict", "--jobs=2", status=0)
    assert {step["status"] for step in report["steps"]} == {"ok", "policy"}
    assert report["flakiness"]["failures"] == 0
    untried = {it["fault"] for it in report["cases"] if it["verdict"] == "not-exercised"}
    assert untried == {"create:expired", "expired", "expired@usernameless"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "styles",
    [
        ["registering-does-not-log-in", "allow-list", "challenge-token", "no-whoami", "short-timeout"],
        [
            "adds-to-own-account",
            "usernameless",
            "challenge-table",
            "retry",
            "clone-disables-key",
            "three-keys",
        ],
        ["one-challenge-per-user", "verification-preferred", "handle-per-key", "android-app", "no-remove"],
        *(pytest.param([style], marks=pytest.mark.exhaustive) for style in STYLES),
    ],
    ids="+".join,
)
def test_a_sound_site_of_another_style_has_no_finding(sk, styles):
    # Under load, a challenge of two seconds can expire by chance.
    report = check(sk, styles=styles, status=0)
    assert "short-timeout" in styles or report["flakiness"]["failures"] == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("bug", FINDINGS)
def test_a_whole_check_finds_the_bug(sk, bug):
    assert FINDINGS[bug][1] in found(check(sk, bugs=[bug], status=1))


@pytest.mark.parametrize(
    ("bug", "grade", "seen"),
    [
        ("login:handle-trusted", "critical", "as Alice, with Mallory's key"),
        ("login:handle-ignored", "low", "as Mallory"),
    ],
)
def test_a_finding_says_who_got_in_as_whom(sk, bug, grade, seen):
    name = "victims-handle@usernameless"
    shown = case(
        check(sk, f"--only={name}", "--fail-on=medium", bugs=[bug], status=int(grade != "low")), name
    )
    assert shown["grade"] == grade and seen in shown["seen"]


def test_with_no_whoami_no_takeover_is_claimed(sk):
    name = "victims-handle@usernameless"
    shown = case(
        check(sk, f"--only={name}", bugs=["login:handle-ignored"], styles=["no-whoami"], status=1), name
    )
    assert shown["grade"] == "medium" and "Alice" not in shown["seen"]


def test_a_500_is_a_finding_of_the_lowest_grade(sk):
    name = "damage=cut:clientData"
    shown = case(check(sk, f"--only={name}", bugs=["login:refusal-breaks"], status=1), name)
    assert shown["grade"] == "low" and "broke" in shown["seen"]


def test_a_session_that_comes_too_early_is_not_blamed_on_every_step(sk):
    only = ["--only=options-log-in", "--only=origin=other", "--only=bad-signature"]
    assert found(check(sk, *only, bugs=["login:options-log-in"], status=1)) == {"session"}


def test_a_lockout_is_blamed_on_its_own_case(sk):
    only = ["--only=wrong-type", "--only=origin=other", "--only=wrong-rp", "--only=no-up"]
    report = check(sk, *only, f"--jobs={2**63 - 1}", bugs=["login:refusal-disables-key"], status=1)
    assert found(report) == {"origin"}
    assert "was refused, but it locked" in case(report, "origin=other")["why"]


def test_a_lock_after_some_refusals_is_no_finding_and_hides_none(sk):
    only = ["--only=origin=other", "--only=origin=suffix", "--only=wrong-rp", "--only=rp-id=subdomain"]
    report = check(sk, *only, bugs=["login:subdomain-rp-passes"], styles=["three-strikes"], status=1)
    assert found(report) == {"relying-party"}
    assert case(report, "rp-id=subdomain")["observed"] == "accept"


def test_a_time_to_wait_stands_in_for_a_long_timeout(sk):
    assert "--wait" in case(check(sk, "--only=expired", status=2), "expired")["why"]
    (sk.folder / "site.db").unlink()
    assert found(check(sk, "--only=expired", "--wait=10ms", status=1)) == {"challenge"}


@pytest.mark.parametrize("loss", list(in_tiers(["refused", "broke"], slow=[])))
def test_a_site_that_loses_requests_gets_the_same_verdict(sk, loss):
    drops = ["--drop=20", f"--drop-as={loss}", "--seed=1"]
    report = check(sk, bugs=["login:counter-plus-one"], site=drops, status=1)
    assert found(report) == {"counter"} and report["flakiness"]["failures"] > 0


def test_a_lost_request_is_tried_again(sk):
    only = ["--only=create:synced", "--only=create:second-key", "--only=counter-rollback=30", "--only=no-up"]
    drops = ["--drop=20", "--drop-as=refused", "--seed=1"]
    report = check(sk, *only, bugs=["login:counter-plus-one"], site=drops, status=1)
    assert found(report) == {"counter"} and report["flakiness"]["failures"] > 0
    assert case(report, "no-up")["tries"] > 1
