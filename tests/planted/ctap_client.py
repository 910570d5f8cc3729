"""A small CTAP2 client that registers and then signs, with at most one planted bug.

python ctap_client.py [BUG]
"""

import ctypes
import mmap
import os
import struct
import sys

from fido2 import cbor

BUG = sys.argv[1] if sys.argv[1:] else None
BROADCAST = 0xFFFFFFFF
INIT, CBOR, KEEPALIVE = 0x86, 0x90, 0xBB
MAKE_CREDENTIAL, GET_ASSERTION, GET_INFO, GET_NEXT_ASSERTION = 1, 2, 4, 8
NO_CREDENTIALS = 0x2E
RP_ID, HASH = "example.org", bytes(32)
SIGNATURE_SIZE = 72


class Refused(Exception):
    """The key has answered with this status."""


def require(condition, what):
    if not condition:
        sys.exit(f"the key's {what} is wrong")


class Key:
    """CTAPHID (CTAP 2.1, section 11.2)."""

    def __init__(self):
        self.node = os.open(os.environ["SK_SOFT_DEVICE"], os.O_RDWR)
        self.channel, nonce = BROADCAST, os.urandom(8)
        self.send(INIT, nonce)
        reply = self.receive(INIT)
        while reply[:8] != nonce and BUG != "ignores-nonce":
            reply = self.receive(INIT)
        (self.channel,) = struct.unpack(">I", reply[8:12])

    def send(self, command, data):
        packets = [struct.pack(">IBH", self.channel, command, len(data)) + data[:57]]
        for sequence, at in enumerate(range(57, len(data), 59)):
            packets.append(struct.pack(">IB", self.channel, sequence) + data[at : at + 59])
        for packet in packets:
            os.write(self.node, b"\0" + packet.ljust(64, b"\0"))

    def read(self):
        """The next packet on this channel: its command or number, and the rest."""
        while True:
            try:
                packet = os.read(self.node, 64)
            except OSError:
                if BUG == "retries-read":
                    continue
                raise
            channel, kind = struct.unpack_from(">IB", packet)
            if channel == self.channel or BUG == "ignores-channel":
                return kind, packet[5:]

    def receive(self, command):
        kind, rest = self.read()
        while kind == KEEPALIVE and BUG != "no-keepalives":
            kind, rest = self.read()
        require(kind == command, "command")
        length, data, sequence = int.from_bytes(rest[:2]), rest[2:], 0
        while len(data) < length:
            kind, rest = self.read()
            if kind != sequence and BUG == "asserts-sequence":
                os.abort()
            require(kind == sequence, "sequence")
            data, sequence = data + rest, sequence + 1
        return data[:length]

    def call(self, command, request=None):
        self.send(CBOR, bytes([command]) + (cbor.encode(request) if request else b""))
        reply = self.receive(CBOR)
        if reply[0]:
            raise Refused(reply[0])
        members = cbor.decode(reply[1:])
        require(BUG != "strict-members" or max(members) < 32, "reply")
        return members


def list_limit(key):
    info = key.call(GET_INFO)
    known = {"U2F_V2", "FIDO_2_0", "FIDO_2_1_PRE", "FIDO_2_1"}
    require(known >= set(info[1]) if BUG == "strict-versions" else "FIDO_2_0" in info[1], "version")
    require((info[5] if BUG == "needs-message-size" else info.get(5, 1024)) >= 1024, "message size")
    return 8 if BUG == "ignores-list-limit" else max(info.get(7, 1), 1)


def register(key):
    request = {1: HASH, 2: {"id": RP_ID}, 3: {"id": b"user"}, 4: [{"alg": -7, "type": "public-key"}]}
    data = key.call(MAKE_CREDENTIAL, request)[2]
    return data[55:][: int.from_bytes(data[53:55])]


def sign(key, ids, limit):
    """The id and the signature of the first of `ids` that the key has."""
    for at in range(0, len(ids), limit):
        allowed = [{"id": it, "type": "public-key"} for it in ids[at : at + limit]]
        try:
            reply = key.call(GET_ASSERTION, {1: RP_ID, 2: HASH, 3: allowed})
        except Refused as refusal:
            if refusal.args != (NO_CREDENTIALS,):
                raise
            continue
        for _ in range(1, reply.get(5, 1)):
            try:
                key.call(GET_NEXT_ASSERTION)
            except Refused:
                if BUG != "trusts-count":
                    raise
        is_implied = len(allowed) == 1 and BUG != "needs-credential"
        return (reply.get(1, allowed[0]) if is_implied else reply[1])["id"], reply[3]
    sys.exit("the key has none of the credentials")


def keep(signature):
    """Copies it as C would, to a buffer that ends where memory does."""
    require(len(signature) <= SIGNATURE_SIZE or BUG == "long-signature", "signature")
    memory = mmap.mmap(-1, 2 * mmap.PAGESIZE)
    end = ctypes.addressof(ctypes.c_char.from_buffer(memory, mmap.PAGESIZE))
    ctypes.CDLL(None).mprotect(ctypes.c_void_p(end), mmap.PAGESIZE, 0)
    ctypes.memmove(end - SIGNATURE_SIZE, bytes(signature), len(signature))


def main():
    key = Key()
    limit, own = list_limit(key), register(key)
    for ids in ([own], [b"of another key", own]):
        signer, signature = sign(key, ids, limit)
        require(signer == own, "credential")
        keep(signature)


if BUG == "stale-lock":
    os.mkdir("lock")
    main()
    os.rmdir("lock")
else:
    main()
