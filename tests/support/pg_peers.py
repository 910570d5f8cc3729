"""A client and a server that stand in for the reference patch.

Python's `ssl` has no certificate callback, so both act from its message callback, which runs before
OpenSSL looks at the message.
"""

import os
import socket
import ssl
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cryptography import x509

from . import pg_wire as wire

HANDSHAKE, CERTIFICATE, CERTIFICATE_VERIFY = 22, 11, 15
TIMEOUT = 30


def dial(port):
    return socket.create_connection(("127.0.0.1", port), TIMEOUT)


def client_context(version, alpn):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = version
    context.set_alpn_protocols(alpn)
    return context


def start_tls(sock, extension=None, *, direct=False, version=ssl.TLSVersion.TLSv1_3, alpn=(), session=None):
    """Shakes hands, with a certificate that holds `extension(challenge)` unless that is None."""

    def present(tls, challenge):
        value = extension(challenge)
        extensions = [] if value is None else [x509.UnrecognizedExtension(wire.OID, value)]
        context = client_context(version, alpn)
        with tempfile.TemporaryDirectory() as folder:
            context.load_cert_chain(wire.self_signed(Path(folder, "client.pem"), "FIDO2-Client", extensions))
        tls.context = context

    def on_message(tls, direction, _version, content, kind, data):
        if extension and (direction, content) == ("read", HANDSHAKE):
            if kind == CERTIFICATE_VERIFY:
                present(tls, wire.sha256(data))
            elif kind == CERTIFICATE and version == ssl.TLSVersion.TLSv1_2:
                present(tls, wire.end_point_challenge(data[10 : 10 + int.from_bytes(data[7:10])]))

    if not direct:
        sock.sendall(wire.SSL_REQUEST)
        assert wire.receive(sock, 1) == b"S"
    context = client_context(version, alpn)
    context._msg_callback = on_message
    return context.wrap_socket(sock, session=session)


def signed_by(key, **lie):
    return lambda challenge: key.sign(challenge, **lie).extension(challenge)


def ask(sock, data):
    sock.sendall(data)
    return wire.read_message(sock)


def sasl_challenge(sock, opening, point):
    """Goes as far as the challenge. Gives the data to sign and the options."""
    assert ask(sock, opening) == (b"R", struct.pack("!I", 10) + b"FIDO2\0\0")
    tag, body = ask(sock, wire.message(b"p", b"FIDO2\0" + wire.counted(point)))
    assert (tag, body[:5], len(body)) == (b"R", struct.pack("!IB", 11, 1), 38)
    return body[5:37] + wire.sha256(b"ssh:"), body[37]


def sasl_response(assertion):
    return wire.message(b"p", struct.pack("!BI", assertion.flags, assertion.counter) + assertion.signature)


def prepare(method, port, opening, key, **lie):
    """Gives a connection, and the last bytes to send before the verdict."""
    if method == "fido2tls":
        return start_tls(dial(port), signed_by(key, **lie)), opening
    sock = dial(port)
    data, _ = sasl_challenge(sock, opening, key.point)
    return sock, sasl_response(key.sign(data, **lie))


def log_in(method, port, role, key, **lie):
    """Gives the server's verdict."""
    sock, last = prepare(method, port, wire.startup(role), key, **lie)
    with sock:
        return ask(sock, last)


def accept_tls(sock, certificate, *, direct=False, version=ssl.TLSVersion.TLSv1_3, ask_certificate=True):
    """Gives the TLS connection and its challenge."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    context.maximum_version = version
    context.set_alpn_protocols(["postgresql"])
    context.verify_mode = ssl.CERT_OPTIONAL if ask_certificate else ssl.CERT_NONE
    challenges = []

    def on_message(_tls, direction, _version, content, kind, data):
        old = version == ssl.TLSVersion.TLSv1_2
        start = 10 if old else 11
        leaf = data[start : start + int.from_bytes(data[start - 3 : start])]
        if (direction, content, kind) == ("write", HANDSHAKE, CERTIFICATE if old else CERTIFICATE_VERIFY):
            challenges.append(wire.end_point_challenge(leaf) if old else wire.sha256(data))
        elif (direction, content, kind) == ("read", HANDSHAKE, CERTIFICATE) and leaf:
            context.load_verify_locations(cadata=leaf)

    if not direct:
        assert wire.receive(sock, 8) == wire.SSL_REQUEST
        sock.sendall(b"S")
    context._msg_callback = on_message
    return context.wrap_socket(sock, server_side=True), challenges[0]


class Server:
    """Plays one script for each connection, on a thread. A script's failure is raised by `result()`."""

    def __init__(self, folder, **certificate_options):
        self.certificate = wire.server_certificate(folder / "peer.pem", **certificate_options)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(TIMEOUT)
        self.threads = ThreadPoolExecutor(4)
        self.variables = {
            "PGHOST": "127.0.0.1",
            "PGPORT": str(self.listener.getsockname()[1]),
            "PGUSER": "tester",
            "PGSSLMODE": "verify-full",
            "PGSSLROOTCERT": str(self.certificate),
        }

    def close(self):
        self.listener.close()
        self.threads.shutdown()

    def accept(self):
        sock, _ = self.listener.accept()
        sock.settimeout(TIMEOUT)
        return sock

    def play(self, script, **options):
        return self.threads.submit(lambda: script(self.accept(), **options))

    def accept_tls(self, sock, **options):
        return accept_tls(sock, self.certificate, **options)

    def fido2tls(self, sock, **options):
        """Checks a login and welcomes it. Gives the client's certificate and assertion."""
        tls, challenge = self.accept_tls(sock, **options)
        with tls:
            certificate = x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))
            extension = certificate.extensions.get_extension_for_oid(wire.OID)
            assertion, claimed = wire.Assertion.from_extension(extension.value.value)
            assert claimed == challenge and not extension.critical
            assertion.verify(challenge)
            assert b"user\0tester\0" in wire.read_packet(tls)
            welcome(tls)
        return certificate, assertion

    def fido2(self, sock, *, options=1):
        """The same by SASL, without TLS. Gives the assertion."""
        with sock:
            assert b"user\0tester\0" in wire.read_packet(sock)
            tag, body = ask(sock, wire.authentication(10, b"FIDO2\0\0"))
            assert (tag, body[:10], len(body)) == (b"p", b"FIDO2\0\0\0\0\x41", 75)
            challenge = os.urandom(32)
            tag, response = ask(sock, wire.authentication(11, b"\1" + challenge + bytes([options])))
            assert (tag, len(response)) == (b"p", 69)
            assertion = wire.Assertion(body[10:], *struct.unpack("!BI", response[:5]), response[5:])
            assertion.verify(challenge + wire.sha256(b"ssh:"))
            welcome(sock)
        return assertion


def welcome(sock):
    """Says enough for psql to count itself connected, and waits for it to leave."""
    version = wire.message(b"S", b"server_version\x0015.0\0")
    assert ask(sock, wire.authentication(0) + version + wire.message(b"Z", b"I")) == (b"X", b"")
