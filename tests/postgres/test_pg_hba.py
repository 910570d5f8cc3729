"""`pg serve --hba`: a method for each role, database and address."""

import datetime
import socket
import ssl
import struct

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, dial, log_in, signed_by, start_tls
from support.pg_wire import AUTHENTICATION_OK as OK
from support.postgres import Postgres


@pytest.fixture
def serve_rules(sk, serve):
    def start(rules, *options):
        (sk.folder / "rules.conf").write_text(rules)
        return serve("--hba", "rules.conf", *options)

    return start


def opening(*entries):
    return wire.packet(struct.pack("!HH", 3, 0) + "".join(f"{text}\0" for text in entries).encode() + b"\0")


def first_answer(port, packet, tls=False, source="127.0.0.1"):
    sock = socket.create_connection(("127.0.0.1", port), peers.TIMEOUT, (source, 0))
    with start_tls(sock) if tls else sock as sock:
        return ask(sock, packet)


def test_each_role_has_its_method_and_no_other(serve_rules, psql, role, key, new_role, register):
    by_sasl, trusted, with_password = new_role(), new_role(), new_role("PASSWORD 'p' IN ROLE by_scram")
    register(by_sasl, key.line)
    server = serve_rules(f"""
        hostssl all {role}                    all fido2tls
        host    all {by_sasl}                 all fido2
        host    all {trusted},{with_password} all trust
        host    all postgres                  all reject
    """)
    assert log_in("fido2tls", server.port, role, key) == log_in("fido2", server.port, by_sasl, key) == OK
    assert log_in("fido2tls", server.port, by_sasl, key) == (b"R", struct.pack("!I", 10) + b"FIDO2\0\0")
    refused = log_in("fido2", server.port, by_sasl, key, flags=0)
    assert wire.error_of(refused)[1] == f'FIDO2 authentication failed for user "{by_sasl}"'
    refused = first_answer(server.port, wire.startup(role), tls=True)
    assert wire.error_of(refused)[1] == f'FIDO2 TLS authentication failed for user "{role}"'
    refused = first_answer(server.port, wire.startup(role))
    assert wire.error_of(refused) == (
        "28000",
        f'no pg_hba.conf entry for host "127.0.0.1", user "{role}", database "postgres", no encryption',
    )
    assert "rejects connection" in wire.error_of(log_in("fido2tls", server.port, "postgres", key))[1]
    assert "line 5 of pg_hba.conf rejects" in server.last_line

    assert first_answer(server.port, wire.startup(trusted)) == OK
    direct = server.variables | {"PGUSER": with_password, "PGFIDO2TLS": 0}
    assert "password authentication failed" in psql(direct, PGPASSWORD="wrong", status=2).stderr
    assert psql(direct, PGPASSWORD="p").stdout == f"{with_password}\n"


RULES = """\
host all postgres 127.0.0.1/32 trust
host "all","a ""b",  sameuser  ann  all  trust  # keywords and names
hostnossl samerole all 127.0.0.2 255.255.255.254 trust
hostssl replication +staff 127.0.0.0/8 trust
host all "+staff","all" all trust
host all +staff ::/0 reject
hostnogssenc db \\
    +staff 127.0.0.3/30 trust
local all all trust
hostssl all all 127.0.0.4/32 reject
"""


def test_the_line_that_matches_is_the_one_that_postgresql_takes(sk, serve):
    """The same logins go to a stock server that has the file, and to `pg serve` in front of an open one."""
    (sk.folder / "rules.conf").write_text(RULES)
    roles = """CREATE ROLE staff; CREATE ROLE team IN ROLE staff; CREATE ROLE ann LOGIN IN ROLE team;
        CREATE ROLE boss LOGIN SUPERUSER; CREATE ROLE "+staff" LOGIN"""
    targets = [("database", name) for name in ("all", 'a "b', "db", "team", "replication", "")]
    targets += [("database", "db", "replication", value) for value in ("On", "database", "f")]
    logins = [
        (opening("user", user, *target), tls, source)
        for user in ("ann", "boss", "+staff")
        for target in targets
        for tls, source in [
            (False, "127.0.0.2"),
            (False, "127.0.0.4"),
            (True, "127.0.0.3"),
            (True, "127.0.0.4"),
        ]
    ]

    def verdicts(port):
        answers = (first_answer(port, *login) for login in logins)
        return ["in" if answer == OK else wire.error_of(answer)[1].split()[0] for answer in answers]

    with Postgres(rules=RULES) as server:
        server.sql(roles)
        expected = verdicts(server.port)
        (server.folder / "data/pg_hba.conf").write_text("host all,replication all all trust\n")
        server.stop()
        server.start()
        assert verdicts(serve("--hba", "rules.conf", upstream=server.url).port) == expected
    assert set(expected) == {"in", "no", "pg_hba.conf"}


