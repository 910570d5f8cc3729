"""The malformed messages of `pg connect`, and how `check` tells a crash from a refusal."""

import contextlib
import datetime
import json
import ssl
import struct
import sys

import pytest
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from support import ROOT
from support import pg_peers as peers
from support import pg_wire as wire
from support.postgres import Postgres, programs

LOGIN = ["sk-soft", "pg", "connect", "--", programs() / "psql", "-Xwc", "\\q"]


@pytest.fixture
def certificate_under(sk, peer):
    """Gives the client's certificate as it came over the wire, and the connection's challenge."""

    def listen(sock):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(peer.certificate)
        context.verify_mode = ssl.CERT_REQUIRED
        seen = {}
        context._msg_callback = lambda _, way, _version, _content, kind, data: seen.update(
            {(way, kind): data}
        )
        assert wire.receive(sock, 8) == wire.SSL_REQUEST
        sock.sendall(b"S")
        with pytest.raises(ssl.SSLError):
            context.wrap_socket(sock, server_side=True)
        return seen["read", peers.CERTIFICATE][11:-2], wire.sha256(seen["write", peers.CERTIFICATE_VERIFY])

    def run(damage):
        served = peer.play(listen)
        sk.run(*LOGIN, faults=[f"damage={damage}"], env=peer.variables, status=2)
        return served.result()

    return run


def test_damage_to_the_extension_leaves_the_rest_sound(sk, peer, certificate_under):
    for damage, counter, trailer in [
        ("set:fido2tlsExtension.counter.high=h'ff'", "0205ff00000007", ""),
        ("grow:fido2tlsExtension.counter.high=2", "0206000000000007", ""),
        ("retype:fido2tlsExtension.counter", "040107", ""),
        ("empty:fido2tlsExtension.counter", "0200", ""),
        ("grow:fido2tlsExtension=2", "020107", "0000"),
    ]:
        sk("counter", 6)
        der, challenge = certificate_under(damage)
        certificate = x509.load_der_x509_certificate(der)
        certificate.verify_directly_issued_by(certificate)
        value = certificate.extensions.get_extension_for_oid(wire.OID).value.value
        head = b"\4\x41" + peer.point + b"\4\1\1" + bytes.fromhex(counter) + b"\4\x40"
        signature = value[3 + len(head) :][:64]
        fields = head + signature + b"\4\x20" + challenge
        assert value == b"\x30\x81" + bytes([len(fields)]) + fields + bytes.fromhex(trailer), damage
        wire.Assertion(peer.point, 1, 7, signature).verify(challenge)


def test_damage_reaches_the_certificates_dates_signature_and_extensions(certificate_under):
    def load(damage):
        return x509.load_der_x509_certificate(certificate_under(damage)[0])

    expired = load("set:fido2tlsCertificate.validity=200101000000Z/20600101000500Z")
    expired.verify_directly_issued_by(expired)
    assert expired.not_valid_before_utc == datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    assert expired.not_valid_after_utc == datetime.datetime(2060, 1, 1, 0, 5, tzinfo=datetime.UTC)

    forged = load("set:fido2tlsCertificate.signature=h'3006020101020101'")
    with pytest.raises(InvalidSignature):
        forged.verify_directly_issued_by(forged)

    twice = load("repeat:fido2tlsCertificate.extension")
    twice.verify_directly_issued_by(twice)
    with pytest.raises(x509.DuplicateExtension):
        len(twice.extensions)
    assert b"\x30\x11\x17\x00\x17\x0d" in certificate_under("empty:fido2tlsCertificate.validity.notBefore")[0]


def test_damage_reaches_both_sasl_messages(sk, peer):
    def listen(sock):
        with sock:
            wire.read_packet(sock)
            _, initial = peers.ask(sock, wire.authentication(10, b"FIDO2\0\0"))
            _, response = peers.ask(sock, wire.authentication(11, b"\1" + bytes(32) + b"\1"))
            peers.welcome(sock)
        return initial, response

    def sent(damage):
        served = peer.play(listen)
        sk.run(*LOGIN, faults=[f"damage={damage}"], env=peer.variables | {"PGSSLMODE": "disable"})
        return served.result()

    assert sent("cut:saslInitialResponse.publicKey.y")[0] == b"FIDO2\0" + wire.counted(peer.point[:-1])
    assert sent("set:saslInitialResponse.length=h'ffffffff'")[0] == b"FIDO2\0\xff\xff\xff\xff" + peer.point
    initial, response = sent("grow:saslResponse.counter=2")
    flags, counter, added, signature = struct.unpack("!BIH64s", response)
    assert (initial, added) == (b"FIDO2\0" + wire.counted(peer.point), 0)
    wire.Assertion(peer.point, flags, counter, signature).verify(bytes(32) + wire.sha256(b"ssh:"))


def test_damage_that_cannot_be_done_is_never_taken_for_a_refusal(sk, sandbox):
    server, variables = sandbox()
    for damage, why, signs in [
        ("drop:fido2tlsExtension.flag", "it has publicKey, flags, counter", False),
        ("cut:fido2tlsCertificate", "only the members", False),
        ("drop:fido2tlsCertificate.signature", "one signature", False),
        ("cut:saslResponse", "builds nothing that could carry it", False),
        ("set:fido2tlsExtension.flags=h'01'", "it changes nothing", True),
    ]:
        errors = sk.run(*LOGIN, faults=[f"damage={damage}"], env=variables, status=2).stderr
        assert why in errors and "never fired" in errors
        assert sk.journal()[-1]["not_fired"] == [f"damage={damage}"] and bool(sk.journal("sign")) == signs
    assert "malformed" not in server.log


