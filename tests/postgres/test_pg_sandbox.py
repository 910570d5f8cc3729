"""`pg sandbox`, and the demo that stands on it."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from support import ROOT
from support.command import wait_until
from support.postgres import programs

PSQL = ["sk-soft", "pg", "connect", "--", "psql", "-XAtwc", "select current_user"]
# Prints the sandbox's folders and PostgreSQL's process id, then waits.
REPORT = """
data=$(psql "$SK_SOFT_UPSTREAM" -XAtc 'show data_directory')
echo "${data%/*} ${PGSSLROOTCERT%/*} $(head -n 1 "$data/postmaster.pid")"
exec cat
"""


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return "(postgres) Z" not in Path(f"/proc/{pid}/stat").read_text()
    return False


def stand_in_for_postgresql(folder, script):
    for name in ("initdb", "postgres"):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)


def test_psql_logs_in_and_nothing_else_is_printed(sk, method):
    result = sk("pg", "sandbox", "--method", method, "--", *PSQL)
    assert (result.stdout, result.stderr) == ("tester\n", "")
    assert [entry["counter"] for entry in sk.journal("sign")] == [3]


@pytest.mark.parametrize("earlier", [0, 3])
def test_the_key_has_a_past_whatever_the_token_has_signed(sk, sandbox, psql, method, earlier):
    sk("key", "add")
    for _ in range(earlier):
        sk("pg", "sandbox", "--", *PSQL)
    sk("fault", "add", "counter-rollback", "--times", "1")
    server, variables = sandbox("--method", method)
    for faults in ("", "counter-stuck"):
        psql(variables, status=2, SK_SOFT_FAULTS=faults)
    assert server.log.count("is not greater than the stored") == 2
    for faults, status in [("counter=0", 0), ("counter=0", 0), ("counter=1", 2), ("", 0), ("counter=0", 2)]:
        psql(variables, status=status, SK_SOFT_FAULTS=faults)
    assert "the counter 0 is not greater" in server.last_line


def test_an_ordinary_user_gets_a_sandbox_too(unprivileged):
    assert unprivileged("pg", "sandbox", "--", *PSQL).stdout == "tester\n"


def test_the_variables_replace_the_users_own(sk, method, library):
    astray = {
        "PGHOSTADDR": "127.0.0.9",
        "PGFIDO2TLS": "0",
        "PGPORT": "1",
        "PGDATA": "/absent",
        "PGUSER": "me",
    }
    lines = sk("pg", "sandbox", "--method", method, "--", "env", "-0", env=astray).stdout.split("\0")
    env = dict(line.split("=", 1) for line in lines if line)
    assert (env["PGHOST"], env["PGUSER"], env["PGSSLMODE"]) == ("127.0.0.1", "tester", "verify-full")
    assert env["PGFIDO2PROVIDER"] == env["PGSKPROVIDER"] == env["SSH_SK_PROVIDER"] == str(library)
    assert env.get("PGFIDO2TLS") == {"fido2tls": "1", "fido2": None}[method]
    assert "PGHOSTADDR" not in env and env["PGPORT"] != "1"


def test_the_only_way_in_over_tcp_needs_a_key(sk):
    script = """psql "$SK_SOFT_UPSTREAM" -XAtc 'show listen_addresses' -c "select rolsuper from pg_roles
        where rolname = 'tester'"; psql -Xw; PGSSLMODE=disable psql -XwU postgres"""
    result = sk("pg", "sandbox", "--", "sh", "-c", script, status=2)
    assert result.stdout == "\nf\n"
    assert "the client sent no certificate" in result.stderr and "does not use TLS" in result.stderr
    assert result.stderr.count("FATAL:  FIDO2 TLS authentication failed") == 2


def test_a_command_that_names_a_host_stays_with_the_sandbox(sk, postgres):
    script = f"psql -Xwlh localhost; psql -Xwlh localhost -p {postgres.port} -U postgres"
    result = sk("pg", "sandbox", "--", "sk-soft", "pg", "connect", "--", "sh", "-c", script, status=2)
    assert result.stdout == "" and "the client sent no certificate" in result.stderr
    assert "certificate verify failed" in result.stderr


def test_require_uv_is_met_by_the_default_key(sk, method):
    script = '"$@" && ! SK_SOFT_FAULTS=no-uv "$@"'
    result = sk("pg", "sandbox", "--method", method, "--require-uv", "--", "sh", "-c", script, "sh", *PSQL)
    assert result.stdout == "tester\n" and "(UV) flag is not set" in result.stderr


def test_keys_that_will_not_do_are_warned_of(sk):
    sk("key", "add", "--type", "ed25519")
    result = sk("pg", "sandbox", "--", *PSQL)
    assert result.stdout == "tester\n" and "a patched libpq does not" in result.stderr
    assert (
        "only `pg connect --require-uv`" in sk("pg", "sandbox", "--require-uv", "--", *PSQL, status=2).stderr
    )


