"""`pg connect` stands where libpq would: stock psql fares the same with it as without it."""

import datetime
import shutil
import signal
import ssl
import subprocess
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from psycopg import pq
from support import ROOT
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, welcome
from support.postgres import Postgres, libraries

RULES = """\
local all all trust
hostssl all tls_only 127.0.0.1/32 trust
hostnossl all plain_only 127.0.0.1/32 trust
hostssl all by_certificate 127.0.0.1/32 cert
host all by_secret 127.0.0.1/32 scram-sha-256
host all postgres 127.0.0.1/32 trust
"""
PASSWORD = "se:sa\\me"
WAY = """select coalesce(version, case when client_addr is null then 'socket' else 'plain' end)
    from pg_stat_ssl join pg_stat_activity using (pid) where pid = pg_backend_pid()"""
PSQL = ["psql", "-XAtw", "-c", WAY]
TLS, PLAIN = "TLSv1.3", "plain"
HBA = "no pg_hba.conf entry"


class Refused(str):
    """An expected failure, with the cause that `pg connect` gives."""


def write_private(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    path.chmod(0o600)


def write_revocations(path, pem, serial):
    now, day = datetime.datetime.now(), datetime.timedelta(days=1)
    revoked = [x509.RevokedCertificateBuilder(serial, now - day).build()]
    subject = x509.load_pem_x509_certificate(pem).subject
    signed = x509.CertificateRevocationListBuilder(subject, now - day, now + day, [], revoked).sign(
        serialization.load_pem_private_key(pem, None), hashes.SHA256()
    )
    path.parent.mkdir()
    path.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    subprocess.run(["openssl", "rehash", path.parent], check=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    wire.server_certificate(folder / "stranger.pem")
    client = wire.self_signed(folder / "client.pem", "by_certificate").read_bytes()
    key, formats = serialization.load_pem_private_key(client, None), serialization.PrivateFormat.PKCS8
    locked = serialization.BestAvailableEncryption(b"open")
    write_private(folder / "client.key", client)
    write_private(folder / "locked.key", key.private_bytes(serialization.Encoding.PEM, formats, locked))
    der = key.private_bytes(serialization.Encoding.DER, formats, serialization.NoEncryption())
    write_private(folder / "der.key", der)
    (folder / "client.pem").chmod(0o644)
    return folder


@pytest.fixture(scope="module")
def server(files):
    """It has a socket too, and asks every TLS client for a certificate."""
    with Postgres(rules=RULES) as server:
        shutil.copy(files / "client.pem", server.folder)
        for role in ("tls_only", "plain_only", "by_certificate", "by_secret"):
            server.sql(f"CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'")
        server.sql(f"ALTER SYSTEM SET ssl_ca_file = '{server.folder}/client.pem'")
        server.sql(f"ALTER SYSTEM SET unix_socket_directories = '{server.folder}', '@{server.folder.name}'")
        server.stop()
        server.start()
        pem = server.pem.read_bytes()
        (files / "root.pem").write_bytes(pem)
        write_revocations(files / "revoked/list.crl", pem, x509.load_pem_x509_certificate(pem).serial_number)
        write_revocations(files / "sound/list.crl", pem, 1)
        yield server


@pytest.fixture
def fill(sk, server, files, closed_port):
    """Makes the test's folder the home of a client of `server`, and fills in a text's placeholders."""
    shutil.copytree(files, sk.folder, dirs_exist_ok=True, symlinks=True)
    sk.env |= {"HOME": str(sk.folder), "PGHOST": "127.0.0.1", "PGPORT": str(server.port)}
    sk.env |= {"PGUSER": "postgres", "PGDATABASE": "postgres", "PGFIDO2TLS": "0"}
    places = {"port": server.port, "closed": closed_port, "socket": server.folder, "name": server.folder.name}
    places |= {"owner": server.folder.owner(), "encoded": quote(str(server.folder), safe="")}
    return lambda text: text.format(**places)


def variables(text):
    return dict(word.split("=", 1) for word in text.split())


def way(result):
    assert bool(result.returncode) == (not result.stdout) and (result.stdout or result.stderr)
    return result.stdout.strip()


def check_psql(result, expected):
    assert way(result) == ("" if isinstance(expected, Refused) else expected), result


def check_ours(result, expected):
    check_psql(result, expected)
    assert not isinstance(expected, Refused) or expected in result.stderr, result


CERTIFIED = "PGUSER=by_certificate PGSSLCERT=client.pem"
VERIFIED = "PGSSLMODE=verify-full PGSSLROOTCERT=root.pem"


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("", TLS),
        ("PGUSER=plain_only", PLAIN),
        ("PGSSLMODE=allow", PLAIN),
        ("PGSSLMODE=allow PGUSER=tls_only", TLS),
        ("PGSSLMODE=disable PGUSER=tls_only", Refused(HBA)),
        ("PGSSLMODE=require PGUSER=plain_only", Refused(HBA)),
        ("PGREQUIRESSL=1 PGUSER=plain_only", Refused(HBA)),
        ("PGREQUIRESSL=1 PGSSLMODE=disable", PLAIN),
        ("PGSSLROOTCERT=stranger.pem", PLAIN),
        ("PGSSLROOTCERT=stranger.pem PGSSLMODE=require", Refused("not trusted")),
        (VERIFIED, TLS),
        (f"{VERIFIED} PGHOST=other.test PGHOSTADDR=127.0.0.1", Refused("hostname mismatch")),
        (f"{VERIFIED} PGSSLCRL=revoked/list.crl", Refused("revoked")),
        (f"{VERIFIED} PGSSLCRLDIR=revoked", Refused("revoked")),
        (f"{VERIFIED} PGSSLCRLDIR=sound", TLS),
        (f"{VERIFIED} PGSSLCRLDIR=absent", Refused("unable to get certificate CRL")),
        ("PGSSLMAXPROTOCOLVERSION=TLSv1.2", "TLSv1.2"),
        ("PGSSLMAXPROTOCOLVERSION=TLSv1.2 PGSSLMINPROTOCOLVERSION=TLSv1.3", Refused("below the least")),
        ("PGSSLMINPROTOCOLVERSION=TLSv9", Refused("must be one of TLSv1")),
        ("PGGSSENCMODE=require", Refused("GSSAPI")),
        ("PGCHANNELBINDING=require", Refused("channel binding")),
        ("PGCONNECT_TIMEOUT=soon", Refused("whole number")),
        ("PGTARGETSESSIONATTRS=standby", Refused("not in hot standby")),
        ("PGTARGETSESSIONATTRS=primary", TLS),
        ("PGHOSTADDR=localhost", Refused("must be an IP address")),
        ("PGHOST=127.0.0.1,127.0.0.1 PGPORT={closed},{port}", TLS),
        ("PGHOST=127.0.0.1,{socket} PGSSLMODE=require PGUSER=plain_only", Refused(HBA)),
        ("PGHOST={socket} PGSSLMODE=verify-full", "socket"),
        ("PGHOST=@{name}", "socket"),
        ("PGHOST={socket} PGREQUIREPEER=nobody", Refused("PGREQUIREPEER would")),
        (f"{CERTIFIED} PGSSLKEY=client.key", TLS),
        (f"{CERTIFIED} PGSSLKEY=der.key", TLS),
        (f"{CERTIFIED} PGSSLKEY=client.pem", Refused("group or world")),
        (f"{CERTIFIED} PGSSLCERT=absent", Refused("requires a valid client")),
    ],
)
def test_variables(sk, fill, settings, expected):
    env = variables(fill(settings))
    check_psql(sk.execute(*PSQL, env=env, status=None), expected)
    check_ours(sk("pg", "connect", "--", *PSQL, env=env, status=None), expected)


