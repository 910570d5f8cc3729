"""The verifier behind fido2tls and SASL FIDO2, for stock psql through `sk-soft pg connect`."""

import ssl
import struct

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from planted_server import ACCOUNT, PlantedServer
from pyasn1.error import PyAsn1Error
from support import pg_wire as wire
from support.pg_peers import accept_tls, ask, welcome
from support.postgres import programs
from support.verify import sha256
from verifier import Assertion


class Postgres(PlantedServer):
    def login(self):
        server = ["PGHOST=127.0.0.1", f"PGPORT={self.port}", f"PGUSER={ACCOUNT}", f"PGSSLMODE={self.sslmode}"]
        options = ["--require-uv"] if self.verifier.require_uv else []
        # Debian's psql on PATH is a Perl script, which costs more than the login.
        psql = [programs() / "psql", "-Xw", "-c", "\\q"]
        return ["env", *server, "sk-soft", "pg", "connect", "--allow-tls12", *options, "--", *psql]


class Fido2Tls(Postgres):
    sslmode = "require"

    def __init__(self, sk, verifier):
        super().__init__(sk, verifier)
        self.certificate = wire.server_certificate(sk.folder / "server.pem")

    def serve(self, sock):
        # Under TLS 1.2 the challenge comes from the server's certificate alone.
        version = (
            ssl.TLSVersion.TLSv1_2 if self.verifier.has("constant-challenge") else ssl.TLSVersion.TLSv1_3
        )
        tls, challenge = accept_tls(sock, self.certificate, version=version)
        with tls:
            answer(tls, self.admits(read_account(tls), tls.getpeercert(binary_form=True), challenge))

    def admits(self, account, certificate, challenge):
        if certificate is None:
            return self.verifier.admits_without_assertion("no-certificate-needed")
        try:
            extension = x509.load_der_x509_certificate(certificate).extensions.get_extension_for_oid(wire.OID)
            sent, named = wire.Assertion.from_extension(extension.value.value)
            read_point(sent.point)
        except x509.ExtensionNotFound:
            return self.verifier.admits_without_assertion("no-extension-needed")
        except (PyAsn1Error, AssertionError, ValueError, TypeError, x509.DuplicateExtension):
            return self.verifier.admits_unreadable()
        assertion = Assertion(sent.point, sent.flags, sent.counter, r_and_s(sent.signature), challenge=named)
        return self.verifier.admits(account, assertion, challenge)


class Sasl(Postgres):
    sslmode = "disable"

    def serve(self, sock):
        account = read_account(sock)
        _, initial = ask(sock, wire.authentication(10, b"FIDO2\0\0"))
        point = initial[-65:]
        try:
            assert initial == b"FIDO2\0" + wire.counted(point)
            read_point(point)
        except (AssertionError, ValueError):
            return answer(sock, self.verifier.admits_unreadable())
        challenge = self.verifier.new_challenge()
        options = b"\3" if self.verifier.require_uv else b"\1"
        _, response = ask(sock, wire.authentication(11, b"\1" + challenge + options))
        if len(response) != 69:
            return answer(sock, self.verifier.admits_unreadable())
        flags, counter, signature = struct.unpack("!BI64s", response)
        assertion = Assertion(point, flags, counter, r_and_s(signature), lambda data: data + sha256(b"ssh:"))
        answer(sock, self.verifier.admits(account, assertion, challenge))


def read_account(sock):
    words = wire.read_packet(sock)[4:].decode().split("\0")
    return dict(zip(words[::2], words[1::2], strict=True))["user"]


def read_point(point):
    ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)


def r_and_s(signature):
    return int.from_bytes(signature[:32]), int.from_bytes(signature[32:])


def answer(sock, is_admitted):
    if is_admitted:
        welcome(sock)
    else:
        sock.sendall(wire.fatal("authentication failed"))
