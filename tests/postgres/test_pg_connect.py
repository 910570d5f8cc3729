"""`pg connect` logs in to a server that shares no code with it."""

import datetime
import ipaddress
import socket
import ssl
import stat
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, dial
from support.postgres import programs

NO_TLS = {"PGSSLMODE": "disable"}
TLS12 = ssl.TLSVersion.TLSv1_2


@pytest.fixture
def login(peer, psql, method):
    """Logs psql in to the peer by `method`, and gives the assertion that the peer verified."""

    def run(**options):
        served = peer.play(getattr(peer, method))
        psql(peer.variables | (NO_TLS if method == "fido2" else {}), None, **options)
        return served.result() if method == "fido2" else served.result()[1]

    return run


def test_without_a_command_the_socket_has_the_default_port(peer, start_end):
    assert start_end("connect", env=peer.variables).address.endswith("/.s.PGSQL.5432")


def test_the_certificate_is_the_one_that_the_patch_describes(peer, psql):
    keys = set()
    for counter in (1, 2):
        served = peer.play(peer.fido2tls)
        psql(peer.variables, None)
        certificate, assertion = served.result()
        assert (assertion.point, assertion.flags, assertion.counter) == (peer.point, 1, counter)
        assert certificate.version == x509.Version.v3
        assert certificate.subject.rfc4514_string() == "CN=FIDO2-Client"
        assert certificate.not_valid_after_utc - certificate.not_valid_before_utc == datetime.timedelta(
            minutes=5
        )
        assert certificate.public_key().curve.name == "secp256r1"
        certificate.verify_directly_issued_by(certificate)
        keys.add(certificate.public_key().public_numbers().x)
    assert len(keys) == 2


def test_the_certificate_is_valid_for_a_server_whose_clock_has_yet_to_tick(peer, psql):
    served = peer.play(peer.fido2tls)
    psql(peer.variables, None)
    lagging = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=2)
    assert served.result()[0].not_valid_before_utc <= lagging


@pytest.mark.parametrize(("options", "flags"), [(0, 0), (1, 1), (3, 5)])
def test_sasl_options_become_request_flags(peer, psql, options, flags):
    served = peer.play(peer.fido2, options=options)
    psql(peer.variables | NO_TLS, None)
    assert (served.result().point, served.result().flags) == (peer.point, flags)


def test_short_values_are_padded_and_lies_are_passed_on(login):
    assert login(SK_SOFT_FAULTS="short-r").signature[0] == 0
    assert login(SK_SOFT_FAULTS="short-s").signature[32] == 0
    lie = login(SK_SOFT_FAULTS="flags=0x80,counter=4294967295")
    assert (lie.flags, lie.counter) == (0x80, 2**32 - 1)


def test_the_key_is_the_first_usable_one_or_that_of_pgsshskkey(sk, peer, login):
    sk("init", "--force")
    sk("key", "add", "--application", "ssh:other")
    sk("key", "add", "--type", "ed25519")
    first, second = (sk("key", "add", "--user", user).stdout for user in "ab")
    (sk.folder / "my key.pub").write_text(second, encoding="utf-16")
    assert login().point == wire.point_of(first)
    assert login(PGSSHSKKEY=second).point == wire.point_of(second)
    assert login(PGSSHSKKEY="my key.pub").point == wire.point_of(second)


def test_three_ways_to_user_verification(sk, login):
    assert login().flags == 1
    assert login(options=["--require-uv"]).flags == 5
    sk("key", "add", "--force", "--verify-required")
    assert login().flags == 5
    sk("init", "--force", "--pin", "4711")
    sk("key", "add")
    assert login(PGFIDO2PIN="4711").flags == 5


def test_home_reaches_the_provider(sk, login):
    line = sk("key", "add", "--home", "elsewhere").stdout
    assert login(options=["--home", "elsewhere"]).point == wire.point_of(line)


