"""Both packages run `check --adapter` on an object in the test's own process."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT
from support.command import wait_until
from support.helpers import NODE_MODULES, SUITES, pytest_command

# The planted site as a user's object. Each thread has its own connection to the site's file.
PLANTED = """
import os, signal, threading, time, pytest, sk_soft as package
from planted_site import Plan, Site

ORIGIN = Plan().origin

class Planted:
    def __init__(self, *bugs):
        self.plan, self.threads = Plan(bugs), set()

    def __getattr__(self, name):
        def act(state, given=None):
            self.threads.add(threading.get_ident())
            request = {"do": name.replace("_", "-"), "state": state}
            site = Site("site.db", self.plan)
            answer = site.answer(request | dict.fromkeys(["user", "response", "id"], given))
            state.clear()
            state.update(answer["state"])
            package.raise_for_status({"ok": 200, "refused": 400}.get(answer["status"], 500))
            return answer.get("options", answer.get("user"))
        return act

@pytest.fixture
def token(sk_soft):
    return package.Token(sk_soft.home)
"""

PYTHON_ENDINGS = """
class Stuck:
    def sign_up(self, state, user):
        time.sleep(1000)

@pytest.mark.parametrize("concurrent", [False, True])
def test_a_method_that_hangs(token, concurrent):
    with pytest.raises((package.Trouble, package.CommandError)):
        token.check_site(Stuck(), origin=ORIGIN, timeout="200ms", concurrent=concurrent)
    assert signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL

@pytest.mark.parametrize("concurrent", [False, True])
def test_a_mistake_in_the_object(token, concurrent):
    site = Planted()
    site.sign_up = lambda state, user: state.update(client=object())
    with pytest.raises(TypeError, match="after sign-up, the state"):
        token.check_site(site, origin=ORIGIN, concurrent=concurrent)

def test_ctrl_c(token):
    # A job in the background starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    site = Planted()
    site.register = lambda state, response: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        token.check_site(site, origin=ORIGIN)

def test_a_site_that_takes_no_honest_login(token):
    site = Planted()
    site.login = lambda state, response: False
    with pytest.raises(package.Trouble) as raised:
        token.check_site(site, origin=ORIGIN)
    assert str(raised.value) == raised.value.report.trouble

def test_a_wrong_option(token):
    with pytest.raises(package.CommandError, match="--no-such-option"):
        token.check_site(Planted(), origin=ORIGIN, args=["--no-such-option"])
"""

NODE_ENDINGS = """
const assert = require("node:assert/strict");
const { withToken } = require("sk-soft");
withToken(async (token) => {
  const check = (site, ...args) => token.checkSite(site, { origin: "https://example.org", args });
  await assert.rejects(check({ signUp: () => new Promise(() => {}) }, "--timeout=200ms"));
  await assert.rejects(check({ signUp: () => ({ status: 400 }) }), /TypeError: signUp must/);
  await assert.rejects(check({}), (error) => error.name === "Trouble" && error.report.status === 2);
  await assert.rejects(check({}, "--no-such-option"), /CommandError.*--no-such-option/s);
  await assert.rejects(token.checkSite({}, { origin: "x", failOn: "high" }), /no option failOn/);
  console.log("done");
});
"""


@pytest.fixture
def project(sk):
    """A user's project, whose temporary files have a path too long for a socket's address."""
    scratch = sk.folder / ("t" * 110)
    scratch.mkdir()
    shutil.copytree(ROOT / "node", sk.folder / "node_modules/sk-soft")
    sk.env |= {
        "PYTHONPATH": f"{ROOT / 'python'}:{ROOT / 'tests/sites'}",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "NODE_PATH": str(NODE_MODULES),
        "TMPDIR": str(scratch),
    }
    yield sk
    assert list(scratch.iterdir()) == []
    wait_until(lambda: not is_in_a_command_line(scratch), "the relays to end")


def is_in_a_command_line(path):
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if bytes(path) in file.read_bytes():
                return True
        except OSError:
            continue
    return False


def run_pytest(project, source, *arguments, status=0):
    (project.folder / "test_site.py").write_text(source)
    command = pytest_command(sys.executable, "-p", "sk_soft.pytest_plugin", "-v", *arguments)
    return project.execute(*command, status=status, timeout=280).stdout


def suite(name, *more):
    """A user's test, cut down to a few cases."""
    cases = ["bad-signature", "counter-stuck", "bs-without-be", "replay-with-old-state"]
    args = [*(f"--only={case}" for case in cases), *more]
    source = (SUITES / name).read_text()
    return source.replace("test: t", f"test: t, args: {args}").replace(
        "check_site(", f"check_site(args={args}, site="
    )


