"""`check --client` finds each bug that is planted in a provider's host, and none in the sound one."""

import json
import shlex
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

QUICK = ["--wait", "50ms"]
CRASH = "provider-sign=null"
# Each bug, and exactly the cases that show it to a build with AddressSanitizer.
BUGS = {
    "unknown-code": {"create:provider-enroll=-64", "create:provider-enroll=1"},
    "null-response": {CRASH},
    "long-r": {"provider-sign=r:+4096"},
    "null-s": {"provider-sign=s:null"},
    "fixed-width": {"short-r", "short-s"},
    "signed-r": {"high-r"},
    "empty-listing": {"provider-list=empty"},
    "null-key": {"provider-list=null-key"},
    "null-application": {"provider-list=application:null"},
    "short-key": {"provider-list=public-key:-1"},
}


def build(factory, *flags):
    program = factory.mktemp("c") / "host"
    source = Path(__file__).with_name("provider_host.c")
    subprocess.run(
        ["cc", "-Wall", "-Wextra", "-Werror", "-g", *flags, "-o", program, source, "-ldl"], check=True
    )
    return program


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    return build(tmp_path_factory)


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    return build(tmp_path_factory, "-fsanitize=address")


def check(sk, *command, only=(), flags=(), status):
    flags = [*QUICK, *flags, *(f"--only={name}" for name in only)]
    return json.loads(sk("check", "--client", "--format=json", *flags, "--", *command, status=status).stdout)


def findings(report):
    return {case["fault"]: case for case in report["cases"] if case["verdict"] == "finding"}


def test_the_sound_host_has_no_finding(sk, sanitized):
    report = check(sk, sanitized, flags=["--strict"], status=0)
    steps = {step["step"]: step["status"] for step in report["steps"]}
    assert steps == {"odd-keys": "ok", "refusals": "ok", "broken-replies": "ok", "silence": "policy"}
    fired = {case["fault"] for case in report["cases"] if case["fired"]}
    assert fired >= set().union(*BUGS.values())
    assert report["flakiness"]["failures"] == 0
    assert len(sk.json("key", "list")) == 1


@pytest.mark.parametrize("bug", BUGS)
def test_each_bug_is_found_by_its_own_cases(sk, sanitized, bug):
    report = check(sk, sanitized, bug, only=sorted(set().union(*BUGS.values())), status=1)
    assert set(findings(report)) == BUGS[bug]


def test_a_hang_is_a_finding_and_a_wait_for_a_missing_key_is_not(sk, host):
    report = check(sk, host, "endless-retry", only=["provider-sign=-3"], flags=["--timeout=2s"], status=1)
    assert findings(report)["provider-sign=-3"]["observed"] == "timeout"

    waiter = ["sh", "-c", f"until {host}; do sleep 0.05; done"]
    (case,) = check(sk, *waiter, only=["unplugged"], flags=["--timeout=10m"], status=0)["cases"]
    assert (case["verdict"], case["observed"], case["fired"]) == ("policy", "timeout", True)
    check(sk, *waiter, only=["unplugged"], flags=["--timeout=2s", "--expect=unplugged=reject"], status=1)


def test_the_longest_limits_are_taken(sk, host):
    limits = [f"--{name}={2**64 - 1}s 999999999ns" for name in ("timeout", "wait")]
    command = ["check", "--client", *limits, "--only=touch-delay=250ms", "--only=unplugged"]
    sk(*command, "--", "sh", "-c", f"{host} || ! sleep 0.2")


def test_a_baseline_is_written_and_a_step_is_waived(sk, host):
    known = ["--baseline=known", "--all"]
    check(sk, host, "null-response", flags=[*known, "--write-baseline"], status=0)
    assert (sk.folder / "known").read_text().splitlines()[1:] == [f"high {CRASH}"]
    strict = [*known, "--strict", "--skip=odd-keys", "--skip=refusals"]
    check(sk, host, "null-response", only=[CRASH], flags=strict, status=2)
    check(sk, host, "null-response", only=[CRASH], flags=[*strict, "--skip=silence"], status=0)


@pytest.mark.parametrize(("bug", "seen"), [("stale-lock", "none after it did"), ("healing-lock", "each try")])
def test_a_client_must_work_again_afterwards(sk, host, bug, seen):
    report = check(sk, host, bug, only=["short-r", "provider-sign=-1"], status=1)
    assert [case["verdict"] for case in report["cases"]] == ["pass", "finding"]
    assert seen in report["cases"][1]["seen"]


