"""The planted site's seven actions. Each returns the members that its answer adds."""

import time

import cbor2
from passkey_verifier import BE, decode, encode
from planted_bugs import RP_ID
from planted_response import EDDSA, ES256, RESPONSE_BUGS, RS256, Response, need
from planted_visit import Refused, Visit, fresh


class Cannot(Exception):
    """The site has no such action."""


class Actions:
    def __init__(self, plan, store, state):
        self.plan, self.has, self.uses, self.store = plan, plan.has, plan.uses, store
        self.visit = Visit(plan, store, state)
        self.verification = "preferred" if self.uses("verification-preferred") else "required"
        self.algorithms = [ES256, EDDSA, RS256]
        if self.has("registration:library-algorithms-taken"):
            self.algorithms.remove(RS256)

    def sign_up(self, user):
        if self.uses("registering-makes-account"):
            raise Cannot
        need(not self._account(user), "the name is taken")
        self.store.run("insert into accounts values (?, ?)", user, self._new_handle(user))
        self.visit.log_in(user)

    def whoami(self):
        if self.uses("no-whoami"):
            raise Cannot
        return {"user": self.visit.user}

    def register_options(self, user):
        if self.uses("adds-to-own-account"):
            user = self.visit.user or user
        self.visit.asks_for("registration", user)
        self._need_right_to_add(user)
        account = self._account(user)
        is_per_key = self.uses("handle-per-key") or self.has("registration:handle-overwritten")
        handle = account["handle"] if account and not is_per_key else self._new_handle(user)
        asks_attestation = "attestation" in map(RESPONSE_BUGS.get, self.plan.bugs)
        options = self._options("registration", user, handle) | {
            "rp": {"id": None if self.has("registration:null-rp-id") else RP_ID, "name": "Planted"},
            "user": {"id": handle, "name": user, "displayName": user},
            "pubKeyCredParams": [{"type": "public-key", "alg": alg} for alg in self.algorithms],
            "excludeCredentials": descriptors(encode(key["id"]) for key in self._keys(user)),
            "authenticatorSelection": {
                "residentKey": "discouraged" if self.uses("allow-list") else "required",
                "userVerification": self.verification,
            },
            "attestation": "direct" if asks_attestation else "none",
        }
        if self.has("registration:no-exclude-list"):
            del options["excludeCredentials"]
        if self.has("registration:no-rp-name"):
            del options["rp"]["name"]
        if self.has("registration:cred-protect-3"):
            options["extensions"] = {"credentialProtectionPolicy": "userVerificationRequired"}
        return {"options": options}

    def register(self, response):
        response = Response(self.plan, "registration", response)
        pending = self.visit.resume("registration", response.challenge)
        owner = self._registering_user(pending)
        failed = response.failed_steps()
        if not failed or self.has("registration:stored-despite-refusal"):
            self._add_key(owner, pending.handle, response)
        need(not failed, f"failed steps: {sorted(failed)}")
        self.visit.spend(pending)
        if not self.visit.user and not self.uses("registering-does-not-log-in"):
            self.visit.log_in(owner)

    def _need_right_to_add(self, user):
        if not self._account(user):
            return need(user and self.uses("registering-makes-account"), "sign up first")
        need(
            user == self.visit.user
            or self.has("registration:stranger-adds-key")
            or (self.has("registration:any-user-adds-key") and self.visit.user)
            or (self.has("registration:first-key-open-to-anyone") and not self._keys(user)),
            "not your account",
        )
        need(len(self._keys(user)) < 3 or not self.uses("three-keys"), "the account has enough keys")

    def _registering_user(self, pending):
        user = pending.user or self.visit.user
        if not self.has("registration:name-taken-meanwhile"):
            self._need_right_to_add(user)
        if self.has("registration:pending-user-swapped"):
            return self.visit.named or user
        if self.has("registration:name-case-folded"):
            namesake = self.store.one("select name from accounts where name = ? collate nocase", user)
            return namesake["name"] if namesake else user
        return user

    def _add_key(self, owner, handle, response):
        run, has, id = self.store.run, self.has, response.id
        if known := self._key(response.data.id):
            if has("registration:duplicate-id-breaks"):
                raise RuntimeError("UNIQUE constraint failed: keys.id")
            if has("registration:duplicate-id-replaces-key"):
                values = cbor2.dumps(response.key), response.data.counter, known["id"]
                return run("update keys set key = ?, counter = ? where id = ?", *values)
            replaces = has("registration:duplicate-id-replaces-row")
            need(replaces or has("registration:duplicate-id-added"), "the id is registered already")
        if has("registration:duplicate-id-race"):
            self.store.let_others_in()
        elif not has("registration:duplicate-id-added"):
            run("delete from keys where id = ?", id)

        if has("registration:long-id-breaks") and len(id) > 255:
            raise RuntimeError("data too long for column keys.id")
        if has("registration:long-id-cut"):
            id = id[:250]
        if has("registration:second-key-replaces-first"):
            run("delete from keys where owner = ?", owner)
        run("insert or ignore into accounts values (?, ?)", owner, handle)
        if has("registration:handle-overwritten"):
            run("update keys set handle = ? where owner = ?", handle, owner)
        counter = 0 if has("registration:counter-dropped") else response.data.counter
        flags = 0 if has("registration:backup-flag-not-stored") else response.data.flags
        values = (
            id,
            owner,
            handle or self._account(owner)["handle"],
            cbor2.dumps(response.key),
            counter,
            flags,
        )
        run("insert into keys values (?, ?, ?, ?, ?, ?, null, false, 0)", *values)

    def login_options(self, user):
        if self.uses("usernameless"):
            user = None
        need(user or not self.uses("allow-list"), "give a name")
        self.visit.asks_for("login", user)
        ids = [encode(key["id"]) for key in self._keys(user)]
        if user and not ids:
            need(not self.has("login:unknown-user-revealed"), "no such user")
            # A made-up key hides that there is no account (WebAuthn 14.6.2).
            ids = [self.visit.sign(f"key of {user}")]
        options = self._options("login", user) | {
            "rpId": None if self.has("login:null-rp-id") else RP_ID,
            "allowCredentials": descriptors(ids),
            "userVerification": self.verification,
        }
        if self.has("login:cred-props"):
            options["extensions"] = {"credProps": True}
        return {"options": options}

    def login(self, response):
        if self.has("login:id-mismatch-skips-checks") and (key := self._key_of_unlike_ids(response)):
            return self.visit.log_in(key["owner"])
        if self.has("login:registration-logs-in") and "attestationObject" in str(response):
            return self.visit.log_in(self._key_that_may_answer(decode(response["id"]), None)["owner"])
        response = Response(self.plan, "login", response)
        pending = self.visit.resume("login", response.challenge)
        key = self._key_that_may_answer(response.id, pending)
        user = self._user_logging_in(key, response.handle, pending)
        self._verify_login(key, response)
        self.visit.spend(pending)
        self.visit.log_in(user, keeps_id=self.has("login:session-fixation"))

    def _key_of_unlike_ids(self, credential):
        ids = [credential.get("id"), credential.get("rawId")]
        keys = (key for key in self.store.run("select * from keys") if encode(key["id"]) in ids)
        return next(keys, None) if ids[0] != ids[1] else None

    def _key_that_may_answer(self, id, pending):
        key = self.store.one("select * from keys where id = ?", id)
        is_lost = self.has("registration:id-alphabet-mixed") and not encode(id).isalnum()
        need(key and not is_lost, "unknown key")
        need(not key["is_disabled"], "the key is disabled")
        if key["removed"] and not self.has("login:removed-key-only-hidden"):
            need(self.has("login:keys-fixed-at-options") and key["removed"] > pending.issued, "unknown key")
        if self.has("login:only-first-key-works"):
            need(id == self._keys(key["owner"])[0]["id"], "unknown key")
        return key

    def _user_logging_in(self, key, handle, pending):
        """WebAuthn 7.2 steps 5 and 6."""
        if pending.user and self.has("login:named-user-logged-in"):
            return pending.user
        need(
            pending.user in (None, key["owner"]) or self.has("login:any-accounts-key"), "not this user's key"
        )
        if self.has("login:handle-ignored"):
            return key["owner"]
        if handle and self.has("login:handle-trusted"):
            account = self.store.one("select * from accounts where handle = ?", handle)
            need(account, "unknown user handle")
            return account["name"]
        if handle or (handle == "" and self.has("login:empty-handle-refused")):
            need(handle == key["handle"], "wrong user handle")
        else:
            need(pending.user and not self.has("login:handle-required"), "no user handle")
        if self.has("login:pending-user-swapped"):
            return self.visit.named or key["owner"]
        return key["owner"]

    def _verify_login(self, key, response):
        has, data, counter = self.has, response.data, key["counter"]

        def update(column, value):
            self.store.run(f"update keys set {column} = ? where id = ?", value, key["id"])

        if has("login:counter-per-account"):
            counter = max(other["counter"] for other in self._keys(key["owner"]))
        if has("login:counter-stored-before-verifying"):
            update("counter", max(counter, data.counter))
        if has("login:flags-stored-before-verifying"):
            update("flags", key["flags"] | data.flags & BE)
        if has("login:flags-stored-before-verifying") or has("registration:backup-flag-not-stored"):
            need(key["flags"] & BE == data.flags & BE, "backup eligibility has changed")

        failed = response.failed_steps(key, counter)
        if self.uses("three-strikes"):
            need(key["strikes"] < 3, "too many refusals")
            update("strikes", key["strikes"] + 1 if failed else 0)
        if failed == {"origin"} and has("login:refusal-disables-key"):
            update("is_disabled", True)
        is_clone = failed == {"counter"} and self.uses("clone-disables-key")
        if is_clone or ({"counter", "signature"} <= failed and has("login:forgery-disables-key")):
            update("is_disabled", True)
        if failed == {"signature"} and has("login:session-despite-refusal"):
            self.visit.log_in(key["owner"])
        need(not failed, f"failed steps: {sorted(failed)}")

        if has("login:counter-race"):
            self.store.let_others_in()
        if has("login:counter-plus-one"):
            update("counter", counter + 1 if data.counter else 0)
        elif not has("login:counter-never-stored"):
            update("counter", data.counter)

    def remove(self, id):
        if self.uses("no-remove"):
            raise Cannot
        key, user = self._key(decode(id)), self.visit.user
        need(user or self.has("removal:needs-no-login"), "log in first")
        takes_any = self.has("removal:any-users-key") or self.has("removal:needs-no-login")
        if not key or not (key["owner"] == user or takes_any):
            raise Refused("you have no such key")
        column = "owner" if self.has("removal:takes-all") else "id"
        self.store.run(f"update keys set removed = ? where {column} = ?", time.time(), key[column])

    def _options(self, ceremony, user, handle=None):
        challenge = self.visit.begin(ceremony, user, handle)
        if self.has(f"{ceremony}:padded-options"):
            challenge = challenge.replace("-", "+").replace("_", "/") + "="
        return {"challenge": challenge, "timeout": self.visit.seconds * 1000}

    def _new_handle(self, user):
        if self.has("registration:name-in-user-id"):
            return encode(user.encode()[:64])
        if self.has("registration:address-in-user-id"):
            return encode(f"{fresh(12)}@example.org".encode())
        return encode(bytes(16)) if self.has("registration:constant-user-id") else fresh()

    def _account(self, name):
        return self.store.one("select * from accounts where name = ?", name)

    def _key(self, id):
        return self.store.one("select * from keys where id = ? and removed is null", id)

    def _keys(self, owner):
        return self.store.run("select * from keys where owner = ? and removed is null order by rowid", owner)


def descriptors(ids):
    return [{"type": "public-key", "id": id} for id in ids]