def test_a_key_that_cannot_sign_says_why(sk, serve, method, psql, role, register):
    register(role)
    variables = serve("--method", method).variables | {"PGUSER": role}

    def failure(**more):
        return psql(variables, status=2, **more).stderr.split("FATAL:  sk-soft pg connect: ")[1]

    assert "does not hold SHA256:" in failure(PGSSHSKKEY=wire.Key().line)
    assert "sk_sign returned" in failure(SK_SOFT_FAULTS="touch-denied")
    assert "no resident ECDSA key" in failure(SK_SOFT_HOME=sk.folder / "empty")
    sk("init", "--force", "--pin", "pin-right")
    register(role)
    assert "PGFIDO2PIN is not set" in failure()
    errors = psql(variables, status=2, PGFIDO2PIN="pin-wrong").stderr
    assert "PGFIDO2PIN is wrong" in errors and "pin-wrong" not in errors
    assert psql(variables, PGFIDO2PIN="pin-right").stdout == f"{role}\n"


def test_another_provider_is_loaded_and_its_answer_reported(serve, psql):
    (dummy,) = Path("/usr/lib/openssh").rglob("sk-dummy.so")
    errors = psql(serve().variables, status=2, PGFIDO2PROVIDER=dummy).stderr
    assert "sk_load_resident_keys returned -2 (unsupported)" in errors


def test_direct_tls(peer, psql):
    served = peer.play(peer.fido2tls, direct=True)
    psql(peer.variables, None, PGSSLNEGOTIATION="direct")
    assert served.result()[1].point == peer.point


@pytest.mark.parametrize("kind", ["ec", "rsa-sha384"])
def test_tls_1_2_is_off_unless_allowed(sk, peer, psql, kind):
    if kind != "ec":
        key = rsa.generate_private_key(65537, 2048)
        wire.server_certificate(peer.certificate, key=key, digest=hashes.SHA384())
    served = peer.play(peer.fido2tls, version=TLS12)
    assert "needs --allow-tls12" in psql(peer.variables, None, status=2).stderr
    assert isinstance(served.exception(), ssl.SSLError) and not sk.journal("sign")
    for version in (TLS12, ssl.TLSVersion.TLSv1_3):
        served = peer.play(peer.fido2tls, version=version)
        psql(peer.variables, None, options=["--allow-tls12"])
        assert served.result()[1].point == peer.point


@pytest.mark.parametrize(
    ("mode", "host", "root", "refusal"),
    [
        ("verify-full", "localhost", "peer.pem", None),
        ("verify-full", "other.test", "peer.pem", "hostname mismatch"),
        ("verify-full", "127.0.0.2", "peer.pem", "IP address mismatch"),
        ("verify-full", "localhost", "stranger.pem", "self-signed"),
        ("verify-ca", "other.test", "peer.pem", None),
        ("verify-ca", "localhost", "stranger.pem", "self-signed"),
        ("require", "other.test", "absent.pem", None),
        ("require", "localhost", "stranger.pem", "self-signed"),
        ("prefer", "other.test", "absent.pem", None),
    ],
)
def test_nothing_is_signed_for_a_server_that_fails_pgsslmode(sk, peer, psql, mode, host, root, refusal):
    wire.server_certificate(sk.folder / "stranger.pem")
    served = peer.play(peer.fido2tls)
    settings = {"PGSSLMODE": mode, "PGHOST": host, "PGHOSTADDR": "127.0.0.1", "PGSSLROOTCERT": root}
    errors = psql(peer.variables | settings, None, status=2 if refusal else 0).stderr
    assert (refusal or "") in errors
    assert bool(served.exception()) == bool(refusal) == (not sk.journal("sign"))


@pytest.mark.parametrize(("name", "status"), [("127.0.0.1", 0), ("127.0.0.2", 2)])
def test_an_address_may_be_the_common_name_as_in_libpq(peer, psql, name, status):
    wire.self_signed(peer.certificate, name)
    peer.play(peer.fido2tls)
    assert ("IP address mismatch" in psql(peer.variables, None, status=status).stderr) == bool(status)


NAMED_HOSTS = [
    # The common name, the alternative names, the hosts that libpq takes, and those that it refuses.
    (
        "x",
        ["*.internal", "*.my_net.test"],
        ["db.internal", "My_db.MY_NET.test"],
        ["a.b.internal", ".internal"],
    ),
    ("db.test", ["d*.test", "a.*.test", "*"], ["d*.test"], ["db.test", "a.b.test", "db", ".test"]),
    ("*.test", ["10.0.0.1"], ["db.test", "10.1", "0xa000001", "012.0.0.1"], ["10.0.0.2", "10.0.0.1."]),
    ("10.0.0.1", ["*.0.0.2"], ["10.0.0.1", "10.0.0.2"], ["10.1"]),
    ("db.test", ["a\0.test", "b.test"], [], ["a", "b.test", "db.test"]),
]


