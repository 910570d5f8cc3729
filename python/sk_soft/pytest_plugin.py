"""The `sk_soft` fixture, and its token's journal in the report of a failed test."""

import os
import shutil
import threading
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path

import pytest

from . import CommandError, FaultNotFired, Token, _command

_TOKEN = pytest.StashKey[Token]()


class _TokenOfATest(Token):
    def __init__(self, home: Path, monkeypatch: pytest.MonkeyPatch) -> None:
        super().__init__(home)
        self._monkeypatch = monkeypatch
        self._thread = threading.get_ident()
        self._misses_in_threads: list[str] = []

    def _set_variables(self, values: Mapping[str, str | None]) -> None:
        """All is undone in order with the test's own changes, however those and the blocks overlap."""
        for name, value in values.items():
            if value is None:
                self._monkeypatch.delenv(name, raising=False)
            else:
                self._monkeypatch.setenv(name, value)

    def _miss(self, why: str) -> FaultNotFired:
        """What another thread raises is only a warning to pytest."""
        if threading.get_ident() != self._thread:
            self._misses_in_threads.append(why)
        return super()._miss(why)


@pytest.fixture
def sk_soft(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Iterator[Token]:
    """A new token, with the variables that lead the test and its children to it and to the command."""
    command = _command.find()
    if shutil.which("sk-soft") != command:
        monkeypatch.setenv("PATH", os.path.dirname(command), prepend=os.pathsep)
    token = _TokenOfATest(tmp_path_factory.mktemp("sk-soft") / "token", monkeypatch)
    token._set_variables({name: value or None for name, value in token.variables(clean=True).items()})
    request.node.stash[_TOKEN] = token
    yield token
    if token._misses_in_threads:
        raise FaultNotFired("\n".join(token._misses_in_threads))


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
