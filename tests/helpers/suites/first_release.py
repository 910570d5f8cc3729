"""The conftest.py and the test that users copied from the first release's manual."""

import json
import subprocess

import pytest


@pytest.fixture
def sk_soft(tmp_path, monkeypatch):
    """Leads the test and its children to a new token. Call it to run an sk-soft command."""

    def run(*arguments):
        done = subprocess.run(["sk-soft", *arguments], check=True, stdout=subprocess.PIPE, text=True)
        return done.stdout

    monkeypatch.delenv("SK_SOFT_FAULTS", raising=False)
    for line in run("env", "--plain", "--home", tmp_path / "token").splitlines():
        monkeypatch.setenv(*line.split("=", 1))
    run("init", "--seed", "pytest")
    return run


# The test.
LOGIN = ["sk-soft", "pg", "sandbox", "--", "sk-soft", "pg", "connect", "--", "psql", "-c", "select"]


def test_a_login_needs_a_touch(sk_soft):
    assert subprocess.run(LOGIN).returncode == 0

    sk_soft("fault", "add", "no-up")
    assert subprocess.run(LOGIN).returncode != 0
    assert json.loads(sk_soft("log", "--json"))[-1]["faults"] == ["no-up"]