def check(sk, *options, env, status, login=LOGIN):
    report = json.loads(sk("check", "--format=json", *options, "--", *login, env=env, status=status).stdout)
    assert report["trouble"] is None
    return {case["fault"]: case for case in report["cases"]}


@pytest.mark.slow
def test_check_all_sends_every_damage_and_leaves_the_certificate_to_policy(sk, sandbox, method):
    cases = check(sk, "--all", env=sandbox("--method", method)[1], status=0)
    damaged = {name: case for name, case in cases.items() if name.startswith("damage=")}
    assert len(damaged) > 30 and {case["verdict"] for case in damaged.values()} == {"pass", "policy"}
    for name, case in damaged.items():
        assert (case["observed"] == "accept") == ("fido2tlsCertificate" in name), name


@pytest.fixture
def forking_server(sk):
    sk("key", "add")
    with contextlib.ExitStack() as running:

        def start(*bugs):
            script = ROOT / "tests/postgres/forking_server.py"
            server = sk.start(sys.executable, script, *bugs, env={"PYTHONPATH": ROOT / "tests"})
            port = running.enter_context(server).stdout.readline().strip()
            return {"PGHOST": "127.0.0.1", "PGPORT": port, "PGUSER": "tester", "PGSSLMODE": "disable"}

        yield start


def test_a_backend_that_dies_is_a_finding_though_the_next_login_works(sk, forking_server):
    only = ["--only=damage=grow:saslResponse", "--only=damage=empty:saslResponse"]
    long, empty = check(sk, *only, env=forking_server("overflows"), status=1).values()
    assert (long["verdict"], empty["verdict"]) == ("finding", "pass") and "crashed" in long["why"]
    for bugs in ([], ["silent"]):
        long, empty = check(sk, *only, env=forking_server(*bugs), status=0).values()
        assert (long["verdict"], empty["verdict"]) == ("policy", "pass")


@pytest.mark.parametrize(("outage", "status"), [(1, 0), (5, 1)])
def test_a_server_that_comes_back_was_killed_unless_that_may_be_chance(sk, forking_server, outage, status):
    """After its first refusal, which is an error as any other, it turns so many logins away."""
    script = f"""
        test -e down && test $(wc -l <down) -lt {outage} && echo >>down && exit 2
        "$@" || ! touch down
    """
    command = ["check", "--only=truncated-assertion", "--format=json", "--", "sh", "-c", script, "sh", *LOGIN]
    report = json.loads(sk(*command, env=forking_server(), status=status).stdout)
    is_killed = any("killed the server" in (step["why"] or "") for step in report["steps"])
    assert (is_killed, report["flakiness"]["failures"]) == ((True, 0) if status else (False, outage))


@pytest.mark.parametrize("quiet_logins", [0, 1])
def test_a_crash_that_honest_logins_cause_too_is_blamed_on_no_case(sk, forking_server, quiet_logins):
    line = "numutils.c:12:3: runtime error: signed integer overflow"
    script = f'echo >>runs; test $(wc -l <runs) -gt {quiet_logins} && echo "{line}" >>log; exec "$@"'
    (sk.folder / "log").touch()
    command = ["check", "--only=bad-signature", "--format=json", "--", "sh", "-c", script, "sh", *LOGIN]
    report = json.loads(sk(*command, env=forking_server() | {"SK_SOFT_SERVER_LOG": "log"}, status=2).stdout)
    assert report["trouble"].startswith("an honest login crashed the server") and line in report["trouble"]
    assert [case["verdict"] for case in report["cases"]] == ["not-exercised"]


def test_a_crash_in_the_servers_log_is_a_finding_and_spoils_no_other_case(sk, start_end):
    """`pg serve` takes this lie. The real backend behind it is then made to die, and PostgreSQL recovers."""
    twice, script = "damage=repeat:fido2tlsCertificate.extension", sk.folder / "login"
    script.write_text(f"""
        sql=select
        sk-soft fault list | grep -q {twice} && sql="copy (select) to program 'kill -SEGV \\$PPID'"
        exec sk-soft pg connect -- {programs()}/psql -Xwc "$sql"
    """)
    with Postgres() as server:
        server.sql("CREATE ROLE admin LOGIN SUPERUSER")
        sk("pg", "register", "--upstream", server.url, "admin")
        env = start_end("serve", "--upstream", server.url, "--listen", "0").variables
        env |= {"PGUSER": "admin", "SK_SOFT_SERVER_LOG": server.folder / "log"}
        only = [f"--only={twice}", "--only=damage=empty:fido2tlsCertificate.signature"]
        crashed, after = check(sk, *only, env=env, status=1, login=["sh", script]).values()
    assert (crashed["verdict"], crashed["grade"], crashed["tries"]) == ("finding", "high", 1)
    assert "was terminated by signal 11" in crashed["seen"]
    assert (after["verdict"], after["observed"]) == ("policy", "accept")


@pytest.mark.slow
def test_check_says_that_a_client_like_libpq_cannot_offer_another_key(sk, library):
    sk("key", "add")
    sk("key", "add", "--user", "bob")
    script = f"from support.provider import *; it = Provider('{library}'); it.sign(it.resident_keys()[0])"
    command = ["check", "--other-key=bob", "--format=json", "--", sys.executable, "-c", script]
    report = json.loads(sk(*command, env={"PYTHONPATH": ROOT / "tests"}, status=1).stdout)
    why = next(step["why"] for step in report["steps"] if step["step"] == "account")
    assert "--other-key has no effect" in why and "`sk-soft pg connect`" in why
