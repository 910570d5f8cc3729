"""The `sk_soft` fixture, and its token's journal in the report of a failed test."""

import os
import shutil
from collections.abc import Generator

import pytest

from . import CommandError, Token, _command

_TOKEN = pytest.StashKey[Token]()


@pytest.fixture
def sk_soft(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Token:
    """A new token, with the variables that lead the test and its children to it and to the command."""
    command = _command.find()
    if shutil.which("sk-soft") != command:
        monkeypatch.setenv("PATH", os.path.dirname(command), prepend=os.pathsep)
    token = Token(tmp_path_factory.mktemp("sk-soft") / "token")
    for name, value in token.variables(clean=True).items():
        if value:
            monkeypatch.setenv(name, value)
        else:
            monkeypatch.delenv(name, raising=False)
    request.node.stash[_TOKEN] = token
    return token


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and (token := item.stash.get(_TOKEN, None)):
        try:
            journal = token("log") or "The token got no request."
        except (CommandError, OSError) as error:
            journal = str(error)
        report.sections.append(("sk-soft journal", journal))
    return report
