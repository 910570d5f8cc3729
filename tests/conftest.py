"""Fixtures for every test: the built command, a token of the test's own, the provider and an sshd."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from support import ROOT
from support.command import SkSoft
from support.openssh import Agent, Sshd
from support.provider import Provider
from xdist.scheduler import LoadScopeScheduling

# Variables by which the developer's own token, agent or database could reach a test.
OUTSIDE = ("SK_SOFT_", "SSH_", "PG", "XDG_STATE_HOME", "DISPLAY")
# The tests of each of these files share a costly build, boot or server, so one worker runs them all.
TOGETHER = (
    "tests/browser/test_page.py",
    "tests/device/test_guest.py",
    "tests/install/test_cargo.py",
    "tests/install/test_packages.py",
    "tests/postgres/test_pg_upstream.py",
)


class Scheduling(LoadScopeScheduling):
    """In place of `xdist_group`, which has no effect under pytest 9.2."""

    def _split_scope(self, nodeid):
        file = nodeid.partition("::")[0]
        return file if file in TOGETHER else nodeid


def pytest_xdist_make_scheduler(config, log):
    return Scheduling(config, log)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")
    parser.addoption("--exhaustive", action="store_true", help="run those, the packages and the long tables")
    parser.addoption("--sk-soft", type=Path, default=ROOT / "target/debug/sk-soft", help="command to test")


def pytest_collection_modifyitems(config, items):
    # The tests that set their own time-out are the long ones. Begun last, they would leave workers idle.
    items.sort(key=lambda item: not item.get_closest_marker("timeout"))
    if config.getoption("--exhaustive"):
        return
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.skip(reason="costly: run scripts/test --exhaustive"))
        elif item.get_closest_marker("slow") and not config.getoption("--all"):
            item.add_marker(pytest.mark.skip(reason="slow: run scripts/test --all"))


@pytest.fixture(scope="session")
def binary(pytestconfig):
    """A copy of the command that any user can run, and that a rebuild cannot change mid-run."""
    with tempfile.TemporaryDirectory(prefix="sk-soft-bin-") as folder:
        os.chmod(folder, 0o755)
        yield Path(shutil.copy(pytestconfig.getoption("--sk-soft"), Path(folder) / "sk-soft"))


@pytest.fixture(scope="session")
def base_env(binary):
    """The environment of a user who has the command and the Python clients on PATH, and no token."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(OUTSIDE)}
    path = f"{binary.parent}:{Path(sys.executable).parent}:{env['PATH']}:/usr/sbin:/sbin"
    return env | {"PATH": path, "XDG_CACHE_HOME": str(binary.parent / "cache"), "LC_ALL": "C.UTF-8"}


@pytest.fixture(scope="session")
def library(base_env, binary):
    """The path of libsk_soft.so."""
    return Path(SkSoft(base_env, binary.parent)("provider").stdout.strip())


@pytest.fixture
def sk(base_env, tmp_path):
    """The command, working in `tmp_path` on a token that is yet to be made."""
    return SkSoft(base_env, tmp_path)


@pytest.fixture
def provider(library, sk, monkeypatch):
    """The library in this process, on the token of `sk`."""
    for name in [name for name in os.environ if name.startswith(OUTSIDE)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SK_SOFT_HOME", str(sk.home))
    return Provider(library)


@pytest.fixture
def sshd(sk):
    with Sshd(sk) as server:
        yield server


@pytest.fixture
def agent(sk, library):
    with Agent(sk, library) as running:
        yield running


@pytest.fixture
def unprivileged(base_env):
    """As `sk`, but never as root, whom file modes do not bind."""
    # A browser's last processes may still be writing there.
    with tempfile.TemporaryDirectory(prefix="sk-soft-user-", ignore_cleanup_errors=True) as folder:
        user = "nobody" if os.geteuid() == 0 else None
        if user:
            shutil.chown(folder, user)
        yield SkSoft(base_env | {"HOME": folder, "XDG_CACHE_HOME": f"{folder}/cache"}, Path(folder), user)