SERVICES = """\
# The first value of a keyword counts.
[plain]
host=127.0.0.1
  port={port}
sslmode=disable
sslmode=require
keepalives_idle=9

[strict]
hostaddr=127.0.0.1
user=plain_only
sslmode=require
[broken]
sslmode = require
"""


@pytest.mark.parametrize(
    ("string", "expected"),
    [
        (" sslmode = 'disable'  user=plain\\_only", PLAIN),
        ("requiressl=1 user=plain_only", Refused(HBA)),
        ("sslmode=''", Refused("must be one of disable")),
        ("sslmod=require", Refused("not one of libpq")),
        ("user='postgres", Refused("has no end")),
        ("keepalives_idle=5 keepalives_interval=2 keepalives_count=3 tcp_user_timeout=9000", TLS),
        ("host={socket} requirepeer={owner}", "socket"),
        ("host={socket} requirepeer=nobody", Refused("requirepeer specifies")),
        ("user=by_secret password=se:sa\\\\me", TLS),
        ("user=by_certificate sslcert=client.pem sslkey=locked.key sslpassword=open", TLS),
        (
            "user=by_certificate sslcert=client.pem sslkey=locked.key sslpassword=shut",
            Refused("passphrase opens no"),
        ),
        ("postgresql://by_secret:se%3Asa%5Cme@127.0.0.1:{closed},localhost:{port}/postgres", TLS),
        ("postgres://plain_only@127.0.0.1?ssl=true", Refused(HBA)),
        ("postgresql://{encoded}/postgres", "socket"),
        ("postgresql://127.0.0.1/absent", Refused("does not exist")),
        ("postgresql://?user=%zz", Refused("% as %25")),
        ("service=plain", PLAIN),
        ("service=plain sslmode=require", TLS),
        ("service=strict", Refused(HBA)),
        ("service=system", "socket"),
        ("service=broken", Refused("line 14")),
        ("service=absent", Refused("not found")),
    ],
)
def test_strings_and_services(sk, fill, string, expected):
    (sk.folder / ".pg_service.conf").write_text(fill(SERVICES))
    (sk.folder / "pg_service.conf").write_text(fill("[system]\nhost={socket}\n"))
    env = {"PGSYSCONFDIR": sk.folder}
    check_psql(sk.execute(*PSQL, fill(string), env=env, status=None), expected)
    check_ours(sk("pg", "connect", fill(string), "--", *PSQL, env=env, status=None), expected)


