"""Registers and signs over CTAP2 with python-fido2, which also verifies what comes back."""

import contextlib

import pytest
from fido2.ctap import CtapError
from fido2.ctap2.pin import ClientPin

from .verify import sha256

RP_ID = "example.com"
HASH = sha256(b"client data")
PIN = "123456"
ES256, EDDSA, ES384, RS256 = -7, -8, -35, -257
UP, UV, BE, BS = 0x01, 0x04, 0x08, 0x10


def make(ctap2, *, rp_id=RP_ID, user=b"user", algorithms=(ES256,), rk=False, **more):
    """makeCredential; `more` is passed on as it is."""
    parameters = [{"type": "public-key", "alg": algorithm} for algorithm in algorithms]
    entity = user if isinstance(user, dict) else {"id": user, "name": "name", "displayName": "Name"}
    more.setdefault("options", {"rk": True} if rk else None)
    return ctap2.make_credential(HASH, {"id": rp_id}, entity, parameters, **more)


def register(ctap2, **how):
    """As `make`, but gives only the credential's id and public key."""
    return make(ctap2, **how).auth_data.credential_data


def descriptor(credential):
    return {"type": "public-key", "id": credential.credential_id}


def sign(ctap2, credential, *, rp_id=RP_ID, listed=True, **more):
    """getAssertion, which must verify under the public key of `credential`."""
    assertion = ctap2.get_assertion(rp_id, HASH, [descriptor(credential)] if listed else None, **more)
    assertion.verify(HASH, credential.public_key)
    return assertion


def proof(client_pin, token):
    """The arguments that authorise `make` or `sign` with `token`."""
    protocol = client_pin.protocol
    return {"pin_uv_param": protocol.authenticate(token, HASH), "pin_uv_protocol": protocol.VERSION}


def with_pin(ctap2, rp_id=RP_ID):
    """A fresh `proof` for one use of `make` or `sign`."""
    client_pin = ClientPin(ctap2)
    permissions = ClientPin.PERMISSION.MAKE_CREDENTIAL | ClientPin.PERMISSION.GET_ASSERTION
    return proof(client_pin, client_pin.get_pin_token(PIN, permissions, rp_id))


@contextlib.contextmanager
def refused(status):
    """The block must fail with the CTAP status of this name."""
    with pytest.raises(CtapError) as caught:
        yield
    assert caught.value.code == CtapError.ERR[status]