def test_a_password_is_a_second_factor_and_stays_text(sk):
    password = "it's \\ é;\n--"
    script = '"$@" && ! PGPASSWORD=wrong "$@"'
    result = sk(
        "pg", "sandbox", "--password", password, "sh", "-c", script, "sh", *PSQL, env={"PGPASSWORD": password}
    )
    assert result.stdout == "tester\n" and "password authentication failed" in result.stderr


@pytest.mark.parametrize("ending", [None, signal.SIGTERM, signal.SIGKILL])
def test_nothing_is_left_however_it_ends(sk, ending):
    awkward = sk.folder / ("a, 'long' name " * 8)
    awkward.mkdir()
    command = ["sk-soft", "pg", "sandbox", "--", "sh", "-c", REPORT]
    with sk.start(*command, stdin=subprocess.PIPE, env={"TMPDIR": awkward}) as sandbox:
        *folders, pid = sandbox.stdout.readline().split()

        def leftovers():
            return [folder for folder in folders if os.path.exists(folder)] + [pid] * is_running(pid)

        assert len(leftovers()) == 3
        if ending:
            sandbox.send_signal(ending)
        else:
            sandbox.stdin.close()
        assert sandbox.wait(60) == -(ending or 0)
        if ending == signal.SIGKILL:
            wait_until(lambda: not leftovers(), "the clean-up")
        assert not leftovers() and not list(awkward.iterdir())


def test_ctrl_c_reaches_the_command_and_spares_postgresql(sk):
    script = """
    data=$(psql "$SK_SOFT_UPSTREAM" -XAtc 'show data_directory')
    trap '"$@"; exit' INT
    echo $$ "$(head -n 1 "$data/postmaster.pid")"
    while :; do sleep 1; done
    """
    with sk.start("sk-soft", "pg", "sandbox", "--", "sh", "-c", script, "sh", *PSQL) as sandbox:
        shell, server = map(int, sandbox.stdout.readline().split())
        assert os.getpgid(shell) == sandbox.pid != os.getpgid(server)
        sandbox.send_signal(signal.SIGINT)
        assert sandbox.communicate(timeout=60)[0] == "tester\n"


def test_postgresql_is_found_without_pg_config_or_is_named_as_missing(sk, binary):
    assert sk("pg", "sandbox", "--", "/bin/echo", "ran", env={"PATH": binary.parent}).stdout == "ran\n"
    assert sk("pg", "sandbox", "--pg-bin", programs(), "--", "echo", "ran").stdout == "ran\n"
    assert "does not hold PostgreSQL's initdb" in sk("pg", "sandbox", "--pg-bin=.", "true", status=1).stderr


def test_a_kill_during_the_start_leaves_the_folder_until_postgresql_is_done(unprivileged):
    """Without its files PostgreSQL aborts, and its System V shared memory stays until a reboot."""
    slow_to_stop = """
    trap 'sleep 1; ls "$PWD" >"$0.saw"; exit' QUIT
    pwd >"$0.new" && mv "$0.new" "$0.started"
    while :; do sleep 0.1; done
    """
    stand_in_for_postgresql(unprivileged.folder, slow_to_stop)
    started, saw = (unprivileged.folder / f"initdb.{name}" for name in ("started", "saw"))
    with unprivileged.start("sk-soft", "pg", "sandbox", "--pg-bin=.", "--", "true") as sandbox:
        wait_until(started.exists, "initdb")
        sandbox.kill()
    wait_until(lambda: not os.path.exists(started.read_text().strip()), "the clean-up")
    assert saw.read_text() == "postgres.log\n"


def test_a_failed_start_shows_what_postgresql_said(unprivileged):
    stand_in_for_postgresql(unprivileged.folder, "echo no space left >&2; exit 3")
    errors = unprivileged("pg", "sandbox", "--pg-bin=.", "--", "true", status=1).stderr
    assert "exit status: 3" in errors and "no space left" in errors


def test_a_server_that_rewrites_names_is_not_served(sk):
    script = """
    psql "$SK_SOFT_UPSTREAM" -Xqc 'alter system set db_user_namespace = on' || exit 77
    psql "$SK_SOFT_UPSTREAM" -Xqc 'select pg_reload_conf()'
    while psql "$SK_SOFT_UPSTREAM" -Xqc ''; do :; done
    sk-soft pg serve --listen 0 --upstream "$SK_SOFT_UPSTREAM?user=postgres%40"
    """
    result = sk("pg", "sandbox", "--", "sh", "-c", script, status=None)
    if result.returncode == 77:
        pytest.skip("PostgreSQL 17 and later have no db_user_namespace")
    assert result.returncode == 1 and "db_user_namespace is on" in result.stderr


def test_the_demo_shows_two_refusals_a_login_and_a_whole_check(sk):
    script = 'sk-soft pg sandbox --require-uv -- "$0" --in-sandbox 2>&1'
    logins, check = sk.execute("sh", "-c", script, ROOT / "scripts/demo").stdout.split("== Every step")
    assert re.findall(r"logged in as tester|\(UP\) flag is not set|is not greater|FATAL", logins) == [
        "is not greater",
        "FATAL",
        "logged in as tester",
        "(UP) flag is not set",
        "FATAL",
    ]
    assert "Findings: 0." in check and "Steps not tested: 0." in check
