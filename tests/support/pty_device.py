"""A running `sk-soft device --transport pty`, and python-fido2 connected to it.

with PtyDevice(sk, "--builtin-uv") as device:
    device.ctap2().get_assertion(...)
"""

import contextlib
import os
import select
from pathlib import Path

from fido2.ctap1 import Ctap1
from fido2.ctap2 import Ctap2
from fido2.hid import CtapHidDevice
from fido2.hid.base import CtapHidConnection, HidDescriptor

from .command import wait_until

PACKET_SIZE = 64


class PtyConnection(CtapHidConnection):
    """Packets over a terminal. python-fido2's own Linux connection needs hidraw's ioctls."""

    def __init__(self, path):
        self.fd = os.open(path, os.O_RDWR | os.O_NOCTTY)
        self._poll = select.poll()
        self._poll.register(self.fd, select.POLLIN)

    def write_packet(self, data):
        os.write(self.fd, b"\0" + data)

    def read_packet(self):
        packet = b""
        while len(packet) < PACKET_SIZE:
            assert self._poll.poll(60_000), "the device has been silent for a minute"
            if not (more := os.read(self.fd, PACKET_SIZE - len(packet))):
                raise ConnectionError("the device hung up")
            packet += more
        return packet

    def close(self):
        if self.fd is not None:
            os.close(self.fd)
            self.fd = None


class RunningDevice(contextlib.ExitStack):
    """`sk-soft device` on the token of `sk`, with these options and added variables."""

    def __init__(self, sk, *options, env=None):
        super().__init__()
        self.sk = sk
        self._log = sk.folder / "device.log"
        with self._log.open("a") as log:
            self.process = self.enter_context(sk.start("sk-soft", "device", *options, env=env, stderr=log))
        self._read_path()

    def messages(self):
        """What the device has said on stderr."""
        return self._log.read_text()

    def unplug(self):
        self.sk("fault", "add", "unplugged")
        wait_until(lambda: not self.path.exists(), "the node to go")

    def plug_in(self):
        """Clears every stored fault, and waits for the node to be back."""
        self.sk("fault", "clear")
        self._read_path()

    def replug(self):
        self.unplug()
        self.plug_in()

    def _read_path(self):
        line = self.process.stdout.readline()
        assert line, f"the device stopped: {self.messages()}"
        self.path = Path(line.removesuffix("\n"))


class PtyDevice(RunningDevice):
    """Each connection is a client of its own, and is closed with the device at the latest."""

    def __init__(self, sk, *options, env=None):
        super().__init__(sk, "--transport", "pty", *options, env=env)

    def connect(self):
        return self.enter_context(contextlib.closing(PtyConnection(self.path)))

    def hid(self):
        descriptor = HidDescriptor(str(self.path), 0, 0, PACKET_SIZE, PACKET_SIZE, None, None)
        return CtapHidDevice(descriptor, self.connect())

    def ctap2(self):
        """Raises on any reply that is not canonical CBOR."""
        return Ctap2(self.hid(), strict_cbor=True)

    def ctap1(self):
        return Ctap1(self.hid())