@pytest.mark.parametrize(("common_name", "names", "taken", "refused"), NAMED_HOSTS)
def test_a_host_matches_a_certificate_just_as_in_libpq(sk, peer, common_name, names, taken, refused):
    def alternative(name):
        return x509.IPAddress(ipaddress.ip_address(name)) if name[0].isdigit() else x509.DNSName(name)

    def trust(sock):
        with peer.accept_tls(sock, ask_certificate=False)[0] as tls:
            wire.read_packet(tls)
            peers.welcome(tls)

    wire.self_signed(peer.certificate, common_name, [x509.SubjectAlternativeName(map(alternative, names))])
    psql = [programs() / "psql", "-Xwc", "\\q"]
    for host in taken + refused:
        env = peer.variables | {"PGHOST": host, "PGHOSTADDR": "127.0.0.1"}
        for client in (psql, ["sk-soft", "pg", "connect", "--", *psql]):
            peer.play(trust)
            errors = sk.execute(*client, env=env, status=0 if host in taken else 2).stderr
        assert ("mismatch" in errors) == (host in refused)


@pytest.mark.parametrize(("serial", "status"), [(2, 0), (1, 2)])
def test_a_revoked_server_is_refused(sk, peer, psql, serial, status):
    pem, day = peer.certificate.read_bytes(), datetime.timedelta(days=1)
    certificate, now = x509.load_pem_x509_certificate(pem), datetime.datetime.now()
    revoked = x509.RevokedCertificateBuilder(serial, now - day).build()
    revocations = x509.CertificateRevocationListBuilder(
        certificate.subject, now - day, now + day, [], [revoked]
    )
    signed = revocations.sign(load_pem_private_key(pem, None), hashes.SHA256())
    (sk.folder / "root.crl").write_bytes(signed.public_bytes(Encoding.PEM))
    peer.play(peer.fido2tls)
    assert ("revoked" in psql(peer.variables, None, status=status, PGSSLCRL="root.crl").stderr) == bool(
        status
    )


def test_a_server_without_tls_is_taken_only_under_prefer(peer, psql):
    def decline(sock):
        assert wire.receive(sock, 8) == wire.SSL_REQUEST
        sock.sendall(b"N")
        return peer.fido2(sock)

    peer.play(decline)
    assert "does not offer TLS" in psql(peer.variables, None, status=2, PGSSLMODE="require").stderr
    served = peer.play(decline)
    psql(peer.variables, None, PGSSLMODE="prefer")
    assert served.result().point == peer.point


@pytest.mark.parametrize(("setting", "counter"), [("1", 2), ("0", 1)])
def test_sasl_over_tls_from_a_server_that_always_asks_for_a_certificate(peer, psql, setting, counter):
    served = peer.play(lambda sock: peer.fido2(peer.accept_tls(sock)[0]))
    psql(peer.variables, None, PGFIDO2TLS=setting)
    assert served.result().counter == counter


@pytest.mark.parametrize(
    ("replies", "heard"),
    [
        ([wire.fatal("go away")], "FATAL:  go away\n"),
        ([wire.authentication(10, b"FIDO2\0\0"), wire.fatal("unknown key")], "FATAL:  unknown key\n"),
        (
            [wire.authentication(10, b"FIDO2\0\0"), wire.authentication(11, b"\2" * 34)],
            "has version 2, not 1",
        ),
        ([wire.authentication(10, b"FIDO2\0\0"), wire.authentication(11, b"\1" * 9)], "has 9 bytes, not 34"),
        ([wire.authentication(10, b"SCRAM-SHA-256-PLUS\0\0")], "channel binding, which cannot work"),
        ([b"HTTP/1.1 400 Bad Request\r\n"], "outside the limits"),
        ([b"R\0\0"], "closed in the middle of the login"),
    ],
)
def test_the_servers_fatal_or_its_fault_reaches_the_client(sk, peer, psql, replies, heard):
    def answer(sock):
        with sock:
            for reply in replies:
                sock.recv(4096)
                sock.sendall(reply)

    peer.play(answer)
    assert heard in psql(peer.variables | NO_TLS, None, status=2).stderr
    assert not sk.journal("sign")


