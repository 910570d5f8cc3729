"""Runs `sk-soft webauthn`, and takes its responses apart with python-fido2."""

import json
import os

from fido2 import cbor
from fido2.webauthn import AuthenticatorData
from sites.application import decode, encode
from support.verify import sha256

ORIGIN = "https://example.org"
RP_ID = "example.org"
ES256, ED25519, ES384, RS256 = -7, -8, -35, -257


def creation(user="alice", algorithms=(ES256,), resident="required", verification="required", **members):
    return {
        "rp": {"id": RP_ID, "name": "Example"},
        "user": {"id": encode(user.encode()), "name": user, "displayName": user.title()},
        "challenge": encode(os.urandom(32)),
        "pubKeyCredParams": [{"type": "public-key", "alg": alg} for alg in algorithms],
        "authenticatorSelection": {"residentKey": resident, "userVerification": verification},
    } | members


def request(*allowed, verification="required", **members):
    return {
        "rpId": RP_ID,
        "challenge": encode(os.urandom(32)),
        "allowCredentials": descriptors(*allowed),
        "userVerification": verification,
    } | members


def descriptors(*responses):
    return [{"type": "public-key", "id": response["id"]} for response in responses]


class Response(dict):
    def part(self, name):
        return decode(self["response"][name])

    @property
    def client_data(self):
        return json.loads(self.part("clientDataJSON"))

    @property
    def auth_data(self):
        return AuthenticatorData(self.part("authenticatorData"))

    @property
    def signed(self):
        return self.part("authenticatorData") + sha256(self.part("clientDataJSON"))

    @property
    def attestation(self):
        return cbor.decode(self.part("attestationObject"))

    @property
    def results(self):
        return self["clientExtensionResults"]


class Client:
    def __init__(self, sk):
        self.sk = sk

    def create(self, options=None, *arguments, **settings):
        return Response(json.loads(self.run("create", options or creation(), *arguments, **settings).stdout))

    def get(self, options=None, *arguments, **settings):
        return Response(json.loads(self.run("get", options or request(), *arguments, **settings).stdout))

    def refusal(self, ceremony, options, *arguments, **settings):
        """The message of a ceremony that must fail, and print nothing."""
        failed = self.run(ceremony, options, *arguments, status=1, **settings)
        assert failed.stdout == ""
        return failed.stderr.removeprefix("sk-soft: ").strip()

    def run(self, ceremony, options, *arguments, origin=ORIGIN, faults="", status=0):
        text = options if isinstance(options, str) else json.dumps(options)
        command = ["webauthn", ceremony, "--origin", origin, *arguments]
        return self.sk(*command, input=text, status=status, env={"SK_SOFT_FAULTS": faults})
