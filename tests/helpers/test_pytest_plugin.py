"""The pytest plugin, in a user's project."""

import os
import re
import signal
import sys

import pytest
from support import ROOT
from support.command import wait_until
from support.helpers import SUITES, pass_python_suite, pytest_command
from support.manual import blocks

PLUGIN = ["-p", "sk_soft.pytest_plugin", "-p", "xdist"]

FAILURES = """
import subprocess, unittest, pytest

def test_a_wrong_answer(sk_soft):
    sk_soft.add_key(application="ssh:in-the-journal")
    assert False

def test_a_refusal_for_another_reason(sk_soft):
    with pytest.raises(Exception), sk_soft.fault("no-up"):
        raise ConnectionError("the server is down")

@pytest.fixture
def damaged(sk_soft):
    sk_soft("init")
    (sk_soft.home / "token.json").write_text("{")
    raise OSError

def test_a_damaged_token(damaged):
    pass

def test_a_skip(sk_soft):
    with sk_soft.fault("no-up"):
        pytest.skip()

def test_a_skip_by_unittest(sk_soft):
    with sk_soft.fault("no-up"):
        raise unittest.SkipTest

def test_without_a_token():
    assert False
"""

LEAKS = """
import os, threading, pytest

@pytest.fixture
def no_touch(sk_soft):
    with sk_soft.fault("no-up"):
        yield

def test_a_miss_in_a_fixture(sk_soft, no_touch):
    sk_soft.add_key()

def test_a_miss_in_a_thread(sk_soft):
    def idle():
        with sk_soft.fault("no-uv"):
            pass
    thread = threading.Thread(target=idle)
    thread.start()
    thread.join()

def test_a_patch_inside_a_block(sk_soft, monkeypatch):
    assert sk_soft.keys() == []
    with sk_soft.device():
        monkeypatch.setenv("SK_SOFT_DEVICE", "patched")

def test_nothing_is_left():
    assert [name for name in os.environ if name in ("SK_SOFT_DEVICE", "SSH_SK_PROVIDER")] == []
"""

SHARED = """
import os, threading

def test_seeding(sk_soft_module, sk_soft_session):
    sk_soft_module.add_passkey("in-the-journal.test", user="a")
    sk_soft_session.add_passkey("b.test", user="b")
    assert os.environ["SK_SOFT_HOME"] == str(sk_soft_module.home)

def test_a_miss_in_a_thread(sk_soft_module):
    def miss():
        with sk_soft_module.fault("no-up"):
            pass
    thread = threading.Thread(target=miss)
    thread.start(), thread.join()

def test_a_failure(sk_soft_module):
    assert not sk_soft_module.passkeys()

def test_its_own_token_wins(sk_soft, sk_soft_module):
    assert os.environ["SK_SOFT_HOME"] == str(sk_soft.home)
"""

SHARED_LATER = """
import os

def test_only_the_sessions_token_lasts(sk_soft_session, request):
    assert os.environ["SK_SOFT_HOME"] == str(sk_soft_session.home)
    assert [it["user"] for it in sk_soft_session.passkeys()] == ["b"]
    assert request.getfixturevalue("sk_soft_module").passkeys() == []
"""


@pytest.fixture
def project(sk):
    sk.env |= {"PYTHONPATH": str(ROOT / "python"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return sk


def report(project, source, *arguments, status=0):
    (project.folder / "test_example.py").write_text(source)
    return project.execute(*pytest_command(sys.executable, *PLUGIN, *arguments), status=status).stdout


def test_a_users_suite_under_xdist(project):
    pass_python_suite(project, sys.executable, *PLUGIN, "-n", "2")
    assert not project.home.exists()


def test_the_report_of_a_failure_has_the_journal(project):
    text = report(project, FAILURES, "-n", "1", status=1)
    assert "3 failed, 2 skipped, 1 error" in text
    damaged, wrong, refused = (part.split("\n___")[0] for part in text.split(" sk-soft journal ")[1:])
    assert "token.json" in damaged
    assert "enroll" in wrong and "ssh:in-the-journal" in wrong
    assert "got no request" in refused
    assert "the fault no-up never fired" in text and "ConnectionError: the server is down" in text


def test_a_miss_anywhere_fails_its_own_test_and_nothing_reaches_the_next(project):
    text = report(project, LEAKS, status=1)
    assert re.search(r"= 4 passed, (\d+ warnings?, )?2 errors", text), text
    assert re.findall(r"ERROR at teardown of (\w+)", text) == [
        "test_a_miss_in_a_fixture",
        "test_a_miss_in_a_thread",
    ]
    assert "no-up never fired" in text and "no-uv never fired" in text


def test_the_manuals_examples(project):
    source = "\n".join(blocks("guides/ci.md", "python") + blocks("guides/seed-users.md", "python"))
    assert f"{source.count('def test_')} passed" in report(project, source)


def test_tokens_that_tests_share(project):
    (project.folder / "test_later.py").write_text(SHARED_LATER)
    text = report(project, SHARED, status=1)
    assert re.search(r"= 1 failed, 4 passed, (\d+ warnings?, )?1 error", text), text
    assert "ERROR at teardown of test_a_miss_in_a_thread" in text
    assert "in-the-journal.test" in text.split(" sk-soft journal ")[-1]


def test_the_first_releases_conftest_works_beside_it(project):
    fixture, example = (SUITES / "first_release.py").read_text().split("# The test.\n")
    (project.folder / "conftest.py").write_text(fixture)
    failure = "\ndef test_failure(sk_soft):\n    assert not callable(sk_soft)\n"
    text = report(project, fixture.split("@")[0] + example + failure, status=1)
    assert "1 failed, 1 passed" in text and "assert not True" in text


def test_nothing_outlives_a_killed_test(project):
    script = """if True:
        import os, sk_soft
        token = sk_soft.Token("token")
        with token.postgres() as env, token.device(transport="pty") as device, token.fault("no-up"):
            print(env["PGHOST"], device["SK_SOFT_DEVICE"], flush=True)
            os.kill(os.getpid(), 9)
    """
    paths = project.execute(sys.executable, "-c", script, status=-signal.SIGKILL).stdout.split()
    assert len(paths) == 2
    wait_until(lambda: not any(map(os.path.lexists, paths)), "the server and the device to go")
    wait_until(lambda: project.json("fault", "list") == [], "the fault to go")


def test_it_needs_no_pytest(project):
    script = """if True:
        import sk_soft, sys
        assert "pytest" not in sys.modules
        with sk_soft.Token("token").fault("no-up"):
            pass
    """
    assert "FaultNotFired: " in project.execute(sys.executable, "-S", "-c", script, status=1).stderr


def test_a_missing_command_is_named(project):
    script = "import sk_soft; sk_soft.Token('token').keys()"
    failed = project.execute(sys.executable, "-c", script, env={"PATH": "/nonexistent"}, status=1)
    assert "there is no sk-soft command" in failed.stderr