def test_no_second_signature_comes_before_the_first_verdict(sk, peer, start_end):
    """The first verdict never comes, so the second signature must wait for the time-out."""
    patient = start_end("connect", "--listen", "0", env=peer.variables)
    hasty = start_end("connect", "--listen", "0", "--auth-timeout", "2s", env=peer.variables)
    with dial(patient.port) as first, dial(patient.port) as second, dial(hasty.port) as elsewhere:
        first.sendall(wire.startup("tester"))
        with peer.accept_tls(peer.accept())[0] as held:
            wire.read_packet(held)
            queued = [peer.play(peer.accept_tls) for _ in range(2)]
            second.sendall(wire.startup("tester"))
            assert "timed out after 2s" in wire.error_of(ask(elsewhere, wire.startup("tester")))[1]
            assert len(sk.journal("sign")) == 1
            held.sendall(wire.authentication(0))
            assert wire.read_message(first) == wire.AUTHENTICATION_OK
            assert sorted(login.exception() is None for login in queued) == [False, True]
    assert len(sk.journal("sign")) == 2


def test_a_stalled_server_or_a_client_that_left_holds_nobody_up(peer, start_end):
    client = start_end("connect", "--listen", "0", env=peer.variables)
    with dial(client.port) as stalled, dial(client.port) as leaving, dial(client.port) as last:
        stalled.sendall(wire.startup("tester"))
        with peer.accept():
            leaving.sendall(wire.startup("tester"))
            with peer.accept_tls(peer.accept())[0]:
                leaving.close()
                peer.play(peer.fido2tls)
                assert ask(last, wire.startup("tester")) == wire.AUTHENTICATION_OK


def test_a_waiting_touch_stalls_neither_open_sessions_nor_the_exit(sk, serve, start_end, role, register):
    register(role)
    client = start_end("connect", "--listen", "0", env=serve().variables)
    with dial(client.port) as open_session, dial(client.port) as waiting:
        assert ask(open_session, wire.startup(role)) == wire.AUTHENTICATION_OK
        listings = len(sk.journal())
        sk("fault", "add", "touch-manual")
        waiting.sendall(wire.startup(role))
        wait_until(lambda: len(sk.journal()) > listings, "the second login")
        open_session.sendall(wire.message(b"Q", b"select 1\0"))
        while wire.read_message(open_session)[0] != b"D":
            pass
        client.process.terminate()
        client.process.wait(20)
    assert len(sk.journal("sign")) == 1


def test_the_default_socket_is_private_and_goes_away(peer, start_end):
    client = start_end("connect", env=peer.variables)
    path = Path(client.address)
    assert [stat.S_IMODE(part.stat().st_mode) for part in (path.parent, path)] == [0o700, 0o600]
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(client.address)
        peer.play(peer.fido2tls)
        assert ask(sock, wire.startup("tester")) == wire.AUTHENTICATION_OK
    client.process.terminate()
    client.process.wait(peers.TIMEOUT)
    assert not path.parent.exists()


def test_a_bad_start_names_its_cause_and_runs_nothing(sk, peer):
    for options, variables, cause in [
        (["--listen", "0.0.0.0:0"], {}, "add --allow-remote"),
        ([], {"PGFIDO2PROVIDER": "/absent.so"}, "cannot load the provider"),
        ([], {"PGSSHSKKEY": "ssh-ed25519 AAAA"}, "PGSSHSKKEY: the key's type is ssh-ed25519"),
        ([], {"PGSSLROOTCERT": "absent.crt"}, '"absent.crt" does not exist'),
        ([], {"PGSSLROOTCERT": "/dev/null"}, "as PEM"),
        ([], {"PGCHANNELBINDING": "require"}, "channel binding cannot work through a relay"),
    ]:
        result = sk("pg", "connect", *options, "--", "echo", "ran", env=peer.variables | variables, status=1)
        assert cause in result.stderr and not result.stdout
    assert (
        sk("pg", "connect", "--", "sh", "-c", "echo ran; exit 7", env=peer.variables, status=7).stdout
        == "ran\n"
    )


def test_allow_remote_lets_it_listen_beyond_loopback(sk, peer):
    options = ["--listen", "0.0.0.0:0", "--allow-remote"]
    assert sk("pg", "connect", *options, "--", "printenv", "PGHOST", env=peer.variables).stdout == "0.0.0.0\n"
