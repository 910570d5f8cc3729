"""Logins of one token take turns, and one that gives up leaves nothing in the way."""

import fcntl
import os
import stat
from pathlib import Path

import pytest
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, dial
from support.pg_wire import AUTHENTICATION_OK as OK

LOCK = "pg-login.lock"
QUEUED = "while an earlier login with this key was still waiting"
NO_TLS = {"PGSSLMODE": "disable"}
CHALLENGE = wire.authentication(11, b"\1" * 34)


def up_to_the_challenge(peer, local):
    """Starts a SASL login on `local`. Gives the server's side, once the key has been chosen."""
    local.sendall(wire.startup("tester"))
    server = peer.accept()
    wire.read_packet(server)
    assert ask(server, wire.authentication(10, b"FIDO2\0\0"))[0] == b"p"
    return server


def waiters(path):
    """How many threads the kernel has waiting for the lock on `path`."""
    locks = Path("/proc/locks").read_text().splitlines()
    return sum("->" in line and f":{path.stat().st_ino} " in line for line in locks)


def test_a_token_made_after_the_start_gets_a_private_lock(sk, serve, start_end, role, register):
    sk.home.mkdir()
    sk.home.chmod(0o755)
    client = start_end("connect", "--listen", "0", env=serve().variables)
    register(role)
    with dial(client.port) as local:
        assert ask(local, wire.startup(role)) == OK
    assert [stat.S_IMODE(path.stat().st_mode) for path in (sk.home, sk.home / LOCK)] == [0o700, 0o600]


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_a_lock_that_root_makes_belongs_to_the_tokens_owner(unprivileged, peer, psql):
    unprivileged("key", "add")
    peer.play(peer.fido2tls)
    psql(peer.variables, None, SK_SOFT_HOME=unprivileged.home)
    assert (unprivileged.home / LOCK).owner() == unprivileged.home.owner() != "root"


def test_a_lock_that_cannot_be_opened_is_warned_of(sk, peer, psql):
    os.mkfifo(sk.home / LOCK)
    peer.play(peer.fido2tls)
    assert "another process may overtake this login" in psql(peer.variables, None).stderr
    (sk.home / LOCK).unlink()
    peer.play(peer.fido2tls)
    assert psql(peer.variables, None).stderr == ""


def test_logins_behind_a_stuck_process_time_out_and_do_not_pile_up(sk, peer, start_end):
    client = start_end("connect", "--listen", "0", "--auth-timeout", "4s", env=peer.variables | NO_TLS)
    with (sk.home / LOCK).open("w") as stuck:
        fcntl.flock(stuck, fcntl.LOCK_EX)
        for _ in range(2):
            with dial(client.port) as local, up_to_the_challenge(peer, local) as server:
                server.sendall(CHALLENGE)
                error = wire.error_of(wire.read_message(local))[1]
        assert waiters(sk.home / LOCK) <= 1
        assert QUEUED in error
    served = peer.play(peer.fido2)
    with dial(client.port) as local:
        assert ask(local, wire.startup("tester")) == OK
        local.sendall(wire.message(b"X", b""))
        assert served.result().counter == 1


def test_a_login_that_gave_up_in_the_queue_spends_no_lie(sk, peer, start_end):
    client = start_end("connect", "--listen", "0", "--auth-timeout", "5s", env=peer.variables | NO_TLS)
    sk("fault", "add", "touch-manual", "--times", "1")
    sk("fault", "add", "no-up", "--after", "1", "--times", "1")
    with (
        dial(client.port) as first,
        dial(client.port) as second,
        up_to_the_challenge(peer, first) as first_server,
        up_to_the_challenge(peer, second) as second_server,
    ):
        first_server.sendall(CHALLENGE)
        wait_until(lambda: list(sk.home.glob("touch-*.wait")), "the wait for a touch")
        first.close()
        second_server.sendall(CHALLENGE)
        error = wire.error_of(wire.read_message(second))[1]
    sk("touch")
    served = peer.play(peer.fido2)
    with dial(client.port) as third:
        assert ask(third, wire.startup("tester")) == OK
        third.sendall(wire.message(b"X", b""))
        assert (served.result().flags, served.result().counter) == (0, 2)
    assert QUEUED in error
