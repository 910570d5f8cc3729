"""Verifies signatures with PyPI's `cryptography`, which shares no code with the token."""

import hashlib

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def sha256(data):
    return hashlib.sha256(data).digest()


def auth_data(application, flags, counter):
    return sha256(application) + bytes([flags]) + counter.to_bytes(4, "big")


def holds(public_key, message, signature):
    """`public_key` is a point of 65 or 32 bytes; `signature` is DER, or 64 bytes for Ed25519."""
    try:
        if len(public_key) == 32:
            ed25519.Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
        else:
            key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), public_key)
            key.verify(signature, message, ec.ECDSA(hashes.SHA256()))
    except InvalidSignature:
        return False
    return True


def joined(signature):
    """A provider's r and s, in the form that `holds` takes."""
    if signature.s is None:
        return signature.r
    return utils.encode_dss_signature(int.from_bytes(signature.r, "big"), int.from_bytes(signature.s, "big"))


def is_valid(key, signature, data=b"data"):
    """Whether a provider's signature holds over `data`."""
    message = auth_data(key.application, signature.flags, signature.counter) + sha256(data)
    return holds(key.public_key, message, joined(signature))
