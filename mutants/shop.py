"""The site around a library. It does only what is left to an application. Any exception is a refusal."""

import secrets
from collections import defaultdict
from typing import Any

from library import Library
from sk_soft import Refused, State

RP_ID, ORIGIN = "shop.example.org", "https://shop.example.org"
# ES384 is left out, so that one algorithm is not on offer. -48 is ML-DSA-44, which only damage sends.
ALGORITHMS = [-7, -8, -36, -37, -38, -39, -48, -257, -258, -259, -65535]


class Shop:
    """With no refusal `disabled`, it tries each refused response again without each refusal that it met."""

    def __init__(self, library: Library, disabled: str | None = None) -> None:
        self.library, self.disabled = library, disabled
        self.handles: dict[str, str] = defaultdict(lambda: secrets.token_urlsafe(16))
        self.owners: dict[str, str] = {}
        self.records: dict[str, dict[str, Any]] = {}
        self.challenges: dict[str, str] = {}
        self.met: set[str] = set()
        self.needed: dict[str, list[str]] = defaultdict(list)
        """For a refusal, the marks of the responses that get in without it. A case's output has its marks."""
        self.behind: dict[str, set[str]] = defaultdict(set)
        """For a refusal, the errors that stop its responses without it."""

    def register_options(self, state: State, user: str) -> dict[str, Any]:
        self._need_free_name(state, user)
        return {
            "challenge": self._challenge(state, "register", user),
            "rp": {"id": RP_ID, "name": "Shop"},
            "user": {"id": self.handles[user], "name": user, "displayName": user},
            "pubKeyCredParams": [{"type": "public-key", "alg": alg} for alg in ALGORITHMS],
            "excludeCredentials": self._descriptors(user),
            "authenticatorSelection": {"residentKey": "required", "userVerification": "required"},
            "attestation": "direct",
        }

    def register(self, state: State, response: dict[str, Any]) -> None:
        record = self._verify(state, "register", response=response, algorithms=ALGORITHMS)
        if record["id"] in self.records:
            raise Refused("the credential is registered already")
        self._need_free_name(state, state["register as"])
        self.records[record["id"]] = record
        self.owners[record["id"]] = state["user"] = state["register as"]

    def login_options(self, state: State, user: str | None) -> dict[str, Any]:
        if not (allowed := self._descriptors(user)):
            raise Refused("no such user")
        challenge = self._challenge(state, "login", user)
        return {
            "challenge": challenge,
            "rpId": RP_ID,
            "allowCredentials": allowed,
            "userVerification": "required",
        }

    def login(self, state: State, response: dict[str, Any]) -> None:
        # Whatever else is wrong with a response is for the library to find.
        own = [it["id"] for it in self._descriptors(state.get("login as"))]
        members = response if isinstance(response, dict) else {}
        named = [id for id in own if id in (members.get("id"), members.get("rawId"))]
        if not own:
            raise Refused("no login was begun")
        record = self._verify(state, "login", response=response, record=self.records[(named or own)[0]])
        if not named:
            raise Refused("the credential is not this account's")
        handle = response["response"].get("userHandle")
        if isinstance(handle, str) and handle not in ("", self.handles[state["login as"]]):
            raise Refused("the user handle is not this account's")
        self.records[record["id"]] = record
        state["user"] = state["login as"]

    def whoami(self, state: State) -> str | None:
        return state.get("user")

    def _need_free_name(self, state: State, user: str) -> None:
        if self._descriptors(user) and state.get("user") != user:
            raise Refused("the name is taken")

    def _descriptors(self, user: str | None) -> list[dict[str, str]]:
        return [{"type": "public-key", "id": id} for id, owner in self.owners.items() if owner == user]

    def _challenge(self, state: State, ceremony: str, user: str | None) -> str:
        state.update({ceremony: secrets.token_urlsafe(16), f"{ceremony} as": user})
        return self.challenges.setdefault(state[ceremony], secrets.token_urlsafe(32))

    def _verify(self, state: State, ceremony: str, **request: Any) -> dict[str, Any]:
        if not (challenge := self.challenges.pop(state.get(ceremony, ""), None)):
            raise Refused("no ceremony was begun")
        request |= {"challenge": challenge, "rpId": RP_ID, "origin": ORIGIN}
        outcome = self.library.verify(request, self.disabled)
        self.met.update(outcome.met)
        if outcome.record:
            return outcome.record
        mark = f"<{secrets.token_hex(4)}>"
        for refusal in () if self.disabled else dict.fromkeys(outcome.met):
            if error := self.library.verify(request, refusal).error:
                self.behind[refusal].add(error)
            else:
                self.needed[refusal].append(mark)
        raise Refused(f"{mark} {outcome.error}")
