"""Real clients, unmodified, through both ends to a stock PostgreSQL."""

import hashlib
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest
from support.command import wait_until
from support.helpers import NODE_MODULES
from support.manual import blocks

NODE_CLIENT = """
const pool = new (require('pg').Pool)({max: 8});
Promise.all(Array.from({length: 8}, () => pool.query('select current_user as name, pg_sleep(0.05)')))
    .then(results => { console.log(results.map(result => result.rows[0].name).join()); return pool.end(); });
"""


@pytest.fixture
def server(serve, method, role, register):
    register(role)
    return serve("--method", method)


@pytest.fixture
def variables(server, role):
    return server.variables | {"PGUSER": role, "PGSSLMODE": "require"}


@pytest.fixture
def client(start_end, variables):
    return start_end("connect", "--listen", "0", env=variables)


@pytest.fixture
def connect(client, role):
    return lambda: psycopg.connect(host="127.0.0.1", port=client.port, user=role, dbname="postgres")


def sleeping(postgres, role):
    return postgres.sql(
        "SELECT pid FROM pg_stat_activity WHERE usename = %s AND wait_event = 'PgSleep'", role
    )


def peak_kilobytes(end):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{end.process.pid}/status").read_text())[1])


def test_psql_and_pg_dump(sk, psql, variables, role, postgres):
    postgres.sql(f"CREATE DATABASE {role} OWNER {role}")
    variables["PGDATABASE"] = role
    psql(variables, "create table who as select current_user::text as name")
    dump = sk("pg", "connect", "--", "pg_dump", env=variables).stdout
    assert dump.startswith("--") and f"COPY public.who (name) FROM stdin;\n{role}\n" in dump


def test_a_new_libpq_may_ask_for_protocol_3_2(client, role):
    settings = f"host=127.0.0.1 port={client.port} user={role} dbname=postgres max_protocol_version=3.2"
    with psycopg.connect(settings) as connection:
        assert connection.execute("select current_user").fetchone() == (role,)


def test_direct_tls_between_the_two_ends_and_from_a_new_libpq(serve, psql, role, register):
    register(role)
    server = serve()
    direct = server.variables | {"PGUSER": role, "PGSSLMODE": "require", "PGSSLNEGOTIATION": "direct"}
    assert psql(direct).stdout == f"{role}\n"
    with pytest.raises(psycopg.OperationalError, match="FIDO2 TLS authentication failed"):
        psycopg.connect(
            f"host=127.0.0.1 port={server.port} user={role} sslmode=require sslnegotiation=direct"
        )
    assert "sent no certificate" in server.last_line


def test_node_postgres(sk, variables, role):
    result = sk("pg", "connect", "--", "node", "-e", NODE_CLIENT, env=variables | {"NODE_PATH": NODE_MODULES})
    assert result.stdout.strip().split(",") == [role] * 8


@pytest.mark.slow
def test_2000_parallel_logins_meet_no_false_refusal(sk, server, variables):
    (sk.folder / "one.sql").write_text("select 1")
    pgbench = ["pgbench", "-n", "-C", "-c", "8", "-j", "8", "-t", "250", "-f", "one.sql"]
    assert "processed: 2000/2000" in sk("pg", "connect", "--", *pgbench, env=variables, timeout=280).stdout
    assert "refused" not in server.log
    assert int(sk("counter").stdout) >= 2000


def test_several_client_ends_on_one_token_keep_their_counters_in_order(sk, server, variables):
    (sk.folder / "one.sql").write_text("select 1")
    command = ["pg", "connect", "--", "pgbench", "-n", "-C", "-t", "50", "-f", "one.sql"]
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda _: sk(*command, env=variables), range(4)))
    assert all("processed: 50/50" in result.stdout for result in results)
    assert "refused" not in server.log


def test_of_a_token_and_its_clone_one_gets_in(sk, serve, method, server, variables, psql):
    twin = serve("--method", method)
    shutil.copytree(sk.home, sk.folder / "clone")
    sides = [variables, variables | twin.variables | {"SK_SOFT_HOME": sk.folder / "clone"}]
    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(lambda side: psql(side, status=None).returncode, sides)) == [0, 2]
    assert (server.log + twin.log).count("counter 1 is not greater than the stored 1") == 1


