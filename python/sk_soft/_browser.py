"""Joins a browser's pages to `sk-soft browser serve`."""

import asyncio
import contextlib
import functools
import inspect
import itertools
import json
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary, WeakSet

from . import _command
from ._command import CommandError

# pytest leaves this module out of a failed test's traceback.
__tracebackhide__ = True

_Self = TypeVar("_Self", bound="_Attached")


class AsyncTarget(Protocol):
    """A context or a page of Playwright's asynchronous API."""

    async def expose_binding(self, name: str, callback: Any) -> Any: ...


class Server:
    """The process. It ends with `close`, or with this one."""

    def __init__(self, words: Sequence[str]) -> None:
        self._messages = tempfile.TemporaryFile()  # noqa: SIM115
        pipe = subprocess.PIPE
        command = [_command.find(), *words]
        # Ctrl-C is for the test, whose teardown may still need the key.
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=self._messages, start_new_session=True
        )
        assert self._process.stdin and self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        self._ids = itertools.count()
        self._waiting: dict[int, Future[str]] = {}
        self._lock = threading.Lock()
        self._has_ended = False
        greeting = self._replies.readline()
        threading.Thread(target=self._listen, daemon=True).start()
        if not greeting:
            self.close()
        self.script: str = json.loads(greeting)["script"]

    def ask(self, **request: object) -> Future[str]:
        answer: Future[str] = Future()
        # Nobody can cancel it now, so the listener can always settle it.
        answer.set_running_or_notify_cancel()
        with self._lock:
            if self._has_ended:
                raise CommandError(1, "sk-soft browser serve has ended")
            id = next(self._ids)
            self._waiting[id] = answer
            self._requests.write(json.dumps({"id": id, **request}).encode() + b"\n")
            self._requests.flush()
        return answer

    def _listen(self) -> None:
        with self._replies:
            for reply in map(json.loads, self._replies):
                answer = self._waiting.pop(reply["id"])
                if "error" in reply:
                    answer.set_exception(CommandError(1, reply["error"]))
                else:
                    answer.set_result(reply["answer"])
        with self._lock:
            self._has_ended = True
        for answer in self._waiting.values():
            answer.set_exception(CommandError(1, "sk-soft browser serve has ended"))

    def close(self) -> None:
        if self._messages.closed:
            return
        with self._messages:
            # A request, since a forked child may be keeping the pipe open.
            with contextlib.suppress(CommandError, BrokenPipeError), self._requests:
                self.ask(do="end")
            try:
                self._process.wait(_command.SECONDS_TO_STOP)
            finally:
                self._process.kill()
            self._messages.seek(0)
            _command.finish(self._process.returncode, self._messages.read())


# The process of each attached context, page or driver. It is that of whichever token came last.
_SERVERS: WeakKeyDictionary[object, Server] = WeakKeyDictionary()
# Playwright takes a binding only once for a context and all its pages, so it is always the context's.
_BOUND: WeakSet[object] = WeakSet()


async def _relay(source: dict[str, Any], message: object) -> str:
    server = _SERVERS.get(source["page"]) or _SERVERS[source["context"]]
    frame, urls = source["frame"], []
    while frame:
        urls.append(frame.url)
        frame = frame.parent_frame
    return await asyncio.wrap_future(server.ask(do="relay", frames=urls, message=str(message)))


class _Attached:
    def __init__(self, server: Server, target: Any) -> None:
        self._server = server
        # None where the process reaches the pages by itself.
        self._target = target

    def close(self) -> None:
        """Ends the token's process. The pages' calls then fail."""
        self._server.close()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _frames(self) -> list[Any]:
        pages = getattr(self._target, "pages", [self._target]) if self._target else []
        # A page that is attached by itself has a user of its own.
        pages = [page for page in pages if page is self._target or page not in _SERVERS]
        # A lazy frame has no URL yet, and a script would wait until it loads.
        return [frame for page in pages for frame in page.frames if frame.url]


class User(_Attached):
    """The person in front of a browser that has the token."""

    def choose(self, name: str | None, *, autofill: bool = False) -> None:
        """Picks the passkey of this user name, display name or handle, for later logins and pending autofill.

        None goes back to the newest. With `autofill`, an autofill request that is yet to begin takes it too.
        """
        self._run(self._server.ask(do="choose", user=name, autofill=autofill).result())

    def _run(self, script: str) -> None:
        for frame in self._frames():
            # A frame may go away at any time.
            with contextlib.suppress(Exception):
                frame.evaluate(script)


class AsyncUser(_Attached):
    """`User`, for Playwright's asynchronous API."""

    async def choose(self, name: str | None, *, autofill: bool = False) -> None:
        await self._run(
            await asyncio.wrap_future(self._server.ask(do="choose", user=name, autofill=autofill))
        )

    async def _run(self, script: str) -> None:
        await asyncio.gather(*(frame.evaluate(script) for frame in self._frames()), return_exceptions=True)


def attach(words: Sequence[str], target: Any, own: Callable[[Server], None]) -> Any:
    """Starts `sk-soft WORDS` for `target`, in place of any earlier process, and hands it to `own`."""
    address = [] if hasattr(target, "expose_binding") else [_address_of(target)]
    if earlier := _SERVERS.get(target):
        earlier.close()
    server = Server([*words, *address])
    own(server)
    _SERVERS[target] = server
    if address:
        return User(server, None)
    target.once("close", lambda _: server.close())
    calls: list[Callable[[], Any]] = []
    context = getattr(target, "context", target)
    if context not in _BOUND:
        _BOUND.add(context)
        # A new function, since Playwright ties one to the API, synchronous or not, that first takes it.
        calls.append(lambda: context.expose_binding("skSoftRelay", functools.partial(_relay)))
    if not earlier:
        calls.append(lambda: target.add_init_script(server.script))
    if inspect.iscoroutinefunction(target.expose_binding):
        return _attach_async(AsyncUser(server, target), calls)
    for call in calls:
        call()
    user = User(server, target)
    user._run(server.script)
    return user


async def _attach_async(user: AsyncUser, calls: Sequence[Callable[[], Any]]) -> AsyncUser:
    for call in calls:
        await call()
    await user._run(user._server.script)
    return user


def _address_of(driver: Any) -> str:
    """The option by which the process reaches the pages of Selenium's driver by itself."""
    if not hasattr(driver, "capabilities"):
        raise TypeError("attach takes Playwright's context or page, or Selenium's driver")
    address = driver.capabilities.get("goog:chromeOptions", {}).get("debuggerAddress")
    # Behind a Selenium Grid, that address is another machine's.
    if address and "se:cdp" not in driver.capabilities:
        return f"--devtools={address}"
    if not isinstance(url := driver.capabilities.get("webSocketUrl"), str):
        raise ValueError("the driver has no WebDriver BiDi: set `options.enable_bidi = True`")
    return f"--bidi={url}"
