"""The patched PostgreSQL itself: `pg sandbox --native`, its catalogue, and its ends paired with ours."""

import json
import re
import ssl
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from support import ROOT
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until
from support.postgres import Postgres, libraries


@pytest.fixture
def native(sandbox, patched):
    return lambda *options: sandbox("--native", "--pg-bin", patched, *options, env=libraries(patched))


@pytest.fixture
def patched_psql(sk, patched):
    def run(variables, query="select current_user", *, status=0, **more):
        env = libraries(patched) | variables | more
        return sk.execute(patched / "psql", "-XAtwc", query, env=env, status=status)

    return run


@pytest.mark.parametrize("server", ["ours", "patched"])
def test_both_clients_log_in_to_both_servers(sandbox, native, psql, patched_psql, method, server):
    end, variables = (native if server == "patched" else sandbox)("--method", method)
    for client in (psql, patched_psql):
        assert client(variables).stdout == "tester\n"
    assert end.log == ""
    reason = r"DETAIL:  user presence not verified|\(UP\) flag is not set"
    for count, client in enumerate((psql, patched_psql), 1):
        assert "authentication failed" in client(variables, status=2, SK_SOFT_FAULTS="no-up").stderr
        wait_until(lambda count=count: len(re.findall(reason, end.log)) == count, "the reason")


def test_the_patched_server_does_the_checking(sk, sandbox, native, psql):
    server, variables = native()
    assert psql(variables, "select system_user").stdout == "fido2tls:tester\n"
    assert psql(variables, "select inet_server_port()").stdout == f"{server.port}\n"
    psql(variables, "select 1 / 0", status=1)
    assert variables.keys() ^ sandbox()[1].keys() == {"SK_SOFT_PG_BIN", "SK_SOFT_SERVER_LOG"}
    replayed = peers.signed_by(wire.Key())(bytes(32))
    with peers.start_tls(peers.dial(server.port), lambda _: replayed) as tls, pytest.raises(ssl.SSLError):
        tls.recv(1)
    wait_until(lambda: "challenge mismatch" in server.log, "the reason")
    assert "division" not in server.log


def test_the_last_refusal_is_logged_before_the_sandbox_ends(sk, patched):
    options, no_key = ["--native", "--pg-bin", patched], ["env", "PGFIDO2TLS=0", "psql", "-Xwl"]
    errors = sk("pg", "sandbox", *options, "--", *no_key, env=libraries(patched), status=2).stderr
    assert "not performed during handshake" in errors


def test_options_reach_the_patched_server(sk, native, psql):
    (sk.folder / "rules.conf").write_text("hostssl all /^test samenet fido2tls\n")
    wire.self_signed(sk.folder / "ca.pem", "CA")
    options = ["--allow-tls12", "--auth-timeout=7s", "--counter=off", "-v", "--hba=rules.conf", "--ca=ca.pem"]
    server, variables = native(*options)
    psql(variables)
    wait_until(lambda: "key match found" in server.log and "rules.conf:1" in server.log, "the trace")
    with psycopg.connect(variables["SK_SOFT_UPSTREAM"]) as admin:
        names = ("ssl_min_protocol_version", "authentication_timeout", "ssl_ca_file")
        assert [admin.execute(f"SHOW {name}").fetchone()[0] for name in names] == ["TLSv1.2", "7s", "ca.crt"]


def test_options_that_the_patched_server_cannot_honour_are_errors(sk):
    unmet = "--counter=strict --counter=warn --require-uv --password=p --allow-second-sasl --max-pending=256"
    for option in [*unmet.split(), "--auth-timeout=1500ms", "--auth-timeout=601s"]:
        errors = sk("pg", "sandbox", "--native", option, "true", status=1).stderr
        assert "cannot honour" in errors and option.split("=")[0] in errors


def test_native_needs_the_patch(sk):
    result = sk("pg", "sandbox", "--native", "echo", "ran", status=1)
    assert result.stdout == "" and "needs a server with the fido2tls patch" in result.stderr


def test_a_patched_server_behind_the_relay_is_warned_of(sk, patched):
    errors = sk("pg", "sandbox", "--pg-bin", patched, "true", env=libraries(patched)).stderr
    assert errors.count("\n") == 1 and "its own code is not being tested" in errors


def test_parallel_logins_by_the_patched_libpq_get_in_and_counter_faults_do_not(sandbox, patched_psql, method):
    server, variables = sandbox("--method", method)
    for fault in ("counter-rollback", "counter-stuck"):
        patched_psql(variables, status=2, SK_SOFT_FAULTS=fault)
    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(lambda _: patched_psql(variables).stdout, range(64))) == {"tester\n"}
    patched_psql(variables, status=2, SK_SOFT_FAULTS="counter-rollback")
    assert server.log.count("(a cloned key?)") == 3