def test_100_mb_are_copied_each_way_in_flat_memory(server, client, connect):
    block = b"".join(hashlib.sha256(b"%d" % row).hexdigest().encode() * 16 + b"\n" for row in range(1024))
    with connect() as connection, connection.cursor() as cursor:
        cursor.execute("CREATE TEMPORARY TABLE load (line text)")
        before = [peak_kilobytes(end) for end in (server, client)]
        sent, received = hashlib.sha256(), hashlib.sha256()
        with cursor.copy("COPY load FROM STDIN") as copy:
            for _ in range(100):
                copy.write(block)
                sent.update(block)
        with cursor.copy("COPY (SELECT line FROM load) TO STDOUT") as copy:
            for data in copy:
                received.update(data)
    assert received.digest() == sent.digest()
    growth = [peak_kilobytes(end) - peak for end, peak in zip((server, client), before, strict=True)]
    print("peak memory grew by kB:", growth)
    assert max(growth) < 4096


def test_psycopg_cancels_a_query_without_a_signature(sk, connect, postgres, role):
    with connect() as connection, ThreadPoolExecutor(1) as threads:
        query = threads.submit(connection.execute, "select pg_sleep(100)")
        wait_until(lambda: sleeping(postgres, role), "the query")
        connection.cancel_safe()
        assert isinstance(query.exception(), psycopg.errors.QueryCanceled)
    assert len(sk.journal("sign")) == 1


def test_an_interrupt_reaches_psql_which_cancels_its_query(sk, variables, postgres, role):
    with sk.start(
        "sk-soft", "pg", "connect", "--", "psql", "-Xc", "select pg_sleep(100)", env=variables
    ) as run:
        wait_until(lambda: sleeping(postgres, role), "the query")
        run.send_signal(signal.SIGINT)
        assert "canceling statement due to user request" in run.communicate(timeout=60)[1]


def test_the_last_words_of_postgresql_arrive(connect, postgres):
    with connect() as connection:
        postgres.sql("SELECT pg_terminate_backend(%s, 60000)", connection.info.backend_pid)
        with pytest.raises(psycopg.errors.AdminShutdown):
            connection.execute("select 1")


def test_a_refusal_by_postgresql_itself_arrives(psql, variables):
    assert 'database "absent" does not exist' in psql(variables, status=2, PGDATABASE="absent").stderr


@pytest.mark.parametrize(
    ("options", "group"),
    [
        (["--method=fido2tls"], "by_scram"),
        (["--method=fido2"], "by_password"),
        (["--method=fido2", "--allow-second-sasl"], "by_scram"),
    ],
)
def test_two_factors_are_both_needed(serve, psql, new_role, register, options, group):
    role = new_role(f"PASSWORD 'right' IN ROLE {group}")
    register(role)
    variables = serve(*options).variables | {"PGUSER": role, "PGPASSWORD": "right"}
    assert psql(variables).stdout == f"{role}\n"
    assert "password authentication failed" in psql(variables, status=2, PGPASSWORD="wrong").stderr
    assert "FATAL:  FIDO2" in psql(variables, status=2, SK_SOFT_FAULTS="no-up").stderr


def test_scram_after_sasl_is_explained(serve, psql, new_role, register):
    role = new_role("PASSWORD 'right' IN ROLE by_scram")
    register(role)
    errors = psql(serve("--method=fido2").variables, status=2, PGUSER=role, PGPASSWORD="right").stderr
    assert "libpq refuses a second SASL exchange" in errors


def test_channel_binding_is_withheld_so_that_scram_works(psql, new_role, postgres):
    role = new_role("PASSWORD 'right' IN ROLE by_scram")
    straight = {
        "PGHOST": "127.0.0.1",
        "PGPORT": postgres.port,
        "PGDATABASE": "postgres",
        "PGSSLMODE": "require",
    }
    assert psql(straight, PGUSER=role, PGPASSWORD="right").stdout == f"{role}\n"


def test_the_jdbc_recipe(sk):
    page = "reference/pg-connect.md"
    (source,), (command,) = blocks(page, "java"), blocks(page, "bash")
    assert Path("/usr/share/java/postgresql.jar").exists(), "run scripts/setup"
    (sk.folder / "Who.java").write_text(source)
    assert (
        sk.execute("bash", "-ec", command, env={"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1"}).stdout
        == "tester\n"
    )
