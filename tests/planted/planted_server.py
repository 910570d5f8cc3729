"""What the protocols' servers have in common: a loopback port in front of a `Verifier`."""

import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

from support.ports import reserve_port
from verifier import Crash

ACCOUNT = "tester"


class PlantedServer(contextlib.ExitStack):
    """Takes one connection at a time. A mistake of its own is raised when its `with` block ends.

    A protocol gives `serve(sock)`, and `login()`: a command that exits 0 when it gets in as `ACCOUNT`.
    """

    def __init__(self, sk, verifier):
        super().__init__()
        self.sk, self.verifier = sk, verifier

    def __enter__(self):
        # The reservation keeps the port from other tests after a crash.
        self.port = self.enter_context(reserve_port()).getsockname()[1]
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", self.port)))
        self.callback(self.enter_context(ThreadPoolExecutor(1)).submit(self._accept).result)
        self.callback(self._stop_listening)
        return self

    def _accept(self):
        try:
            with contextlib.suppress(Crash, OSError):
                while True:
                    with self._listener.accept()[0] as sock, contextlib.suppress(EOFError, OSError):
                        sock.settimeout(60)
                        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        self.serve(sock)
        finally:
            self._stop_listening()

    def _stop_listening(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
