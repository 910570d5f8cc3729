"""`pg register`, and the key table that it keeps."""

import json
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from support import pg_wire as wire
from support.pg_peers import log_in


@pytest.fixture
def listed(register, role):
    return lambda: json.loads(register("--list", role, "--json").stdout)


@pytest.fixture
def database(postgres, role):
    """The URL of an empty database that `role` owns, and that has its name."""
    postgres.sql(f"CREATE DATABASE {role} OWNER {role}")
    return postgres.url.removesuffix("postgres") + role


def test_add_list_and_remove(sk, serve, register, listed, role):
    key, server = wire.Key(), serve()
    fingerprint = sk.execute("ssh-keygen", "-lf-", input=key.line).stdout.split()[1]
    assert register(role, key.line, "--name", "laptop").stdout == f"{fingerprint}\n"
    assert log_in("fido2tls", server.port, role, key, counter=9) == wire.AUTHENTICATION_OK
    assert "already has this key" in register(role, key.line).stderr
    row = {"role": role, "name": "laptop", "counter": 9, "fingerprint": fingerprint, "openssh": key.line}
    assert listed() == [row]
    assert [role, "laptop", "9", fingerprint] in map(str.split, register("--list").stdout.splitlines())
    assert 'another key named "laptop"' in register(role, wire.Key().line, "--name=laptop", status=1).stderr

    assert "has no such key" in register("--remove", role, "--name", "desk", status=1).stderr
    register("--remove", role, "--name", "laptop")
    assert log_in("fido2tls", server.port, role, key, counter=10)[0] == b"E"
    assert "not registered" in server.last_line and listed() == []


def test_the_default_key_is_the_tokens(sk, register, listed, role, key):
    register(role)
    own = " ".join(sk("key", "show").stdout.split()[:2])
    assert {row["openssh"] for row in listed()} == {own, key.line}
    register("--remove", role)
    assert [row["openssh"] for row in listed()] == [key.line]


def test_a_key_is_the_same_however_it_was_saved_or_typed(sk, register, listed, role):
    line = wire.Key().line
    saved = f'# my keys\r\n\r\nno-touch-required,command="echo a b" {line} José\'s key\r\n'
    printed = {register(role, line).stdout, register(role, *line.split(), "comment").stdout}
    printed.add(register(role, "-", input=saved).stdout)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        (sk.folder / "it's a key.pub").write_bytes(saved.encode(encoding))
        printed.add(register(role, "it's a key.pub").stdout)
    assert len(printed) == 1 and [row["openssh"] for row in listed()] == [line]


def test_what_is_no_usable_key_is_named_and_adds_nothing(sk, register, listed, role):
    line = wire.Key().line
    sk.execute("ssh-keygen", "-q", "-t", "ecdsa", "-N", "", "-f", "id")
    (sk.folder / "two").write_text(f"{line}\n{wire.Key().line}\n")
    for given, cause in [
        ("id", "this is a private key"),
        ("id.pub", "type is ecdsa-sha2-nistp256"),
        ("two", "found 2 public keys"),
        ("absent.pub", "no file has that name"),
        ("/dev/zero", "limit of 65536 bytes"),
        ("-", "standard input: no OpenSSH public key line"),
        (line[:-20], "cut short or damaged"),
        (sk("key", "add", "--type", "ed25519").stdout, "type is sk-ssh-ed25519"),
        (sk("key", "add", "--application", "ssh:x").stdout, 'application is "ssh:x"'),
    ]:
        assert cause in register(role, given, status=1).stderr
    assert 'role "nobody" does not exist' in register("nobody", line, status=1).stderr
    assert "1 to 63 bytes" in register("x" * 64, line, status=1).stderr
    assert listed() == []


def test_ordinary_roles_cannot_change_the_table_whatever_the_defaults_grant(sk, postgres, role, database):
    defaults = "ALTER DEFAULT PRIVILEGES GRANT ALL ON {} TO PUBLIC, " + role
    postgres.sql(f"{defaults.format('TABLES')}; {defaults.format('SCHEMAS')}", dbname=role)
    sk("pg", "register", "--upstream", database, role)
    for statement in [
        "UPDATE {} SET counter = 0",
        "DELETE FROM {}",
        "INSERT INTO {} VALUES (10)",
        "DROP TABLE {}",
    ]:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            postgres.sql(statement.format("fido2tls.pg_role_pubkeys"), dbname=role, user=role)
    assert postgres.sql("SELECT roleid FROM fido2tls.pg_role_pubkeys", dbname=role) == [(role,)]


def test_a_schema_that_an_ordinary_role_owns_is_not_used(sk, postgres, role, database):
    postgres.sql("CREATE SCHEMA fido2tls", dbname=role, user=role)
    errors = sk("pg", "serve", "--upstream", database, "--listen", "0", status=1).stderr
    assert f'the ordinary role "{role}" owns the schema' in errors


def test_first_uses_may_race_to_make_the_table(sk, role, database):
    with ThreadPoolExecutor(6) as threads:
        list(
            threads.map(
                lambda _: sk("pg", "register", "--upstream", database, role, wire.Key().line), range(6)
            )
        )
    assert len(sk.json("pg", "register", "--upstream", database, "--list")) == 6


def test_a_table_of_the_documented_layout_is_served(serve, postgres, role, database):
    key = wire.Key()
    layout = """CREATE SCHEMA fido2tls; CREATE TABLE fido2tls.pg_role_pubkeys
        (roleid regrole, key_name name, public_key bytea, counter bigint, PRIMARY KEY (roleid, public_key))"""
    postgres.sql(layout, dbname=role)
    postgres.sql(
        "INSERT INTO fido2tls.pg_role_pubkeys VALUES (%s, 'old', %s, 4)", role, key.point, dbname=role
    )
    server = serve(upstream=database)
    assert [log_in("fido2tls", server.port, role, key, counter=n)[0] for n in (4, 5)] == [b"E", b"R"]
