"""A token, and the command's subcommands as its methods."""

import contextlib
import importlib
import json
import os
import sys
from collections.abc import Awaitable, Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, cast, overload

from . import _browser, _command
from ._check import check_client, check_site
from ._command import CommandError, Flag, Word, spell
from ._passkey import Passkey, spell_passkey
from ._report import Report, Trouble
from ._site import Options, Site, as_json

if TYPE_CHECKING:
    _Failure = BaseException
else:
    # pytest cuts a test's teardown short at any BaseException but its own.
    _Failure = importlib.import_module("pytest").fail.Exception if find_spec("pytest") else BaseException

# pytest leaves this module out of a failed test's traceback.
__tracebackhide__ = True

# Stands where a client would: it reports its environment, and waits to be let go.
_CLIENT = "import json, os, sys; print(json.dumps(dict(os.environ)), flush=True); sys.stdin.readline()"


class FaultNotFired(_Failure):
    """A block's fault could not be set, or had not fired when the block ended.

    Like pytest's own failures it is no `Exception`, so code that expects a refusal cannot take it for one.
    """


class JournalEntry(TypedDict):
    """What the token was asked, and what it did."""

    time: str
    pid: int
    front: str
    operation: str
    application: str | None
    key: str | None
    flags: int | None
    counter: int | None
    faults: list[str]
    not_fired: list[str]
    result: str
    reason: str | None


class Key(TypedDict):
    """A resident key. Bytes are in hex."""

    id: str
    type: str
    application: str
    user: str | None
    user_id: str
    verify_required: bool
    handle: str
    public_key: str
    openssh: str | None


