"""Finds the command, and runs it to its end or for the length of a block."""

import contextlib
import functools
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from unittest import SkipTest

# pytest leaves this module out of a failed test's traceback.
__tracebackhide__ = True

Word = str | int | os.PathLike[str]
Flag = Word | bool | None

SECONDS_TO_STOP = 60


class CommandError(Exception):
    """The command failed, and `stderr` says why.

    If the WebAuthn client refused, `refusal` is the browser's name for that, such as `NotAllowedError`.
    """

    def __init__(self, status: int, stderr: str) -> None:
        super().__init__(status, stderr)
        self.status = status
        self.stderr = stderr
        named = re.match(r"sk-soft: (\w+Error): ", stderr)
        self.refusal: str | None = named[1] if named else None

    def __str__(self) -> str:
        return self.stderr.strip() or f"sk-soft ended with status {self.status}"


def find() -> str:
    """The command that was installed with this module, else the one on PATH."""
    path = _installed() or shutil.which("sk-soft")
    if path is None:
        raise FileNotFoundError("there is no sk-soft command: install its wheel, or put it on PATH")
    return os.path.abspath(path)


@functools.cache
def _installed() -> str | None:
    # `pip install --target` puts it here, and records another place.
    if beside := shutil.which(Path(__file__).parents[1] / "bin/sk-soft"):
        return os.fspath(beside)
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("sk-soft") or []:
            if file.match("bin/sk-soft"):
                return shutil.which(file.locate())
    return None


def spell(flags: Mapping[str, Flag]) -> list[str]:
    """Keyword arguments as the command's options. None and False leave one out."""
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={_text(value)}")
        for name, value in flags.items()
        if value is not None and value is not False
    ]


def _text(word: Word) -> str:
    return str(word) if isinstance(word, int | float) else os.fspath(word)


def run(words: Sequence[Word], input: str | bytes) -> str:
    """Returns what the command printed. Its warnings go on to stderr."""
    data = input.encode() if isinstance(input, str) else input
    done = subprocess.run([find(), *map(_text, words)], input=data, capture_output=True)
    finish(done.returncode, done.stderr)
    return os.fsdecode(done.stdout)


@contextlib.contextmanager
def running(words: Sequence[Word]) -> Iterator[bytes]:
    """Gives the first line of a command that then lasts until its input has a line or ends.

    So it also ends if this process is killed.
    """
    with tempfile.TemporaryFile() as messages:
        pipe = subprocess.PIPE
        process = subprocess.Popen([find(), *map(_text, words)], stdin=pipe, stdout=pipe, stderr=messages)
        assert process.stdout
        line, is_cut_short = b"", False
        try:
            if line := process.stdout.readline():
                yield line
        except BaseException as error:
            is_cut_short = ends_the_test(error)
            raise
        finally:
            try:
                # A line, since a forked child may be keeping the pipe open.
                process.communicate(b"\n", SECONDS_TO_STOP)
            finally:
                process.kill()
            messages.seek(0)
            finish(0 if is_cut_short else process.returncode or int(not line), messages.read())


def ends_the_test(error: BaseException) -> bool:
    """Ctrl-C does, as do a skip and pytest's fail. No error of the command's may take their place."""
    return not isinstance(error, Exception) or isinstance(error, SkipTest)


def finish(status: int, stderr: bytes) -> None:
    text = stderr.decode(errors="replace")
    if status:
        raise CommandError(status, text)
    sys.stderr.write(text)
