"""When `pg connect` tries again, and what its client hears when no attempt is left."""

import select
import socket
import ssl

import pytest
from support import pg_wire as wire
from support.pg_peers import ask, dial


def test_an_outage_is_reported_as_one(sk, start_end, peer, closed_port):
    down = {"PGHOST": "127.0.0.1", "PGPORT": closed_port}
    assert "rejecting connections" in sk("pg", "connect", "--", "pg_isready", env=down, status=1).stdout

    def code(string):
        with dial(start_end("connect", string, "--listen", "0", env=peer.variables).port) as sock:
            return wire.error_of(ask(sock, wire.startup("tester")))[0]

    assert code(f"port={closed_port}") == "57P03"
    for string in ("sslmode=require", "sslmode=disable"):
        peer.play(socket.socket.close)
        assert code(string) == "57P03"
    assert code("connect_timeout=1") == "57P03" and not sk.journal("sign")


@pytest.mark.parametrize("fault", ["no-up", "no-assertion", "other-challenge", "unregistered-key"])
def test_the_refusal_of_a_lie_is_not_retried(sk, serve, psql, role, register, fault):
    register(role)
    (sk.folder / "hba").write_text("hostssl all all all fido2tls\nhostnossl all all all trust\n")
    env = serve("--hba", "hba").variables | {"PGUSER": role}
    sk("fault", "add", fault, "--times", "1")
    heard = "refused the client certificate" if fault == "other-challenge" else "authentication failed"
    assert heard in psql(env, status=2).stderr
    psql(env)


def test_a_retry_is_the_same_login_with_the_same_lie(sk, serve, psql, role, register):
    register(role)
    (sk.folder / "hba").write_text("hostssl all postgres all fido2tls\nhostnossl all all all fido2\n")
    end = serve("--hba", "hba")
    env, before = end.variables | {"PGUSER": role}, len(sk.journal("sign"))
    sk("fault", "add", "no-up", "--after", "1", "--times", "1")
    psql(env)
    errors = psql(env, status=2).stderr
    assert (
        "FATAL:  FIDO2 authentication failed" in errors and "Another attempt: no pg_hba.conf entry" in errors
    )
    assert "user presence" in end.last_line
    psql(env)
    assert len(sk.journal("sign")) == before + 6


def test_a_server_with_only_tls_1_2_is_not_tried_in_the_clear(peer, psql):
    peer.play(peer.fido2tls, version=ssl.TLSVersion.TLSv1_2)
    assert "needs --allow-tls12" in psql(peer.variables, None, status=2, PGSSLMODE="prefer").stderr
    assert select.select([peer.listener], [], [], 0)[0] == []