NEWER = [
    ("require_auth=none", TLS),
    ("require_auth=scram-sha-256", Refused("method is none")),
    ("require_auth=!none", Refused("method is none")),
    ("require_auth=none,!md5", Refused("all methods or none")),
    ("require_auth=md5,scram-sha-256 user=by_secret", TLS),
    ("require_auth=!password user=by_secret", TLS),
    ("require_auth=!scram-sha-256 user=by_secret", Refused("method is scram")),
    ("sslcertmode=require", Refused("without a certificate")),
    ("sslcertmode=require user=by_certificate sslcert=client.pem sslkey=client.key", TLS),
    (
        "sslcertmode=disable user=by_certificate sslcert=client.pem sslkey=client.key",
        Refused("requires a valid client"),
    ),
    ("load_balance_hosts=random host=127.0.0.1,127.0.0.1 port={closed},{port}", TLS),
    ("sslrootcert=system", Refused("not trusted")),
]


@pytest.mark.parametrize("judge", ["pg connect", "a newer libpq"])
def test_keywords_that_debians_psql_lacks(sk, fill, request, judge):
    env = {"PGPASSWORD": PASSWORD}
    for string, expected in NEWER:
        command = ["sk-soft", "pg", "connect", fill(string), "--", *PSQL]
        if judge != "pg connect":
            folder = request.getfixturevalue("patched")
            command, env = [folder / "psql", *PSQL[1:], fill(string)], env | libraries(folder)
        check = check_ours if judge == "pg connect" else check_psql
        check(sk.execute(*command, env=env, status=None), expected)


