"""Free loopback ports for servers that must be told their port."""

import socket


def reserve_port() -> socket.socket:
    """While this is open the system hands its port to nobody, but a server that names it can listen."""
    reservation = socket.socket()
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reservation.bind(("127.0.0.1", 0))
    return reservation
