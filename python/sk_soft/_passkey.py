"""A passkey that a test puts straight into its site's database, or moves to another authenticator."""

import base64
import re
from collections.abc import Mapping
from typing import TypedDict

from ._command import Flag, spell


class Passkey(TypedDict):
    """What `sk-soft passkey add` prints. Bytes are in base64url."""

    id: str
    rpId: str
    userHandle: str
    signCount: int
    coseKey: str
    publicKey: str
    """The SubjectPublicKeyInfo."""
    privateKey: str | None
    """In PKCS#8, for ES256 and EdDSA."""
    algorithm: int
    user: str | None
    displayName: str | None
    transports: list[str]
    backupEligible: bool
    backedUp: bool


def spell_passkey(flags: Mapping[str, Flag | bytes]) -> list[str]:
    """Takes bytes as they are, and names as Playwright returns them too, such as `userHandle`."""
    return spell(
        {
            re.sub("(?=[A-Z])", "_", name).lower(): base64.b64encode(value).decode()
            if isinstance(value, bytes)
            else value
            for name, value in flags.items()
        }
    )
