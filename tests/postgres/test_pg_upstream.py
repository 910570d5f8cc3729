"""What may stand behind `pg serve`: a PostgreSQL that needs TLS, or pgbouncer."""

import contextlib
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import log_in
from support.pg_wire import AUTHENTICATION_OK as OK
from support.ports import reserve_port
from support.postgres import Postgres

RULES = """\
hostssl   all tls_only   all trust
hostnossl all plain_only all trust
hostssl   all with_scram all scram-sha-256
host      all postgres,either all trust
"""
ROLES = ("tls_only", "plain_only", "either")
IS_TLS = "select ssl from pg_stat_ssl where pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def choosy():
    with Postgres(rules=RULES) as server:
        server.sql("; ".join(f"CREATE ROLE {role} LOGIN SUPERUSER" for role in ROLES))
        server.sql("CREATE ROLE with_scram LOGIN PASSWORD 'sesame'")
        yield server


@pytest.mark.parametrize("mode", ["disable", "allow", "prefer", "require", "verify-full", None])
def test_each_sslmode_does_what_it_does_in_psql(sk, serve, psql, choosy, mode):
    options = f"?sslrootcert={choosy.pem}"
    ours = options + f"&sslmode={mode}" * bool(mode)
    server = serve(upstream=choosy.url + ours)
    for role in ROLES:
        url = choosy.url.replace("postgres@", f"{role}@")
        stock = sk.execute("psql", f"{url}{options}&sslmode={mode or 'allow'}", "-XAtc", IS_TLS, status=None)
        sk("pg", "register", "--list", "--upstream", url + ours, status=min(stock.returncode, 1))
        sk("pg", "register", "--upstream", choosy.url, role)
        assert psql(server.variables, IS_TLS, PGUSER=role, status=stock.returncode).stdout == stock.stdout


def test_the_upstreams_certificate_is_verified(sk, choosy):
    other = wire.server_certificate(sk.folder / "other.pem")
    address = f"hostaddr=127.0.0.1 port={choosy.port} user=postgres"
    for settings, cause in [
        (f"host=localhost sslmode=verify-full sslrootcert={choosy.pem}", None),
        (f"host=db sslmode=verify-ca sslrootcert={choosy.pem}", None),
        (f"host=db sslmode=verify-full sslrootcert={choosy.pem}", "hostname mismatch"),
        (f"sslmode=verify-ca sslrootcert={other}", "self-signed certificate"),
        ("sslmode=verify-ca sslrootcert=absent.pem", "absent.pem"),
    ]:
        result = sk(
            "pg", "register", "--list", "--upstream", f"{address} {settings}", status=int(bool(cause))
        )
        assert (cause or "") in result.stderr


def test_a_password_and_a_cancel_pass_through_tls_to_the_upstream(sk, serve, start_end, choosy):
    sk("pg", "register", "--upstream", choosy.url, "with_scram")
    server = serve(upstream=f"{choosy.url}?sslmode=require")
    client = start_end("connect", "--listen", "0", env=server.variables)
    login = f"host=127.0.0.1 port={client.port} user=with_scram dbname=postgres password=sesame"
    sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    with psycopg.connect(login, autocommit=True) as connection, ThreadPoolExecutor(1) as threads:
        assert connection.execute(IS_TLS).fetchone() == (True,)
        query = threads.submit(connection.execute, "select pg_sleep(60)")
        wait_until(lambda: choosy.sql(sleeping), "the query")
        connection.cancel_safe()
        assert isinstance(query.exception(), psycopg.errors.QueryCanceled)


def test_a_client_without_tls_is_offered_no_channel_binding(sk, serve, choosy):
    (sk.folder / "rules.conf").write_text("host all all all trust\n")
    server = serve("--hba", "rules.conf", upstream=f"{choosy.url}?sslmode=require")
    env = server.variables | {"PGUSER": "with_scram", "PGPASSWORD": "sesame"}
    for settings in ({"PGSSLMODE": "disable"}, {"PGSSLMODE": "require", "PGCHANNELBINDING": "disable"}):
        assert sk.execute("psql", "-XAtwc", IS_TLS, env=env | settings).stdout == "t\n"
    alike = serve("--hba=rules.conf", "--cert", choosy.pem, upstream=f"{choosy.url}?sslmode=require")
    sk.execute("psql", "-XAtwc", IS_TLS, env=env | alike.variables | {"PGSSLMODE": "require"})


@pytest.fixture
def pgbouncer(unprivileged, postgres, role):
    """The URL of a pooler in transaction mode that has three sessions, and takes them in turn."""
    with reserve_port() as reservation:
        port = reservation.getsockname()[1]
        (unprivileged.folder / "users").write_text(f'"postgres" ""\n"{role}" ""\n')
        (unprivileged.folder / "pool.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n"
            "pool_mode = transaction\nserver_round_robin = 1\n"
        )

        def listens():
            with contextlib.suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                return True

        with unprivileged.start("pgbouncer", "pool.ini", stderr=subprocess.DEVNULL):
            wait_until(listens, "pgbouncer")
            url = f"postgresql://postgres@127.0.0.1:{port}/postgres"
            with contextlib.ExitStack() as sessions:
                for _ in range(3):
                    sessions.enter_context(psycopg.connect(url)).execute("SELECT 1")
            yield url


def test_pgbouncer_in_transaction_mode(sk, serve, method, role, pgbouncer):
    key = wire.Key()
    sk("pg", "register", "--upstream", pgbouncer, role, key.line)
    server = serve("--method", method, upstream=pgbouncer)
    assert [log_in(method, server.port, role, key) for _ in range(10)] == [OK] * 10
    assert log_in(method, server.port, role, key, counter=9) != OK
    assert "counter 9 is not greater than the stored 10" in server.last_line
    with psycopg.connect(pgbouncer, autocommit=True, prepare_threshold=None) as neighbour:
        left = "SELECT current_setting('statement_timeout'), current_setting('search_path')"
        assert {neighbour.execute(left).fetchone() for _ in range(6)} == {("0", '"$user", public')}
