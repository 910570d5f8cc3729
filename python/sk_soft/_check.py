"""Runs `check`. It reaches a site in this process through relays and a socket."""

import contextlib
import json
import os
import selectors
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE
from types import FrameType

from ._command import SECONDS_TO_STOP, CommandError, find
from ._report import Report
from ._site import Site, answer

# pytest leaves this module out of a failed test's traceback.
__tracebackhide__ = True

_RELAY = [sys.executable, "-I", "-S", os.fspath(Path(__file__).with_name("_relay.py"))]


def check_site(site: Site, words: Sequence[str], is_concurrent: bool) -> Report:
    """Runs `sk-soft WORDS -- RELAY` to its end."""
    with (
        tempfile.TemporaryDirectory(prefix="sk-soft-site-") as folder,
        tempfile.TemporaryFile() as messages,
        _listen_in(folder) as listener,
    ):
        command = [find(), *words, "--", *_RELAY, folder]
        with subprocess.Popen(command, stdin=DEVNULL, stdout=PIPE, stderr=messages) as process:
            try:
                printed = _Server(site, process, is_concurrent).serve(listener)
                process.wait(SECONDS_TO_STOP)
            finally:
                listener.close()
                _end(process)
        messages.seek(0)
        stderr = messages.read().decode(errors="replace")
    return _read_report(process.returncode, printed, stderr)


def check_client(words: Sequence[str]) -> Report:
    """Runs `sk-soft WORDS` to its end."""
    with subprocess.Popen([find(), *words], stdin=DEVNULL, stdout=PIPE, stderr=PIPE) as process:
        try:
            printed, messages = process.communicate()
        finally:
            _end(process)
    return _read_report(process.returncode, printed, messages.decode(errors="replace"))


def _read_report(status: int, printed: bytes, stderr: str) -> Report:
    if status not in (0, 1, 2) or not printed:
        raise CommandError(status, stderr)
    sys.stderr.write(stderr)
    report = json.loads(printed)
    return Report(status, report["trouble"], report["steps"], report["cases"])


@contextlib.contextmanager
def _listen_in(folder: str) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as listener:
        # The whole path may be too long for an address.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            listener.bind(f"/proc/self/fd/{descriptor}/socket")
        finally:
            os.close(descriptor)
        listener.listen()
        yield listener


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(SECONDS_TO_STOP)
    finally:
        process.kill()


class _Abandoned(BaseException):
    """Ends a site's method once nobody waits for its answer."""


class _Server:
    def __init__(self, site: Site, process: subprocess.Popen[bytes], is_concurrent: bool) -> None:
        self._site = site
        self._process = process
        self._is_concurrent = is_concurrent
        self._is_in_site = False
        self._errors_in_threads: list[BaseException] = []

    def serve(self, listener: socket.socket) -> bytes:
        """Answers the relays until the command's output ends, and returns that."""
        output, printed = self._process.stdout, bytearray()
        assert output
        with selectors.DefaultSelector() as selector, contextlib.ExitStack() as relays, self._watching():
            selector.register(listener, selectors.EVENT_READ)
            selector.register(output, selectors.EVENT_READ)
            while output in selector.get_map():
                for key, _ in selector.select():
                    if key.fileobj is listener:
                        relay = relays.enter_context(listener.accept()[0])
                        selector.register(relay, selectors.EVENT_READ, (relay, bytearray()))
                    elif not (data := _read(key.fd)):
                        selector.unregister(key.fileobj)
                    elif key.fileobj is output:
                        printed += data
                    else:
                        self._receive(data, *key.data)
        if self._errors_in_threads:
            raise self._errors_in_threads[0]
        return bytes(printed)

    def _receive(self, data: bytes, relay: socket.socket, unread: bytearray) -> None:
        """A relay sends one line, and then waits."""
        unread += data
        if not unread.endswith(b"\n"):
            return
        line = bytes(unread)
        unread.clear()
        if self._is_concurrent:
            threading.Thread(target=self._reply_in_thread, args=(relay, line), daemon=True).start()
        else:
            self._reply_here(relay, line)

    def _reply_here(self, relay: socket.socket, line: bytes) -> None:
        with contextlib.suppress(_Abandoned):
            try:
                self._is_in_site = True
                if self._process.poll() is None:
                    self._reply(relay, line)
            finally:
                self._is_in_site = False

    def _reply_in_thread(self, relay: socket.socket, line: bytes) -> None:
        try:
            self._reply(relay, line)
        except BaseException as error:
            self._errors_in_threads.append(error)
            self._process.terminate()

    def _reply(self, relay: socket.socket, line: bytes) -> None:
        reply = answer(self._site, line, is_serial=not self._is_concurrent)
        # The command may have given this relay up.
        with contextlib.suppress(OSError):
            relay.sendall(reply, socket.MSG_NOSIGNAL)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        """Lets the command's end interrupt a method that hangs. Only the main thread gets signals."""
        previous = signal.getsignal(signal.SIGCHLD)
        if previous is None or threading.current_thread() is not threading.main_thread():
            yield
            return

        def on_child(number: int, frame: FrameType | None) -> None:
            if callable(previous):
                previous(number, frame)
            if self._is_in_site and self._process.poll() is not None:
                self._is_in_site = False
                raise _Abandoned

        signal.signal(signal.SIGCHLD, on_child)
        try:
            yield
        finally:
            signal.signal(signal.SIGCHLD, previous)


def _read(descriptor: int) -> bytes:
    """What has arrived. Nothing means that the other end has gone."""
    try:
        return os.read(descriptor, 65536)
    except ConnectionError:
        return b""