def test_a_socket_is_local(sk, start_end, postgres, role):
    (sk.folder / "rules.conf").write_text(f"host all all all reject\nlocal postgres {role} trust\n")
    folder = sk.folder
    server = start_end("serve", "--upstream", postgres.url, "--listen", folder, "--hba", "rules.conf")
    sk.execute("psql", "-Xwh", folder, "-U", role, "postgres", "-c", "")
    sk.execute("psql", "-Xwh", folder, "-U", role, "template1", "-c", "", status=2)
    assert 'no pg_hba.conf entry for host "[local]"' in server.last_line


def test_the_database_that_is_checked_is_the_one_that_is_opened(serve_rules, role):
    server = serve_rules("host template1,replication all all reject\nhost all all all trust\n")
    for entries, reason in [
        (("database", "postgres", "database", "template1"), "more than one database entry"),
        (("replication", "0", "replication", "1"), "more than one replication entry"),
        (("replication", "o"), "neither a boolean"),
        (("database", "x" * 64), "longer than 63 bytes"),
    ]:
        assert reason in wire.error_of(first_answer(server.port, opening("user", role, *entries)))[1]
    assert first_answer(server.port, wire.startup(role)) == OK


class Authority:
    def __init__(self, path):
        self.key, self.path = ec.generate_private_key(ec.SECP256R1()), path
        wire.self_signed(path, "Test CA", [x509.BasicConstraints(True, None)], self.key)

    def issue(self, name, hours=1):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={text}") for text in ("Test CA", name))
        start, end = (now + datetime.timedelta(hours=offset) for offset in (-2, hours))
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), 2, start, end)
        path = self.path.with_name("client.pem")
        certificate = builder.sign(self.key, hashes.SHA256()).public_bytes(Encoding.PEM)
        path.write_bytes(certificate + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        path.chmod(0o600)
        return {"PGSSLCERT": path, "PGSSLKEY": path}


def test_an_ordinary_certificate_is_verified_against_the_ca(sk, serve_rules, role, key, new_role):
    ours, theirs, app = Authority(sk.folder / "ca.pem"), Authority(sk.folder / "other.pem"), new_role()
    server = serve_rules(f"hostssl all {app} all cert\nhostssl all all all fido2tls\n", "--ca", ours.path)

    def psql(user, certificate, status):
        env = server.variables | {"PGUSER": user, "PGSSLMODE": "require"} | certificate
        return sk.execute("psql", "-XAtwc", "select current_user", env=env, status=status)

    assert psql(app, ours.issue(app), 0).stdout == f"{app}\n"
    assert log_in("fido2tls", server.port, role, key) == OK
    for user, certificate, heard, reason in [
        (app, dict, "certificate authentication failed", "sent no certificate"),
        (app, lambda: ours.issue(role), "certificate authentication failed", f'is for "{role}"'),
        (role, lambda: ours.issue(role), "FIDO2 TLS authentication failed", "has no FIDO2 extension"),
        (app, lambda: ours.issue(app, hours=-1), "", "not trusted: certificate has expired"),
        (app, lambda: theirs.issue(app), "", "not trusted: certificate signature failure"),
    ]:
        errors = psql(user, certificate(), 2).stderr
        assert heard in errors and ("FATAL" in errors) == bool(heard)
        wait_until(lambda reason=reason: reason in server.log, reason)


def test_the_extension_does_not_stand_in_for_the_ca(sk, serve_rules, key, new_role):
    """A fido2tls certificate is self-signed, gets through the handshake, and has a common name."""
    authority, named_alike = Authority(sk.folder / "ca.pem"), new_role(name="FIDO2-Client")
    server = serve_rules("hostssl all all all cert\n", "--ca", authority.path)
    for extension in (signed_by(key), lambda _: b"malformed"):
        with start_tls(dial(server.port), extension) as tls:
            assert wire.error_of(ask(tls, wire.startup(named_alike)))[0] == "28000"
        assert "not trusted: self-signed certificate" in server.last_line
    with start_tls(dial(server.port), lambda _: None) as tls, pytest.raises(ssl.SSLError, match="UNKNOWN_CA"):
        tls.recv(1)


def test_a_file_that_cannot_be_enforced_stops_the_start(sk, postgres):
    (sk.folder / "rules.conf").write_text("# mine\nlocal all all trust\nhost all all all md5\n")
    for command in (["serve", "--upstream", postgres.url], ["sandbox"]):
        rest = ["true"] * (command == ["sandbox"])
        errors = sk("pg", *command, "--hba", "rules.conf", *rest, status=1).stderr
        assert '"rules.conf": line 3: the method "md5" is not supported' in errors
    errors = sk("pg", "sandbox", "--hba", "rules.conf", "--ca", "rules.conf", "true", status=1).stderr
    assert "holds no PEM certificate" in errors
    assert "cannot be used with" in sk("pg", "sandbox", "--hba=x", "--method=fido2", "true", status=2).stderr
