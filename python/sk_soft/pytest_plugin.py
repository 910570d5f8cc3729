"""The `sk_soft` fixture, its token's journal in the report of a failed test, and a check's subtests."""

import os
import shutil
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping
from pathlib import Path

import pytest

from . import CommandError, FaultNotFired, Report, Token, _command
from ._browser import Server
from ._report import Result, results

_TOKEN = pytest.StashKey[Token]()


class _TokenOfATest(Token):
    def __init__(self, home: Path, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
        super().__init__(home)
        self._request = request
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

    def _close_at_end(self, server: Server) -> None:
        self._request.addfinalizer(server.close)

    def _miss(self, why: str) -> FaultNotFired:
        """What another thread raises is only a warning to pytest."""
        if threading.get_ident() != self._thread:
            self._misses_in_threads.append(why)
        return super()._miss(why)

    def _publish(self, report: Report) -> None:
        """Makes each case a subtest. Where pytest has none, as before 9, one failure lists the findings."""
        __tracebackhide__ = True
        try:
            subtests = self._request.getfixturevalue("subtests")
        except pytest.FixtureLookupError:
            subtests = None
        if subtests:
            self._run_subtests(subtests, results(report))
        elif failures := [f"{it.name}: {it.why}" for it in results(report) if it.outcome == "failed"]:
            pytest.fail("\n\n".join([*failures, report.trouble or ""]).strip(), pytrace=False)
        super()._publish(report)

    def _run_subtests(self, subtests: "pytest.Subtests", results: Iterable[Result]) -> None:
        # The journal of a whole check would bury each case's reason.
        del self._request.node.stash[_TOKEN]
        try:
            for name, outcome, why in results:
                with subtests.test(name):
                    if outcome == "failed":
                        pytest.fail(why, pytrace=False)
                    elif outcome == "known":
                        pytest.xfail(why)
                    elif outcome == "skipped":
                        pytest.skip(why)
        finally:
            self._request.node.stash[_TOKEN] = self


@pytest.fixture
def sk_soft(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Iterator[Token]:
    """A new token, with the variables that lead the test and its children to it and to the command."""
    command = _command.find()
    if shutil.which("sk-soft") != command:
        monkeypatch.setenv("PATH", os.path.dirname(command), prepend=os.pathsep)
    # Under `sk-soft check`, only its token gets the faults.
    home = Path(os.environ.get("SK_SOFT_CHECK") or tmp_path_factory.mktemp("sk-soft") / "token")
    token = _TokenOfATest(home, request, monkeypatch)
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
