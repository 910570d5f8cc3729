"""The three ways to an assertion, behind one interface, each through a client that we did not write."""

import time
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from fido2.ctap import CtapError
from fido2.ctap1 import APDU, ApduError
from support.provider import ECDSA, UP, UV, Refused
from support.verify import auth_data, holds, joined, sha256

APPLICATION = b"ssh:"


@dataclass
class Assertion:
    flags: int
    counter: int
    signature: bytes
    # Only CTAP2 says which application was signed for.
    rp_hash: bytes | None = None

    def holds(self, key, data, application=APPLICATION):
        message = auth_data(application, self.flags, self.counter) + sha256(data)
        return holds(key.public_key, message, self.signature)

    @property
    def r_and_s(self):
        return decode_dss_signature(self.signature)


class Provider:
    name = "provider"
    honest_flags = UP | UV

    def __init__(self, provider):
        self._provider = provider

    def sign(self, key, data):
        signature = self._provider.sign(key, data, flags=self.honest_flags)
        parts = [signature.r, signature.s] if key.alg == ECDSA else []
        assert all(part[0] or part == b"\0" for part in parts), "leading zeros must be dropped"
        return Assertion(signature.flags, signature.counter, joined(signature))


class Ctap2:
    name = "ctap2"
    honest_flags = UP | UV

    def __init__(self, device):
        self._ctap = device.ctap2()

    def sign(self, key, data):
        allowed = [{"id": key.handle, "type": "public-key"}]
        request = {1: APPLICATION.decode(), 2: sha256(data), 3: allowed, 5: {"uv": True}}
        try:
            reply = self._ctap.send_cbor(0x02, request)
        except CtapError as error:
            raise Refused(error.code) from error
        signed = reply[2]
        assert len(signed) == 37
        return Assertion(signed[32], int.from_bytes(signed[33:], "big"), reply[3], signed[:32])


class U2f:
    name = "u2f"
    honest_flags = UP

    def __init__(self, device):
        self._ctap = device.ctap1()

    def sign(self, key, data):
        while True:
            try:
                reply = self._ctap.authenticate(sha256(data), sha256(APPLICATION), key.handle)
                return Assertion(reply.user_presence, reply.counter, reply.signature)
            except ApduError as error:
                if error.code != APDU.USE_NOT_SATISFIED:
                    raise Refused(error.code) from error
            # U2F clients wait for a touch by asking again.
            time.sleep(0.02)
