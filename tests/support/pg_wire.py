"""PostgreSQL's messages and FIDO2's bytes, written apart from the Rust code that they judge."""

import base64
import datetime
import ipaddress
import struct
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from pyasn1.codec.der import decoder, encoder
from pyasn1.type import univ

from .verify import sha256

OID = x509.ObjectIdentifier("1.3.6.1.4.1.58324.1.1")
SSL_REQUEST = struct.pack("!IHH", 8, 1234, 5679)
GSS_REQUEST = struct.pack("!IHH", 8, 1234, 5680)
AUTHENTICATION_OK = (b"R", bytes(4))
ES256 = ec.ECDSA(hashes.SHA256())


def counted(data):
    return struct.pack("!I", len(data)) + data


def packet(body):
    return struct.pack("!I", len(body) + 4) + body


def startup(*users, minor=0):
    entries = b"".join(b"user\0" + user.encode() + b"\0" for user in users)
    return packet(struct.pack("!HH", 3, minor) + entries + b"database\0postgres\0\0")


def message(tag, body):
    return tag + packet(body)


def authentication(code, payload=b""):
    return message(b"R", struct.pack("!I", code) + payload)


def fatal(text):
    return message(b"E", b"SFATAL\0VFATAL\0C28000\0M" + text.encode() + b"\0\0")


def receive(sock, count):
    data = b""
    while len(data) < count:
        chunk = sock.recv(count - len(data))
        if not chunk:
            raise EOFError
        data += chunk
    return data


def read_packet(sock):
    return receive(sock, int.from_bytes(receive(sock, 4)) - 4)


def read_message(sock):
    return receive(sock, 1), read_packet(sock)


def error_of(answer):
    """The SQLSTATE and text of a FATAL."""
    tag, body = answer
    assert tag == b"E", answer
    fields = {field[:1]: field[1:].decode() for field in body.split(b"\0") if field}
    assert fields[b"S"] == "FATAL"
    return fields[b"C"], fields[b"M"]


def point_of(line):
    """The 65-byte point in an OpenSSH public key line, which the application `ssh:` follows."""
    return base64.b64decode(line.split()[1])[-73:-8]


@dataclass
class Assertion:
    point: bytes
    flags: int
    counter: int
    signature: bytes

    def signed_bytes(self, data):
        return sha256(b"ssh:") + struct.pack("!BI", self.flags, self.counter) + sha256(data)

    def verify(self, data):
        assert len(self.signature) == 64
        der = encode_dss_signature(int.from_bytes(self.signature[:32]), int.from_bytes(self.signature[32:]))
        key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), self.point)
        key.verify(der, self.signed_bytes(data), ES256)

    def extension(self, challenge):
        fields = univ.Sequence()
        for index, value in enumerate(
            [self.point, bytes([self.flags]), self.counter, self.signature, challenge]
        ):
            fields[index] = univ.Integer(value) if index == 2 else univ.OctetString(value)
        return encoder.encode(fields)

    @classmethod
    def from_extension(cls, value):
        fields, rest = decoder.decode(value)
        assert not rest and len(fields) == 5
        assert [isinstance(fields[at], univ.Integer) for at in range(5)] == [False, False, True, False, False]
        point, flags, signature, challenge = (bytes(fields[at]) for at in (0, 1, 3, 4))
        assert [len(it) for it in (point, flags, signature, challenge)] == [65, 1, 64, 32]
        assert 0 <= fields[2] < 2**32
        return cls(point, flags[0], int(fields[2]), signature), challenge


class Key:
    """A security key that signs whatever it is told to."""

    def __init__(self):
        self.private = ec.generate_private_key(ec.SECP256R1())
        self.point = self.private.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        self.counter = 0
        kind = b"sk-ecdsa-sha2-nistp256@openssh.com"
        blob = b"".join(map(counted, [kind, b"nistp256", self.point, b"ssh:"]))
        self.line = (kind + b" " + base64.b64encode(blob)).decode()

    def sign(self, data, flags=1, counter=None, signature=None):
        self.counter += 1
        assertion = Assertion(self.point, flags, self.counter if counter is None else counter, b"")
        r, s = decode_dss_signature(self.private.sign(assertion.signed_bytes(data), ES256))
        assertion.signature = signature or r.to_bytes(32) + s.to_bytes(32)
        return assertion


def self_signed(path, name, extensions=(), key=None, digest=None):
    """Writes a certificate and its key to one PEM file."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now = datetime.datetime.now(datetime.UTC)
    hour = datetime.timedelta(hours=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - hour, now + hour)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    certificate = builder.sign(key, digest or hashes.SHA256()).public_bytes(Encoding.PEM)
    path.write_bytes(certificate + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return path


def server_certificate(path, **options):
    names = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    return self_signed(path, path.stem, [x509.SubjectAlternativeName(names)], **options)


def end_point_challenge(der):
    """The challenge under TLS 1.2."""
    certificate = x509.load_der_x509_certificate(der)
    return sha256(certificate.fingerprint(certificate.signature_hash_algorithm))
