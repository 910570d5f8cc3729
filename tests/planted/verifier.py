"""One FIDO2 verifier for every protocol, and the bugs that can be planted in it.

It shares no code with the product. A protocol reads its own bytes into an `Assertion`, and asks `admits`.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from support.verify import P256_ORDER, auth_data, holds, sha256

UP, UV = 0x01, 0x04

# Each step under its name in the report of `check`, with the ways to get it wrong.
STEPS = {
    "presence": ["no-presence-check", "uv-taken-for-up"],
    "verification": ["no-uv-check"],
    "signature": ["no-signature-check", "zeros-verify"],
    "challenge": ["challenge-not-compared", "constant-challenge", "reusable-challenge"],
    "relying-party": ["application-from-client"],
    "registered-key": ["any-key"],
    "account": ["any-accounts-key"],
    "assertion-required": [
        "no-certificate-needed",
        "no-extension-needed",
        "truncated-accepted",
        "truncated-kills",
    ],
    "counter": [
        "no-counter-check",
        "equal-counter-passes",
        "zero-skips-counter",
        "stores-counter-plus-one",
        "signed-counter-overflows",
        "signed-counter-wraps",
    ],
    "shapes": [
        "only-flags-01",
        "only-flags-01-and-05",
        "short-r-refused",
        "short-s-refused",
        "high-s-refused",
        "high-r-misencoded",
        "low-r-misencoded",
    ],
}
STEP_OF = {bug: step for step, bugs in STEPS.items() for bug in bugs}


class Crash(Exception):
    """Ends the server."""


@dataclass
class Assertion:
    key: bytes
    """A P-256 point of 65 bytes, or an Ed25519 key of 32."""
    flags: int
    counter: int
    signature: tuple[int, int] | bytes
    """r and s, or the 64 bytes of Ed25519."""
    data: Callable[[bytes], bytes] = bytes
    """Gives what the key signs for a challenge."""
    challenge: bytes | None = None
    """The challenge that the client names, in a protocol where it does."""
    application: bytes | None = None
    """The same for the application."""


class Verifier:
    """Careful, but for `bugs`. `owners` maps each registered key to its account."""

    def __init__(self, owners, bugs=(), *, application=b"ssh:", require_uv=False):
        assert set(bugs) <= set(STEP_OF)
        self.owners, self.bugs = owners, set(bugs)
        self.application, self.require_uv = application, require_uv
        self.counters = {}
        self.challenges = []
        # For each login, all the steps that refused it. A lie isolates a step if that one stands alone.
        self.objections = []

    def has(self, bug):
        assert bug in STEP_OF
        return bug in self.bugs

    def new_challenge(self):
        return bytes(32) if self.has("constant-challenge") else os.urandom(32)

    def admits(self, account, assertion, challenge):
        """Judges the answer to `challenge`. Every step runs, whatever the others say."""
        self.challenges.append(challenge)
        fresh = self.challenges[::-1] if self.has("reusable-challenge") else [challenge]
        signed = fresh if assertion.challenge is None else [assertion.challenge]
        owner = self.owners.get(assertion.key)
        passed = {
            "presence": assertion.flags & (UP | UV if self.has("uv-taken-for-up") else UP)
            or self.has("no-presence-check"),
            "verification": assertion.flags & UV or not self.require_uv or self.has("no-uv-check"),
            "signature": any(self._is_signed(assertion, challenge) for challenge in signed),
            "challenge": assertion.challenge in (None, *fresh) or self.has("challenge-not-compared"),
            "relying-party": assertion.application in (None, self.application)
            or self.has("application-from-client"),
            "registered-key": owner or self.has("any-key"),
            "account": owner in (None, account) or self.has("any-accounts-key") or self.has("any-key"),
            "counter": self._has_advanced(assertion),
            "shapes": self._can_read(assertion),
        }
        self.objections.append({step for step, is_passed in passed.items() if not is_passed})
        if not self.objections[-1]:
            self._store_counter(assertion)
        return not self.objections[-1]

    def admits_without_assertion(self, bug):
        """Judges a login that only `bug` lets in."""
        self.objections.append(set() if self.has(bug) else {"assertion-required"})
        return self.has(bug)

    def admits_unreadable(self):
        if self.has("truncated-kills"):
            raise Crash
        return self.admits_without_assertion("truncated-accepted")

    def _is_signed(self, assertion, challenge):
        signature = assertion.signature
        if self.has("no-signature-check") or (self.has("zeros-verify") and signature in ((0, 0), bytes(64))):
            return True
        head = auth_data(assertion.application or self.application, assertion.flags, assertion.counter)
        encoded = signature if isinstance(signature, bytes) else encode_dss_signature(*signature)
        return holds(assertion.key, head + sha256(assertion.data(challenge)), encoded)

    def _has_advanced(self, assertion):
        counter, stored = assertion.counter, self.counters.get(assertion.key, 0)
        if self.has("signed-counter-overflows") and counter >= 2**31:
            return False
        return (
            counter > stored
            or counter == stored == 0
            or self.has("no-counter-check")
            or (self.has("equal-counter-passes") and counter == stored)
            or (self.has("zero-skips-counter") and counter == 0)
        )

    def _store_counter(self, assertion):
        counter = assertion.counter
        if self.has("stores-counter-plus-one"):
            counter = self.counters.get(assertion.key, 0) + 1
        if self.has("signed-counter-wraps"):
            counter = int.from_bytes(counter.to_bytes(4), signed=True)
        self.counters[assertion.key] = counter

    def _can_read(self, assertion):
        """False for a valid assertion that a bug trips over."""
        # A missing UP is for the presence step to refuse.
        flags = assertion.flags | UP
        trips = {"only-flags-01": flags != UP, "only-flags-01-and-05": flags not in (UP, UP | UV)}
        if not isinstance(assertion.signature, bytes):
            r, s = assertion.signature
            trips |= {
                "short-r-refused": r < 2**248,
                "short-s-refused": s < 2**248,
                "high-s-refused": s > P256_ORDER // 2,
                # DER without the leading zero that such an r needs, and with one that it must not have.
                "high-r-misencoded": r >= 2**255,
                "low-r-misencoded": r < 2**255,
            }
        return not any(is_tripped and self.has(bug) for bug, is_tripped in trips.items())