@pytest.mark.parametrize("fails", ["n % 3 == 2", "n >= 5 && n <= 12"])
def test_a_client_that_fails_by_chance_is_not_blamed(sk, host, fails):
    script = f"echo >>runs; n=$(wc -l <runs); {host} && exit $(({fails}))"
    report = check(sk, "sh", "-c", script, only=["provider-sign=-1", "provider-sign=r:null"], status=None)
    assert findings(report) == {}
    assert report["flakiness"]["failures"] > 0


def test_a_running_device_is_used_and_its_key_is_put_back(sk):
    """The client changes the PIN there and back, and a fault stops it half-way."""
    sk("pin", "set", "123456")
    change = "printf '{0}\\n{1}\\n{1}\\n' | fido2-token -C $SK_SOFT_DEVICE"
    sign = "rm -f id && ssh-keygen -q -t ecdsa-sk -w internal -N '' -f id"
    sk.env |= {"SSH_ASKPASS": "./pin", "SSH_ASKPASS_REQUIRE": "force"}
    (sk.folder / "pin").write_text("#!/bin/sh\necho 654321\n")
    (sk.folder / "pin").chmod(0o755)
    script = " && ".join([change.format(123456, 654321), sign, change.format(654321, 123456)])
    only = ["--only=status=makeCredential:0xf1", "--only=unplugged", "--only=quirk=unknown-version"]
    inner = ["sk-soft", "check", "--client", "--format=json", *only, "--", "sh", "-c", script]
    report = json.loads(sk("device", "--transport=preload", "--", *inner).stdout)
    assert [case["verdict"] for case in report["cases"]] == ["pass", "pass", "policy"]


@pytest.mark.parametrize(
    ("wrapper", "bug", "case", "complaint"),
    [
        ("sh -c '{host} {bug}; exit $(($? > 0))'", "null-response", CRASH, "Segmentation fault"),
        ("bash -c '{host} {bug}; true'", "null-response", CRASH, "Segmentation fault"),
        (
            "python3 -c 'import subprocess, sys; subprocess.check_call(sys.argv[1:])' {host} {bug}",
            "null-response",
            CRASH,
            "died with <Signals.SIGSEGV",
        ),
        ("sh -c '{sanitized} {bug} 2>/dev/null; true'", "long-r", "provider-sign=r:+4096", "stack-buffer"),
        ("{sanitized} {bug}", "leak", "provider-sign=r:+1", "LeakSanitizer"),
        (
            "env -u ASAN_OPTIONS -u LSAN_OPTIONS -u LD_PRELOAD {sanitized} {bug}",
            "null-s",
            "provider-sign=s:null",
            "SEGV",
        ),
        pytest.param(
            "sh -c 'valgrind -q {host} {bug} 2>/dev/null'",
            "short-key",
            "provider-list=public-key:-1",
            "Invalid read",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_crash_is_seen_though_the_status_hides_it(sk, host, sanitized, wrapper, bug, case, complaint):
    command = shlex.split(wrapper.format(host=host, sanitized=sanitized, bug=bug))
    found = findings(check(sk, *command, only=[case], status=1))[case]
    assert complaint in found["seen"]
    assert complaint in found["output"]


def test_a_finding_is_in_every_format_and_reproduces(sk, host):
    def report(*flags, status=1):
        return sk(
            "check", "--client", f"--only={CRASH}", *flags, "--", host, "null-response", status=status
        ).stdout

    text = report()
    assert f"FINDING, high: broken replies\n  {CRASH} crashed the client. Signal 11" in text
    assert "crashed the client" in ElementTree.fromstring(report("--format=junit")).find("*/failure").text
    assert "crashed the client" in report("--format=html")
    (reproduce,) = (line.partition(": ")[2] for line in text.splitlines() if "Reproduce: " in line)
    assert "crashed the client" in sk.execute("sh", "-c", reproduce, status=1).stdout

    report("--fail-on=critical", status=0)
    report("--baseline=known", "--format=json", status=2)
    (sk.folder / "known").write_text(f"high {CRASH}\n")
    assert "finding (known)" in report("--baseline=known", status=0)


@pytest.mark.parametrize(
    ("flags", "command", "message"),
    [
        ([], "true", "without the provider or the device"),
        ([], "false", "an honest run failed"),
        (["--only=counter=7"], "true", "there is no case counter=7 for a client"),
        (["--only=posted-twice"], "true", "is no case for a client"),
        (
            ["--only=short-r", "--only=provider-sign=r:null"],
            "ssh-keygen -q -t ecdsa-sk -N '' -f $$",
            "no fault fired",
        ),
        (
            ["--only=create:provider-enroll=-1", "--strict"],
            "ssh-keygen -q -t ecdsa-sk -N '' -f $$",
            "odd keys work",
        ),
    ],
)
def test_what_cannot_be_judged_has_status_2(sk, flags, command, message):
    assert message in sk("check", "--client", *flags, "--", "sh", "-c", command, status=2).stderr
