"""Neither end is crashed or blocked by stalled, cut, oversized or garbage openings, or by an outage."""

import contextlib
import random
import socket
import ssl
import struct

import pytest
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, dial, log_in, start_tls
from support.pg_wire import AUTHENTICATION_OK as OK


def client_hello():
    outgoing = ssl.MemoryBIO()
    tls = peers.client_context(ssl.TLSVersion.TLSv1_3, ["postgresql"]).wrap_bio(ssl.MemoryBIO(), outgoing)
    with pytest.raises(ssl.SSLWantReadError):
        tls.do_handshake()
    return outgoing.read()


def broken_openings(role, key):
    """Each good opening cut at every seventh byte and with single bytes changed, and plain noise."""
    chance = random.Random(58324)
    sasl = wire.startup(role) + wire.message(b"p", b"FIDO2\0" + wire.counted(key.point))
    for whole in (wire.SSL_REQUEST + client_hello(), client_hello(), sasl + wire.message(b"p", bytes(69))):
        yield from (whole[:length] for length in range(0, len(whole), 7))
        for place in chance.sample(range(len(whole)), 30):
            yield whole[:place] + chance.randbytes(1) + whole[place + 1 :]
    yield from (chance.randbytes(chance.randrange(1, 300)) for _ in range(30))


def send_and_see_out(port, data):
    with dial(port) as sock, contextlib.suppress(ConnectionError):
        sock.sendall(data)
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
        while sock.recv(4096):
            pass


def test_cut_and_garbage_openings_leave_both_ends_working(serve, start_end, method, role, key, register):
    register(role)
    server = serve("--method", method)
    client = start_end("connect", "--listen", "0", env=server.variables)
    with dial(client.port) as earlier:
        assert ask(earlier, wire.startup(role)) == OK
        for data in broken_openings(role, key):
            send_and_see_out(server.port, data)
            send_and_see_out(client.port, data)
        earlier.sendall(wire.message(b"Q", b"select 1\0"))
        while wire.read_message(earlier)[0] != b"D":
            pass
    with dial(client.port) as later:
        assert ask(later, wire.startup(role)) == OK
    assert log_in(method, server.port, role, key) == OK
    assert "panicked" not in server.log + client.log


def test_oversized_messages_are_refused_on_their_length_alone(serve, role, key):
    server = serve("--method", "fido2")
    with dial(server.port) as sock:
        assert wire.error_of(ask(sock, struct.pack("!I", 10_001))) == (
            "08P01",
            "a start-up packet of 10001 bytes is outside the limits (8 to 10000)",
        )
    with dial(server.port) as sock:
        ask(sock, wire.startup(role))
        assert wire.error_of(ask(sock, b"p" + struct.pack("!I", 1025)))[0] == "28000"
        assert "1025 bytes is outside the limits (4 to 1024)" in server.last_line
    assert log_in("fido2", server.port, role, key) == OK


def test_an_oversized_certificate_ends_the_handshake(serve, role, key):
    server = serve()
    with pytest.raises(OSError), start_tls(dial(server.port), lambda _: bytes(8192)) as tls:
        tls.recv(1)
    wait_until(lambda: "excessive message size" in server.log, "the reason")
    assert log_in("fido2tls", server.port, role, key) == OK


def test_other_protocols_are_told_why(serve):
    server = serve()
    with dial(server.port) as sock:
        assert wire.error_of(ask(sock, struct.pack("!IHH", 8, 2, 0)))[0] == "0A000"
    with start_tls(dial(server.port)) as tls:
        assert wire.error_of(ask(tls, wire.SSL_REQUEST)) == ("08P01", "encryption was asked for twice")


def test_a_stalled_login_times_out_at_any_stage(serve, role):
    server = serve("--method", "fido2", "--auth-timeout", "2s")
    with dial(server.port) as silent, dial(server.port) as in_tls, dial(server.port) as in_sasl:
        in_tls.sendall(wire.SSL_REQUEST + b"\x16")
        ask(in_sasl, wire.startup(role))
        assert wire.error_of(wire.read_message(silent)) == ("08006", "the login timed out after 2s")
        assert (in_tls.recv(9), in_tls.recv(9)) == (b"S", b"")
        assert wire.error_of(wire.read_message(in_sasl))[0] == "28000"
    wait_until(lambda: server.log.count("timed out") == 3, "three reasons")


def test_stalled_connections_make_room_for_a_good_login(serve, start_end, role, register):
    register(role)
    server = serve("--max-pending", "4")
    client = start_end("connect", "--listen", "0", "--max-pending", "4", env=server.variables)
    with contextlib.ExitStack() as stack:
        for end in (server, client):
            stalled = [stack.enter_context(dial(end.port)) for _ in range(20)]
            for oldest in stalled[:16]:
                assert wire.error_of(wire.read_message(oldest))[0] == "53300"
        assert ask(stack.enter_context(dial(client.port)), wire.startup(role)) == OK


def test_a_client_hears_of_an_outage_and_logins_resume(sk, serve, method, role, key, postgres):
    server = serve("--method", method)

    def readiness():
        modes = (server.variables | {"PGSSLMODE": mode} for mode in ("disable", "prefer", "require"))
        return {sk.execute("pg_isready", "-qt30", env=env, status=None).returncode for env in modes}

    assert readiness() == {0}
    postgres.stop()
    try:
        assert readiness() == {1}
        with start_tls(dial(server.port), peers.signed_by(key)) as tls:
            code, text = wire.error_of(ask(tls, wire.startup(role)))
    finally:
        postgres.start()
    assert code == "57P03" and str(postgres.port) not in text
    assert "cannot use the key table" in server.last_line
    assert readiness() == {0}
    assert log_in(method, server.port, role, key) == OK


def test_the_first_login_after_a_restart_gets_in(serve, role, key, postgres):
    server = serve()
    postgres.stop()
    postgres.start()
    assert log_in("fido2tls", server.port, role, key) == OK


def test_logins_are_refused_while_the_table_is_gone_or_locked_and_resume(serve, role, key, postgres):
    server = serve()
    postgres.sql("ALTER SCHEMA fido2tls RENAME TO hidden")
    try:
        assert wire.error_of(log_in("fido2tls", server.port, role, key))[0] == "57P03"
    finally:
        postgres.sql("ALTER SCHEMA hidden RENAME TO fido2tls")
    assert "does not exist" in server.last_line
    assert log_in("fido2tls", server.port, role, key) == OK

    with postgres.connect(autocommit=False) as admin:
        admin.execute("LOCK fido2tls.pg_role_pubkeys")
        assert wire.error_of(log_in("fido2tls", server.port, role, key))[0] == "57P03"
    assert "statement timeout" in server.last_line
    assert log_in("fido2tls", server.port, role, key) == OK
