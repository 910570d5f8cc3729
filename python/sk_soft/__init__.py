"""A FIDO2 security key made of files, for tests. Everything here calls the `sk-soft` command.

Keyword arguments are the command's options: `builtin_uv=True` is `--builtin-uv`, `times=1` is `--times=1`.
"""

from ._browser import AsyncUser, User
from ._command import CommandError
from ._passkey import Passkey
from ._report import Case, Report, Step, Trouble
from ._site import Busy, Refused, Site, State, raise_for_status, serve
from ._token import FaultNotFired, JournalEntry, Key, Token

__all__ = [
    "AsyncUser",
    "Busy",
    "Case",
    "CommandError",
    "FaultNotFired",
    "JournalEntry",
    "Key",
    "Passkey",
    "Refused",
    "Report",
    "Site",
    "State",
    "Step",
    "Token",
    "Trouble",
    "User",
    "raise_for_status",
    "serve",
]
