"""For the same options the client answers as real Chromium does through the device."""

import shutil

from passkey_client import ED25519, ES256, RS256, Client, Response, creation, request
from support.browser import chromium, open_page
from support.command import SkSoft
from support.preload_device import PreloadDevice

SITE = {"rp": {"name": "Test"}, "rpId": None}
PRF = {"eval": {"first": "AA", "second": "AQ"}}


def settled(response):
    """Chromium adds a member to some client data, and the PRF's ciphertext is random."""
    text = response.part("clientDataJSON").decode()
    data, members = response.auth_data, dict(response["response"])
    extensions = data.extensions or {}
    members["clientDataJSON"] = text.split(',"other_keys_can_be_added_here"')[0].removesuffix("}")
    if "attestationObject" in members:
        members["attestationObject"] = {
            name: "there" if name == "sig" else value
            for name, value in (response.attestation | response.attestation["attStmt"]).items()
            if name not in ("authData", "attStmt")
        }
    else:
        members["signature"] = "there"
    members["authenticatorData"] = {
        "head": bytes(data)[:37],
        "credential": data.credential_data,
        "extensions": [(name, len(it) if isinstance(it, bytes) else it) for name, it in extensions.items()],
    }
    return response | {"response": members}


class Both:
    """Gives the client a copy of the browser's token before each ceremony, so that even the keys agree."""

    def __init__(self, sk, twin, page):
        self.sk, self.client, self.page = sk, Client(twin), page

    def ask(self, method, options):
        shutil.rmtree(self.client.sk.home, ignore_errors=True)
        shutil.copytree(self.sk.home, self.client.sk.home)
        options = {name: value for name, value in (options | SITE).items() if value is not None}
        self.page.begin(method, options)
        return options, self.page.outcome()

    def agree(self, method, options):
        options, theirs = self.ask(method, options)
        assert "error" not in theirs
        theirs = Response(theirs)
        # Chromium's silent probes move the counter too.
        self.client.sk("counter", theirs.auth_data.counter - (method == "get"))
        ours = getattr(self.client, method)(options, origin=self.page.origin)
        assert settled(ours) == settled(theirs)
        return theirs

    def refuse(self, method, options):
        options, theirs = self.ask(method, options)
        ours = self.client.refusal(method, options, origin=self.page.origin)
        assert ours.split(":")[0] == theirs["error"].split(":")[0]


def test_every_member_that_is_not_random_agrees(sk, base_env):
    """One test, since starting a browser costs more than all of this."""
    sk("init", "--seed", "twins", "--profile", "bio")
    (sk.folder / "twin").mkdir()
    twin, own = SkSoft(base_env, sk.folder / "twin"), Client(SkSoft(base_env, sk.folder))
    with PreloadDevice(sk), open_page(sk, chromium(sk)) as page:
        both = Both(sk, twin, page)
        passkey = both.agree("create", creation(algorithms=[RS256, ED25519], extensions={"credProps": True}))
        for verification in ("required", "preferred", "discouraged"):
            both.agree("get", request(verification=verification))
            both.agree("get", request(passkey, verification=verification))
            for resident in ("required", "preferred", "discouraged"):
                options = creation("alice", [ES256], resident, verification, extensions={"credProps": True})
                made = both.agree("create", options)
                both.agree("get", request(made, verification=verification))
            passkey = both.agree("create", creation())
        both.agree("create", creation(algorithms=[], attestation="direct"))
        both.agree("create", creation(extensions={"credentialProtectionPolicy": "userVerificationRequired"}))

        made = both.agree("create", creation(extensions={"prf": PRF, "largeBlob": {"support": "required"}}))
        for extensions in [
            {"prf": PRF},
            {"prf": {"eval": {"first": "Ag"}, "evalByCredential": {made["id"]: {"first": "Aw"}}}},
            {"prf": {}, "largeBlob": {"read": True}},
            {"largeBlob": {"write": "AAEC"}},
            {"largeBlob": {"read": True}},
        ]:
            for verification in ("discouraged", "required"):
                both.agree("get", request(made, verification=verification, extensions=extensions))

        # What the client makes and writes, the browser uses and reads.
        options = creation("bob", extensions={"largeBlob": {"support": "required"}}) | SITE
        made = own.create(options, origin=page.origin)
        own.get(request(made, extensions={"largeBlob": {"write": "AwQF"}}) | SITE, origin=page.origin)
        login = both.agree("get", request(made, extensions={"largeBlob": {"read": True}}))
        assert login.results == {"largeBlob": {"blob": "AwQF"}}
        made.auth_data.credential_data.public_key.verify(login.signed, login.part("signature"))

        both.refuse("create", creation("u" * 65))
        both.refuse("create", creation(pubKeyCredParams=[{"type": "password", "alg": ES256}]))
        both.refuse("create", creation(extensions={"largeBlob": {"read": True}}))
        both.refuse("get", request(extensions={"largeBlob": {"write": "AA"}}))
        both.refuse("get", request(made, extensions={"prf": {"evalByCredential": {"AA": {"first": "AA"}}}}))
        both.refuse("get", request(made, extensions={"appid": "https://other.test"}))
