"""Times getAssertion on a pty with packets built beforehand, so that the client adds little."""

import os
import re
import statistics
import struct
import time
from pathlib import Path

from fido2 import cbor
from support.pty_device import PACKET_SIZE, PtyDevice

CBOR_COMMAND = 0x90
INIT_COMMAND = 0x86


class Client:
    """One channel to a running device, with one request to send again and again."""

    def __init__(self, device: PtyDevice, handle: bytes) -> None:
        self._fd: int = device.connect().fd
        channel = self._exchange(packets(b"\xff" * 4, INIT_COMMAND, bytes(8)))[15:19]
        request = {1: "ssh:", 2: bytes(32), 3: [{"id": handle, "type": "public-key"}]}
        self._request = packets(channel, CBOR_COMMAND, b"\x02" + cbor.encode(request))

    def median(self, count: int) -> float:
        """The median microseconds of a round trip."""
        times = []
        for _ in range(count):
            start = time.perf_counter()
            reply = self._exchange(self._request)
            times.append(time.perf_counter() - start)
            if reply[4] != CBOR_COMMAND or reply[7] != 0:
                raise RuntimeError(f"getAssertion failed: {reply[:8].hex()}")
        return statistics.median(times) * 1e6

    def _exchange(self, request: list[bytes]) -> bytes:
        """Sends a packet a write and reads a packet a read, as libfido2 does. Returns the first."""
        for packet in request:
            os.write(self._fd, packet)
        first = os.read(self._fd, PACKET_SIZE)
        for _ in range(57, int.from_bytes(first[5:7], "big"), 59):
            os.read(self._fd, PACKET_SIZE)
        return first


def packets(channel: bytes, command: int, payload: bytes) -> list[bytes]:
    bodies = [struct.pack(">BH", command, len(payload)) + payload[:57]]
    bodies += [
        bytes([number]) + payload[at : at + 59] for number, at in enumerate(range(57, len(payload), 59))
    ]
    return [b"\0" + (channel + body).ljust(PACKET_SIZE, b"\0") for body in bodies]


def peak_kib(device: PtyDevice) -> int:
    status = Path(f"/proc/{device.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