def subtests(text, outcome):
    return set(re.findall(rf"SUB{outcome}\[(.+?)\]", text))


@pytest.mark.slow
def test_a_sound_site_passes_on_the_tests_own_thread(project):
    test = """
def test_site(sk_soft):
    site = Planted()
    report = sk_soft.check_site(site, origin=ORIGIN)
    assert (report.findings, report.trouble, site.threads) == ([], None, {threading.get_ident()})
    print("passes:", sum(case["verdict"] == "pass" for case in report.cases))
"""
    text = run_pytest(project, PLANTED + test, "-rP")
    assert len(subtests(text, "PASSED")) == int(re.search(r"passes: (\d+)", text)[1]) > 0


@pytest.mark.slow
def test_a_race_is_found_only_with_concurrent_calls(project):
    test = """
def test_site(token):
    site = Planted("login:challenge-spent-late")
    args = ["--only=posted-at-once", "--only=posted-twice"]
    for concurrent, verdict in [(False, "not-exercised"), (True, "finding")]:
        cases = token.check_site(site, origin=ORIGIN, args=args, concurrent=concurrent).cases
        verdicts = {case["fault"]: case["verdict"] for case in cases}
        assert verdicts == {"posted-at-once": verdict, "posted-twice": "pass"}
"""
    run_pytest(project, PLANTED + test)


def test_flasks_test_client_has_a_result_for_each_case(project):
    text = run_pytest(project, suite("flask_suite.py"), status=1)
    assert any("counter" in name for name in subtests(text, "FAILED")), text
    assert any("bad-signature" in name for name in subtests(text, "PASSED")), text
    assert re.search(r"(critical|high|medium|low): \w", text)
    assert "sk-soft journal" not in text


@pytest.mark.slow
def test_djangos_test_client_has_a_result_for_each_case(project):
    text = run_pytest(project, suite("django_suite.py"), status=1)
    assert any("bs-without-be" in name for name in subtests(text, "FAILED")), text
    assert any("bad-signature" in name for name in subtests(text, "PASSED")), text


@pytest.mark.slow
def test_without_subtests_one_failure_lists_the_findings(project):
    text = run_pytest(project, suite("flask_suite.py"), "-p", "no:subtests", status=1)
    assert re.search(r"counter.*: (critical|high|medium|low): \w", text), text
    assert "= 1 failed" in text


@pytest.mark.slow
def test_a_finding_below_fail_on_is_an_expected_failure(project):
    text = run_pytest(project, suite("flask_suite.py", "--fail-on=high"), status=1)
    assert subtests(text, "FAILED") == {"replay-with-old-state"}, text
    assert "counter-stuck" in subtests(text, "XFAIL"), text


def test_node_test_has_a_result_for_each_case(project):
    (project.folder / "site.cjs").write_text(suite("node_site.js"))
    text = project.execute("node", "--test-reporter=tap", "site.cjs", status=1, timeout=280).stdout
    assert re.search(r"^ +not ok \d+ - .*counter", text, re.MULTILINE), text
    assert re.search(r"^ +ok \d+ - .*bad-signature$", text, re.MULTILINE), text


def test_every_bad_ending_in_python_raises_and_leaves_nothing(project):
    assert "= 7 passed" in run_pytest(project, PLANTED + PYTHON_ENDINGS)


def test_every_bad_ending_in_node_rejects_and_leaves_nothing(project):
    assert project.execute("node", "-e", NODE_ENDINGS).stdout == "done\n"


CLIENT = ["sh", "-c", "rm -f id; ssh-keygen -q -t ecdsa-sk -N '' -f id"]
CLIENT_ARGS = ["--only=create:provider-enroll=-1", "--only=touch-denied"]
# No client succeeds under an error, so this makes a finding.
CLIENT_ARGS += ["--expect=create:provider-enroll=-1=accept"]


def test_a_clients_cases_are_subtests(project):
    source = f"def test_client(sk_soft):\n    sk_soft.check_client({CLIENT}, args={CLIENT_ARGS})\n"
    text = run_pytest(project, source, status=1)
    assert subtests(text, "FAILED") == {"create:provider-enroll=-1"}
    assert subtests(text, "PASSED") == {"touch-denied"}


def test_node_checks_a_client(project):
    script = f"""require("sk-soft").withToken(async (token) => {{
      const report = await token.checkClient({CLIENT}, {{ args: {CLIENT_ARGS} }});
      console.log(report.status, report.findings.map((it) => it.fault).join());
      await token.checkClient(["true"]).catch((error) => console.log(error.name));
    }});"""
    assert project.execute("node", "-e", script).stdout == "1 create:provider-enroll=-1\nTrouble\n"