class Token:
    """The token in the folder `home`, which first use makes."""

    def __init__(self, home: str | os.PathLike[str]) -> None:
        self.home = Path(home).absolute()

    def __call__(self, *words: Word, input: str | bytes = "") -> str:
        """Runs `sk-soft WORDS` on this token, and returns what it printed."""
        return _command.run(["--home", self.home, *words], input)

    def variables(self, **flags: Flag) -> dict[str, str]:
        """The variables that lead OpenSSH, libpq and the command to this token."""
        lines = self("env", "--plain", *spell(flags)).removesuffix("\n").split("\n")
        return dict(line.split("=", 1) for line in lines)

    def journal(self) -> list[JournalEntry]:
        """Every request so far, oldest first."""
        return cast(list[JournalEntry], json.loads(self("log", "--json")))

    def keys(self) -> list[Key]:
        """The resident keys, oldest first."""
        return cast(list[Key], json.loads(self("key", "list", "--json")))

    def add_key(self, **flags: Flag) -> str:
        """Makes a resident key, and returns its OpenSSH line."""
        return self("key", "add", *spell(flags)).removesuffix("\n")

    def add_passkey(self, rp_id: str | None = None, **flags: Flag | bytes) -> Passkey:
        """Adds a passkey with no ceremony, and returns what the site's database needs."""
        return cast(Passkey, json.loads(self("passkey", "add", *spell_passkey({"rp_id": rp_id, **flags}))))

    def passkeys(self, rp_id: str | None = None) -> list[Passkey]:
        """The discoverable passkeys, oldest first, with their private keys."""
        return cast(list[Passkey], json.loads(self("passkey", "list", *spell({"rp_id": rp_id}))))

    def webauthn_create(self, options: Options, *, origin: str, **flags: Flag) -> dict[str, Any]:
        """Registers a passkey for a server's options, and returns the response to send it."""
        return _parse_response(self.webauthn_text("create", options, origin=origin, **flags))

    def webauthn_get(self, options: Options, *, origin: str, **flags: Flag) -> dict[str, Any]:
        """Logs in with a passkey for a server's options, and returns the response to send it."""
        return _parse_response(self.webauthn_text("get", options, origin=origin, **flags))

    def webauthn_text(
        self, ceremony: Literal["create", "get"], options: Options, *, origin: str, **flags: Flag
    ) -> str:
        """Either ceremony's response as text, which can also hold damage that a dict cannot."""
        text = options if isinstance(options, str | bytes) else json.dumps(options, default=as_json)
        return self("webauthn", ceremony, *spell({"origin": origin, **flags}), input=text).removesuffix("\n")

    @overload
    def attach(  # type: ignore[overload-overlap]
        self, target: _browser.AsyncTarget, **flags: Flag
    ) -> Awaitable[_browser.AsyncUser]: ...
    @overload
    def attach(self, target: object, **flags: Flag) -> _browser.User: ...
    def attach(self, target: object, **flags: Flag) -> Any:
        """Takes over WebAuthn in Playwright's context or page, or in Selenium's driver, and gives its user.

        With Playwright's asynchronous API, await this and the user's `choose`.
        """
        words = ["--home", os.fspath(self.home), "browser", "serve", *spell(flags)]
        return _browser.attach(words, target, self._close_at_end)

    def _close_at_end(self, server: _browser.Server) -> None:
        """Only a fixture's token has an end."""

    def check_site(
        self, site: Site, *, origin: str, args: Sequence[str] = (), concurrent: bool = False, **flags: Flag
    ) -> Report:
        """Runs `check --adapter` on the methods of `site`, with `args` as further words of the command.

        The methods are called on this thread, one at a time, so races are not tested. With `concurrent`
        they are called on other threads, several at once. Raises `Trouble` if the site could not be judged.
        """
        options = spell({"adapter": True, "origin": origin, "format": "json", **flags})
        report = check_site(site, ["--home", os.fspath(self.home), "check", *options, *args], concurrent)
        self._publish(report)
        return report

    def check_client(
        self, command: Sequence[str | os.PathLike[str]], *, args: Sequence[str] = (), **flags: Flag
    ) -> Report:
        """Runs `check --client` on `command`, with `args` as further words before it.

        Raises `Trouble` if the client could not be judged.
        """
        if isinstance(command, str):
            raise TypeError("give the command as a list of words")
        words = [os.fspath(word) for word in command]
        options = [*spell({"client": True, "format": "json", **flags}), *args]
        report = check_client(["--home", os.fspath(self.home), "check", *options, "--", *words])
        self._publish(report)
        return report

    def _publish(self, report: Report) -> None:
        if report.trouble:
            raise Trouble(report)

    @contextlib.contextmanager
    def fault(
        self, *faults: str, after: int | None = None, times: int | None = None, optional: bool = False
    ) -> Iterator[None]:
        """Every user of the token suffers the faults for a block. Unless `optional`, each must fire in it."""
        flags = spell({"after": after, "times": times, "optional": optional})
        own = None
        try:
            with _command.running(["--home", self.home, "fault", "hold", *flags, "--", *faults]):
                try:
                    yield
                except BaseException as error:
                    # A refusal proves nothing without the fault, and neither does `DID NOT RAISE`.
                    if _command.ends_the_test(error) and type(error) is not _Failure:
                        raise
                    own = error
        except CommandError as error:
            raise self._miss(str(error)) from own
        if own:
            raise own

    def device(
        self, *, transport: str = "preload", **flags: Flag
    ) -> contextlib.AbstractContextManager[dict[str, str]]:
        """Plugs the token in for a block, for the programs that start in it, and gives their environment.

        The transport is not left to `auto`, since tests that run side by side all see a key on uhid.
        """
        return self._around_client("device", *spell({"transport": transport, **flags}))

    def postgres(
        self, *, connect: bool = True, **flags: Flag
    ) -> contextlib.AbstractContextManager[dict[str, str]]:
        """Runs `pg sandbox` for a block, and gives the environment of its clients.

        Any client logs in, through `pg connect`. Without `connect`, it must speak the protocol itself.
        """
        relay = ["--", _command.find(), "pg", "connect"] if connect else []
        return self._around_client("pg", "sandbox", *spell(flags), *relay)

    def sshd(self, *settings: str, **flags: Flag) -> contextlib.AbstractContextManager[dict[str, str]]:
        """Runs an sshd that trusts the token for a block, and gives the environment of its clients.

        Each of `settings` is a line of sshd_config. The file in `SK_SOFT_SSH_CONFIG` has the host `sandbox`.
        """
        return self._around_client("sshd", *(f"--option={setting}" for setting in settings), *spell(flags))

    def agent(self, **flags: Flag) -> contextlib.AbstractContextManager[dict[str, str]]:
        """Runs an SSH agent on the token for a block, and gives the environment of its clients."""
        return self._around_client("agent", *spell(flags))

    @contextlib.contextmanager
    def _around_client(self, *words: str) -> Iterator[dict[str, str]]:
        """For the block, this process has the environment that `sk-soft WORDS` gives to its command."""
        before = dict(os.environ)
        client = [sys.executable, "-I", "-S", "-c", _CLIENT]
        with _command.running(["--home", self.home, *words, "--", *client]) as line:
            inside: dict[str, str] = json.loads(line)
            changed = {name for name, _ in before.items() ^ inside.items()}
            self._set_variables({name: inside.get(name) for name in changed})
            try:
                yield inside
            finally:
                self._set_variables({name: before.get(name) for name in changed})

    def _set_variables(self, values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    def _miss(self, why: str) -> FaultNotFired:
        return FaultNotFired(why)


def _parse_response(text: str) -> dict[str, Any]:
    try:
        return cast(dict[str, Any], json.loads(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        raise json.JSONDecodeError(
            f"use webauthn_text for this damage: {error.msg}", text, error.pos
        ) from None


def _without_repeats(members: list[tuple[str, Any]]) -> dict[str, Any]:
    """A dict would keep one of them, and so undo `damage=repeat:...`."""
    unique = dict(members)
    if len(unique) < len(members):
        raise ValueError("a dict cannot hold a repeated member; use webauthn_text")
    return unique