def test_register_keeps_the_catalogue_in_step(sk, patched):
    role, name, key, other = 'it\'s "x" $$ $1', 'a "b" \'$2', wire.Key(), wire.Key()
    quoted = '"' + role.replace('"', '""') + '"'
    with Postgres(patched, "host all postgres all trust\nhostssl all all all fido2tls\n") as server:

        def register(*args, **options):
            return sk("pg", "register", "--upstream", server.url, *args, **options)

        def listed():
            rows = json.loads(register("--list", "--json").stdout)
            return [(row["name"], row["openssh"], row["in_table"], row["in_catalogue"]) for row in rows]

        def gets_in(key):
            return peers.log_in("fido2tls", server.port, role, key) == wire.AUTHENTICATION_OK

        server.sql(f"CREATE ROLE {quoted} LOGIN; ALTER ROLE {quoted} ADD CREDENTIAL old '{other.line}'")
        assert not gets_in(key)
        assert register(role, key.line, "--name", name).stderr == ""
        assert "already has this key" in register(role, key.line).stderr
        assert 'another key named "old"' in register(role, wire.Key().line, "--name=old", status=1).stderr
        assert gets_in(key) and listed() == [(name, key.line, True, True), ("old", other.line, False, True)]
        assert [line.split()[-1] for line in register("--list").stdout.splitlines()] == [
            "IN",
            "both",
            "catalogue",
        ]

        server.sql(f"ALTER ROLE {quoted} DROP CREDENTIAL ALL")
        assert listed() == [(name, key.line, True, False)]
        server.sql(f"ALTER ROLE {quoted} ADD CREDENTIAL old '{other.line}'")
        register(role, key.line)
        register("--remove", role, "--name=old")
        assert gets_in(key) and not gets_in(other) and listed() == [(name, key.line, True, True)]
        register("--remove", role, key.line)
        assert not gets_in(key) and listed() == []


def manual_page():
    return (ROOT / "docs/guides/patched-postgresql.md").read_text()


def manual_block(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", manual_page(), re.DOTALL | re.MULTILINE)[-1]


def test_check_finds_what_the_manual_says(sk, psql, patched_psql, native, method):
    _, variables = native("--method", method)
    login = ["sk-soft", "pg", "connect", "--", "psql", "-c", "select 1"]
    report = json.loads(sk("check", "--format=json", "--", *login, env=variables, status=1).stdout)
    assert {step["name"]: step["status"] for step in report["steps"] if step["status"] != "ok"} == {
        "verification": "not-tested",
        "key belongs to the account": "not-tested",
        "counter": "finding",
    }
    assert psql(variables, "select system_user is null").stdout == {"fido2tls": "f\n", "fido2": "t\n"}[method]
    for fault in ("short-r", "short-s"):
        patched_psql(variables, status={"fido2tls": 0, "fido2": 2}[method], SK_SOFT_FAULTS=fault)


def test_the_manuals_run_with_the_known_finding_passes(sk, patched):
    env = libraries(patched) | {"SK_SOFT_PG_BIN": patched}
    report = sk.execute("bash", "-ec", manual_block("bash"), env=env).stdout
    assert re.search(r"^key belongs to the account +ok ", report, re.MULTILINE)


def test_the_manuals_job_can_be_repeated(sk, patched):
    steps = "\n".join(re.findall(r"^    - (.*)", manual_block("yaml"), re.MULTILINE))
    with Postgres(patched, "host all postgres all trust\nhostssl all app all fido2tls\n") as server:
        env = libraries(patched) | {"SK_SOFT_UPSTREAM": server.url, "PGPORT": server.port}
        for _ in range(2):
            result = sk.execute("sh", "-ec", steps.replace("/opt/patched/bin", str(patched)), env=env)
            assert " app\n" in result.stdout


def test_the_manuals_tap_test_passes(unprivileged, patched):
    (unprivileged.folder / "001_key.pl").write_text(manual_block("perl"))
    command = re.search(r"^\$ (pg=/opt/patched\n.*?)^```", manual_page(), re.DOTALL | re.MULTILINE)[1]
    script = command.replace("\n$ ", "\n").replace("/opt/patched", str(patched.parent))
    assert "All tests successful" in unprivileged.execute("sh", "-ec", script, env=libraries(patched)).stdout


def test_no_damage_crashes_the_patched_server(sk, native, method):
    _, variables = native("--method", method)
    login = ["sk-soft", "pg", "connect", "--", "psql", "-c", "select 1"]
    report = json.loads(sk("check", "--all", "--format=json", "--", *login, env=variables, status=1).stdout)
    verdicts = {case["verdict"] for case in report["cases"] if case["fault"].startswith("damage=")}
    assert (verdicts, report["trouble"]) == ({"pass", "policy"}, None)


def test_check_says_what_the_patched_psql_cannot_show(sk, native):
    _, variables = native()
    sk("key", "add", "--user", "other")
    login = ["sh", "-c", '"$SK_SOFT_PG_BIN/psql" -Xwc ""']
    options = ["--format=json", "--other-key=other"]
    steps = json.loads(sk("check", *options, "--", *login, env=variables, status=1).stdout)["steps"]
    why = next(step["why"] for step in steps if step["step"] == "account")
    assert "--other-key has no effect" in why and "`sk-soft pg connect`" in why
