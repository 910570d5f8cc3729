"""A SASL server with a process for each login, as PostgreSQL has. It prints its port.

`overflows` makes that process die of a response that is too long. `silent` refuses by closing the connection.
"""

import ctypes
import os
import resource
import socketserver
import struct
import sys

from cryptography.exceptions import InvalidSignature
from support import pg_wire as wire
from support.pg_peers import ask, welcome


class Backend(socketserver.BaseRequestHandler):
    def handle(self):
        if self.is_proved():
            welcome(self.request)
        elif "silent" not in sys.argv:
            self.request.sendall(wire.fatal("authentication failed"))

    def is_proved(self):
        wire.read_packet(self.request)
        point = ask(self.request, wire.authentication(10, b"FIDO2\0\0"))[1][-65:]
        challenge = os.urandom(32)
        _, response = ask(self.request, wire.authentication(11, b"\1" + challenge + b"\1"))
        if len(response) > 69 and "overflows" in sys.argv:
            ctypes.string_at(0)
        try:
            wire.Assertion(point, *struct.unpack("!BI64s", response)).verify(challenge + wire.sha256(b"ssh:"))
        except (struct.error, InvalidSignature):
            return False
        return True


resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
with socketserver.ForkingTCPServer(("127.0.0.1", 0), Backend) as server:
    print(server.server_address[1], flush=True)
    server.serve_forever()
