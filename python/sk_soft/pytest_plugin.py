"""The `sk_soft` fixtures, their token's journal in the report of a failed test, and a check's subtests."""

import contextlib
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

    @contextlib.contextmanager
    def _serving(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
        """For the block, what it changes and reports belongs to this test or scope."""
        outer = self._request, self._monkeypatch, self._misses_in_threads
        self._request, self._monkeypatch, self._misses_in_threads = request, monkeypatch, []
        request.node.stash[_TOKEN] = self
        yield
        misses = self._misses_in_threads
        self._request, self._monkeypatch, self._misses_in_threads = outer
        if misses:
            raise FaultNotFired("\n".join(misses))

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
            subtests = self._request.scope == "function" and self._request.getfixturevalue("subtests")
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


def _new_token(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Iterator[Token]:
    command = _command.find()
    if shutil.which("sk-soft") != command:
        monkeypatch.setenv("PATH", os.path.dirname(command), prepend=os.pathsep)
    # Under `sk-soft check`, only its token gets the faults.
    home = Path(os.environ.get("SK_SOFT_CHECK") or tmp_path_factory.mktemp("sk-soft") / "token")
    token = _TokenOfATest(home, request, monkeypatch)
    token._set_variables({name: value or None for name, value in token.variables(clean=True).items()})
    with token._serving(request, monkeypatch):
        yield token


@pytest.fixture
def sk_soft(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Iterator[Token]:
    """A new token, with the variables that lead the test and its children to it and to the command."""
    yield from _new_token(request, tmp_path_factory, monkeypatch)


@pytest.fixture(scope="module")
def sk_soft_module(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Token]:
    """As `sk_soft`, but the tests of a module share it."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        yield from _new_token(request, tmp_path_factory, monkeypatch)


@pytest.fixture(scope="session")
def sk_soft_session(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Token]:
    """As `sk_soft`, but all the tests of a process share it."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        yield from _new_token(request, tmp_path_factory, monkeypatch)


@pytest.fixture(autouse=True)
def _sk_soft_shared(request: pytest.FixtureRequest) -> Iterator[None]:
    """Hands the shared tokens that a test uses to that test. The narrowest gets the variables."""
    with contextlib.ExitStack() as stack:
        for name in ("sk_soft_session", "sk_soft_module"):
            if name in request.fixturenames and isinstance(
                token := request.getfixturevalue(name), _TokenOfATest
            ):
                stack.enter_context(token._serving(request, request.getfixturevalue("monkeypatch")))
                token._set_variables(token.variables())
        yield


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