def test_the_manual_has_every_keyword_of_libpq():
    page = (ROOT / "docs/reference/pg-connect.md").read_text()
    names = [
        name.decode()
        for option in pq.Conninfo.get_defaults()
        for name in (option.keyword, option.envvar)
        if name
    ]
    assert "PGSSLMODE" in names and [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("listen", [[], ["--listen", "0"]], ids=["socket", "tcp"])
@pytest.mark.parametrize(
    "guard",
    [VERIFIED, f"{VERIFIED} PGSSLCRLDIR=sound", "PGREQUIRESSL=1", "PGSERVICE=guarded PGSERVICEFILE=services"],
)
def test_a_command_that_names_its_host_keeps_its_guards(sk, fill, listen, guard):
    services = "[guarded]\nhost=127.0.0.1\nsslmode=verify-ca\nsslrootcert=root.pem\n"
    services += "[other]\nhost=127.0.0.1\nport={port}\n"
    (sk.folder / "services").write_text(fill(services))
    env = variables(guard) | {"PGPASSWORD": PASSWORD}

    def run(*arguments):
        return sk(
            "pg", "connect", "sslkeylogfile=keys", *listen, "--", *PSQL, *arguments, env=env, status=None
        )

    def relayed():
        return (sk.folder / "keys").read_text().count("CLIENT_TRAFFIC_SECRET_0")

    assert way(run("-U", "by_secret")) == TLS and relayed() == 1
    named = ["-h", "127.0.0.1", *(["-p", fill("{port}")] if listen else [])]
    assert way(run(*named)) == TLS
    assert HBA in run(*named, "-U", "plain_only").stderr
    if "SERVICE" in guard:
        assert way(run("service=other")) == TLS
    assert relayed() == 1


def test_on_tcp_the_relays_root_vouches_for_no_other_server(sk, fill):
    env = {"PGSSLMODE": "verify-ca", "PGSSLROOTCERT": "stranger.pem"}
    command = ["pg", "connect", "sslrootcert=root.pem", "--listen", "0", "--", *PSQL]
    assert way(sk(*command, env=env)) == TLS
    assert "certificate verify failed" in sk(*command, "-p", fill("{port}"), env=env, status=2).stderr


@pytest.mark.parametrize(
    ("lines", "mode", "expected"),
    [
        ("127.0.0.1:{port}:*:by_secret:RIGHT", 0o600, TLS),
        (
            "other:*:*:*:wrong\n127.0.0.1:1:*:*:wrong\n*:*:absent:*:wrong\n1\\27.0.0.1:*:postgres:*:RIGHT\r",
            0o600,
            TLS,
        ),
        ("*:*:*:*:wrong\n127.0.0.1:{port}:*:*:RIGHT", 0o600, Refused("password authentication failed")),
        ("127.0.0.1:{closed}:*:*:RIGHT", 0o600, Refused("no password supplied")),
        ("127.0.0.1:{port}:*:by_secret:RIGHT", 0o644, Refused("group or world")),
    ],
)
def test_the_password_file(sk, fill, lines, mode, expected):
    (sk.folder / ".pgpass").write_text(fill(lines).replace("RIGHT", "se\\:sa\\\\me"))
    (sk.folder / ".pgpass").chmod(mode)
    client = [*PSQL, "-U", "by_secret"]
    check_psql(sk.execute(*client, status=None), expected)
    for words in (["--", *client], ["--listen", "0", "--", *client], ["--", *client, "-h", "127.0.0.1"]):
        check_ours(sk("pg", "connect", *words, status=None), expected)


def test_a_password_goes_only_to_its_own_server(sk, fill):
    client = [*PSQL, "-U", "by_secret"]
    named = sk("pg", "connect", "password=se:sa\\\\me", "--", *client, "-h", "127.0.0.1", status=2)
    write_private(sk.folder / ".pgpass", "127.0.0.1:*:*:*:se\\:sa\\\\me")
    relayed = sk("pg", "connect", "host=localhost", "--listen", "0", "--", *client, status=2)
    assert "no password supplied" in named.stderr and "no password supplied" in relayed.stderr


def test_the_clients_own_keywords_reach_it(sk, fill):
    string = "dbname=template1 application_name='a b' options=-cwork_mem=77kB replication=database"
    show = ["-c", "select current_database()", "-c", "show application_name", "-c", "show work_mem"]
    lines = sk(
        "pg", "connect", string, "--", "psql", "-XAt", *show, "-c", "IDENTIFY_SYSTEM"
    ).stdout.splitlines()
    assert lines[:3] == ["template1", "a b", "77kB"] and lines[3].endswith("|template1")


def test_the_specifications_parameters(sk, serve, role, register, library):
    sk("init", "--pin", "pin 4711")
    register(role)
    string = f"host=127.0.0.1 port={serve().port} user={role} dbname=postgres fido2_provider={library}"
    env = {"PGFIDO2TLS": 0, "PGFIDO2PROVIDER": "/absent.so", "PGFIDO2PIN": "wrong"}
    show = ["sh", "-c", "psql -XAtc 'select current_user'; env"]
    shown = sk("pg", "connect", f"{string} fido2tls=1 fido2_pin='pin 4711'", "--", *show, env=env).stdout
    assert shown.startswith(f"{role}\n") and "pin 4711" not in shown


@pytest.mark.parametrize(
    ("words", "settings", "cause"),
    [
        (["fido2_pin=se cret=1"], "", "quote a value that has spaces"),
        (["postgresql://u:cret/x@db/x"], "", "write / in a password as %2F"),
        (["ssl_max_protocol_version=TLSv1.2"], "", "needs --allow-tls12"),
        (["host=a,b target_session_attrs=primary"], "", "name one host"),
        (["target_session_attrs=primary"], "", "is for the client to check"),
        ([], "PGFIDO2CREDENTIAL=x", "choose the key with PGSSHSKKEY"),
        (["--", "true"], "PGREQUIREPEER=nobody-else", "give requirepeer in the connection string"),
    ],
)
def test_what_a_relay_cannot_do_is_refused(sk, words, settings, cause):
    errors = sk("pg", "connect", *words, env={"PGHOST": "127.0.0.1"} | variables(settings), status=1).stderr
    assert cause in errors and "cret" not in errors


def test_a_silent_host_gives_way_to_the_next(sk, fill, peer):
    env = {"PGHOST": "127.0.0.1,127.0.0.1", "PGPORT": fill(peer.variables["PGPORT"] + ",{port}")}
    assert way(sk("pg", "connect", "connect_timeout=4", "--", *PSQL, env=env)) == TLS


@pytest.mark.parametrize(("sni", "name"), [("1", "localhost"), ("0", None)])
def test_sslsni_and_sslkeylogfile(sk, peer, sni, name):
    names, context = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(peer.certificate)
    context.sni_callback = lambda _tls, name, _context: names.append(name)

    def greet(sock):
        wire.receive(sock, 8)
        sock.sendall(b"S")
        with context.wrap_socket(sock, server_side=True) as tls:
            wire.read_packet(tls)
            welcome(tls)

    peer.play(greet)
    string = f"host=localhost hostaddr=127.0.0.1 sslsni={sni} sslkeylogfile=keys"
    sk("pg", "connect", string, "--", "psql", "-Xc", "\\q", env=peer.variables)
    assert names == [name] and "CLIENT_TRAFFIC_SECRET_0" in (sk.folder / "keys").read_text()


def test_require_auth_holds_a_server_to_the_whole_exchange(sk, peer):
    def skip_scram(sock):
        with sock:
            wire.read_packet(sock)
            ask(sock, wire.authentication(10, b"SCRAM-SHA-256\0\0"))
            sock.sendall(wire.authentication(0))

    command = ["pg", "connect", "sslmode=disable password=x require_auth=scram-sha-256", "--", *PSQL]
    for script, cause in [(skip_scram, "cut the exchange short"), (peer.fido2, "method is fido2")]:
        peer.play(script)
        assert cause in sk(*command, env=peer.variables, status=2).stderr
    assert not sk.journal("sign")


def test_cancel_reaches_the_host_that_has_the_session(fill, sk, start_end, server):
    end = start_end("connect", fill("host=127.0.0.1,127.0.0.1 port={closed},{port}"), "--listen", "0")
    sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    with sk.start("psql", "-Xp", end.port, "-c", "select pg_sleep(60)") as client:
        wait_until(lambda: server.sql(sleeping), "the query")
        client.send_signal(signal.SIGINT)
        assert "canceling statement" in client.communicate(timeout=30)[1]
