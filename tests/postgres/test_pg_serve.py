"""`pg serve` judges assertions from a client that shares no code with it."""

import json
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from support import ROOT
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until
from support.pg_peers import ask, dial, log_in, signed_by, start_tls
from support.pg_wire import AUTHENTICATION_OK as OK

TLS12 = ssl.TLSVersion.TLSv1_2


def vague(method, role):
    name = {"fido2tls": "FIDO2 TLS", "fido2": "FIDO2"}[method]
    return b"E", f'SFATAL\0VFATAL\0C28000\0M{name} authentication failed for user "{role}"\0\0'.encode()


def stored_counter(postgres, role):
    return postgres.sql("SELECT counter FROM fido2tls.pg_role_pubkeys WHERE roleid = %s::regrole", role)[0][0]


def test_each_refusal_looks_the_same_and_logs_its_reason(
    serve, method, role, key, new_role, register, postgres
):
    server = serve("--method", method)
    other_key = wire.Key()
    register(new_role(), other_key.line)
    assert log_in(method, server.port, role, key, counter=5) == OK
    for user, signer, lie, reason in [
        (role, key, {"flags": 0}, "user presence (UP) flag is not set"),
        (role, key, {"flags": 4}, "user presence (UP) flag is not set"),
        (role, key, {"signature": b"\1" * 64}, "signature does not verify"),
        (role, key, {"signature": bytes(64)}, "signature does not verify"),
        (role, key, {"counter": 5}, "counter 5 is not greater than the stored 5"),
        (role, key, {"counter": 0}, "counter 0 is not greater than the stored 5"),
        (role, wire.Key(), {}, "is not registered to this role"),
        (role, other_key, {}, "is not registered to this role"),
        ("nobody", key, {}, "role does not exist"),
    ]:
        assert log_in(method, server.port, user, signer, **{"counter": 99} | lie) == vague(method, user)
        assert reason in server.last_line
    assert stored_counter(postgres, role) == 5
    assert log_in(method, server.port, role, key, counter=6) == OK


@pytest.mark.parametrize(
    ("rule", "accepted", "stored"),
    [("strict", "yyynnyn", 2**32 - 1), ("warn", "yyyyyyy", 2**32 - 1), ("off", "yyyyyyy", 0)],
)
def test_counter_rules(serve, method, role, key, postgres, rule, accepted, stored):
    server = serve("--method", method, "--counter", rule)
    verdicts = [log_in(method, server.port, role, key, counter=n) for n in (0, 0, 7, 7, 0, 2**32 - 1, 1)]
    assert verdicts == [OK if letter == "y" else vague(method, role) for letter in accepted]
    assert server.log.count("is not greater than the stored") == (0 if rule == "off" else 3)
    assert stored_counter(postgres, role) == stored


def test_require_uv(serve, method, role, key):
    server = serve("--method", method, "--require-uv")
    assert log_in(method, server.port, role, key, flags=1) == vague(method, role)
    assert "user verification (UV) flag is not set" in server.last_line
    assert log_in(method, server.port, role, key, flags=5) == OK


@pytest.mark.parametrize(("options", "byte"), [((), 1), (("--require-uv",), 3)])
def test_sasl_challenges_are_fresh_and_carry_the_options(serve, role, key, options, byte):
    server = serve("--method", "fido2", *options)
    with dial(server.port) as first, start_tls(dial(server.port)) as second:
        old_data, old_byte = peers.sasl_challenge(first, wire.startup(role), key.point)
        data, _ = peers.sasl_challenge(second, wire.startup(role), key.point)
        assert old_byte == byte
        assert ask(first, peers.sasl_response(key.sign(data, flags=5))) == vague("fido2", role)
        assert old_data != data and "signature does not verify" in server.last_line
        assert ask(second, peers.sasl_response(key.sign(data, flags=5))) == OK


def test_a_replayed_certificate_ends_the_handshake(serve, role, key):
    server = serve("--counter", "off")
    recorded = []

    def record(challenge):
        recorded.append(signed_by(key)(challenge))
        return recorded[0]

    with start_tls(dial(server.port), record) as tls:
        assert ask(tls, wire.startup(role)) == OK
    with start_tls(dial(server.port), record) as tls, pytest.raises(ssl.SSLError, match="ALERT_HANDSHAKE"):
        tls.recv(1)
    wait_until(lambda: "is not this connection's" in server.log, "the reason")


def test_the_references_extension_is_understood_and_its_challenge_refused(serve):
    server = serve()
    vectors = json.loads((ROOT / "fido2tls/tests/vectors.json").read_text())
    extension = bytes.fromhex(vectors["fido2tls"][0]["extension"])
    with start_tls(dial(server.port), lambda _: extension) as tls, pytest.raises(ssl.SSLError):
        tls.recv(1)
    wait_until(lambda: "is not this connection's" in server.log, "the reason")


def test_a_client_without_an_assertion_is_refused(serve, role, key):
    server = serve()
    for connect, reason in [
        (lambda sock: sock, "does not use TLS"),
        (start_tls, "sent no certificate"),
        (lambda sock: start_tls(sock, lambda _: None), "has no FIDO2 extension"),
        (lambda sock: start_tls(sock, lambda _: b"\x30\x00"), "extension is malformed"),
        (lambda sock: start_tls(sock, signed_by(key, signature=b"\1" * 63)), "has 63 bytes, not 64"),
    ]:
        with connect(dial(server.port)) as sock:
            assert ask(sock, wire.startup(role)) == vague("fido2tls", role)
        assert reason in server.last_line
    assert log_in("fido2tls", server.port, role, key) == OK


def test_an_assertion_that_is_cut_short_is_refused_and_the_server_lives(serve, method, role, key):
    server = serve("--method", method)
    for length in (0, 1, 5, 37, 68, -1):
        if method == "fido2tls":
            sock = start_tls(dial(server.port), lambda data, n=length: signed_by(key)(data)[:n])
            last, reason = wire.startup(role), "the FIDO2 extension is malformed"
        else:
            sock, whole = peers.prepare(method, server.port, wire.startup(role), key)
            last = wire.message(b"p", whole[5:][:length])
            reason = f"the SASL response has {len(last) - 5} bytes, not 69"
        with sock:
            assert ask(sock, last) == vague(method, role)
        assert reason in server.last_line
    assert log_in(method, server.port, role, key) == OK


def test_a_counter_may_have_the_leading_zero_of_the_specifications_example(serve, role, key, postgres):
    def padded(challenge):
        body = signed_by(key, counter=42)(challenge)[3:]
        assert body[70:73] == b"\x02\x01\x2a"
        return bytes([0x30, 0x81, len(body) + 1]) + body[:70] + b"\x02\x02\x00\x2a" + body[73:]

    with start_tls(dial(serve().port), padded) as tls:
        assert ask(tls, wire.startup(role)) == OK
    assert stored_counter(postgres, role) == 42


def test_the_role_that_is_checked_is_the_role_that_logs_in(serve, method, role, key, new_role, register):
    server = serve("--method", method)
    longest = new_role(name=role.ljust(63, "x"))
    register(longest, key.line)
    for users, reason in [
        ((role, "postgres"), "more than one user entry"),
        (("postgres", role), "more than one user entry"),
        ((longest + "y",), "longer than 63 bytes"),
        ((), "names no user"),
    ]:
        with start_tls(dial(server.port), signed_by(key)) as tls:
            assert wire.error_of(ask(tls, wire.startup(*users)))[0] == "28000"
        assert reason in server.last_line
    assert log_in(method, server.port, longest, key) == OK


def test_a_name_is_not_recoded_into_another_role(sk, serve, postgres, new_role):
    postgres.sql("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0")
    latin = postgres.url.removesuffix("postgres") + "latin"
    server, key = serve(upstream=latin), wire.Key()
    # The same letter, but another byte, than the role that a UTF-8 client names.
    postgres.sql('CREATE ROLE "é" LOGIN', dbname="latin", client_encoding="UTF8")
    insert = "INSERT INTO fido2tls.pg_role_pubkeys VALUES ('\"é\"', 'k', %s)"
    postgres.sql(insert, key.point, dbname="latin", client_encoding="UTF8")
    assert log_in("fido2tls", server.port, new_role(name="é"), key) == vague("fido2tls", "é")
    assert "not registered" in server.last_line
    sk("pg", "register", "--upstream", latin, "é", key.line)
    assert log_in("fido2tls", server.port, "é", key) == OK


def test_a_key_follows_a_renamed_role_and_dies_with_a_dropped_one(serve, role, key, postgres):
    server = serve()
    postgres.sql(f"ALTER ROLE {role} RENAME TO {role}b")
    assert log_in("fido2tls", server.port, f"{role}b", key) == OK
    postgres.sql(f"DROP ROLE {role}b; CREATE ROLE {role}b LOGIN")
    assert log_in("fido2tls", server.port, f"{role}b", key) == vague("fido2tls", f"{role}b")
    assert "not registered" in server.last_line


def test_a_name_stays_text_in_sql_and_in_the_log(serve, new_role, register):
    server, key = serve("--verbose"), wire.Key()
    role = new_role(name="x'; DROP SCHEMA fido2tls; --\"\nforged")
    register(role, key.line)
    assert log_in("fido2tls", server.port, role, key) == OK
    assert 'accepted user "x\'; DROP SCHEMA fido2tls; --\\"\\nforged"' in server.last_line


def test_two_servers_given_one_counter_at_once_let_one_in(serve, method, role, key):
    servers = [serve("--method", method) for _ in range(2)]
    together = threading.Barrier(2)

    def clone(server, counter):
        sock, last = peers.prepare(method, server.port, wire.startup(role), key, counter=counter)
        with sock:
            together.wait(peers.TIMEOUT)
            return ask(sock, last)

    with ThreadPoolExecutor(2) as threads:
        for counter in range(1, 51):
            assert sorted(threads.map(clone, servers, [counter] * 2)) == [vague(method, role), OK]
    assert sum(server.log.count("(a cloned key?)") for server in servers) == 50


def test_direct_tls_needs_alpn(serve, role, key):
    server = serve()
    with start_tls(dial(server.port), signed_by(key), direct=True, alpn=["postgresql"]) as tls:
        assert tls.selected_alpn_protocol() == "postgresql"
        assert ask(tls, wire.startup(role)) == OK
    with start_tls(dial(server.port), signed_by(key), direct=True) as tls:
        assert "must negotiate the ALPN" in wire.error_of(wire.read_message(tls))[1]
    with pytest.raises(ssl.SSLError, match="(?i)no.application.protocol"):
        start_tls(dial(server.port), signed_by(key), direct=True, alpn=["h2"])


def test_gssapi_is_declined_and_tls_follows(serve, role, key):
    sock = dial(serve().port)
    sock.sendall(wire.GSS_REQUEST)
    assert sock.recv(1) == b"N"
    with start_tls(sock, signed_by(key)) as tls:
        assert ask(tls, wire.startup(role)) == OK


@pytest.mark.parametrize(("minor", "option"), [(2, b""), (9999, b"_pq_.test_protocol_negotiation\0\0")])
def test_a_newer_protocol_gets_postgresqls_own_answer(serve, method, role, key, postgres, minor, option):
    opening = wire.packet(wire.startup(role, minor=minor)[4:-1] + option + b"\0")
    sock, last = peers.prepare(method, serve("--method", method).port, opening, key)
    with sock, dial(postgres.port) as straight:
        answer = ask(sock, last)
        assert answer == ask(straight, opening)
        assert answer == OK or (answer[0] == b"v" and wire.read_message(sock) == OK)


def test_no_session_can_be_resumed(serve, role, key):
    with start_tls(dial(serve().port), signed_by(key)) as tls:
        assert ask(tls, wire.startup(role)) == OK
        assert not tls.session.has_ticket


@pytest.mark.parametrize("kind", ["ec", "rsa-sha384"])
def test_tls_1_2_is_off_unless_allowed(sk, serve, role, key, kind):
    options = (
        {} if kind == "ec" else {"key": rsa.generate_private_key(65537, 2048), "digest": hashes.SHA384()}
    )
    pem = wire.server_certificate(sk.folder / "server.pem", **options)
    strict, lenient = serve("--cert", pem, "--key", pem), serve("--cert", pem, "--allow-tls12")
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        start_tls(dial(strict.port), signed_by(key), version=TLS12)
    wait_until(lambda: "--allow-tls12" in strict.log, "the reason")
    assert log_in("fido2tls", strict.port, role, key) == OK
    with start_tls(dial(lenient.port), signed_by(key), version=TLS12) as tls:
        assert (tls.version(), ask(tls, wire.startup(role))) == ("TLSv1.2", OK)


def test_it_starts_on_loopback_with_a_warning_and_a_certificate_to_verify(sk, start_end, postgres):
    server = start_end("serve", "--listen=0", "--write-cert=root.crt", env={"SK_SOFT_UPSTREAM": postgres.url})
    assert server.address.startswith("127.0.0.1:")
    assert "must not be reachable around this server" in server.log
    context = ssl.create_default_context(cafile=sk.folder / "root.crt")
    context.set_alpn_protocols(["postgresql"])
    with context.wrap_socket(dial(server.port), server_hostname="localhost") as tls:
        assert tls.version() == "TLSv1.3"


def test_a_bad_start_names_its_cause_and_no_password(sk, postgres, new_role):
    admin = new_role("SUPERUSER PASSWORD 'right' IN ROLE by_scram")
    wrong = postgres.url.replace("postgres@", f"{admin}:s3cret@")
    one, other = (wire.server_certificate(sk.folder / name) for name in ("one.pem", "other.pem"))
    for options, cause in [
        ([wrong], "password authentication failed"),
        ([wrong + "?nonsense=1"], "invalid upstream"),
        ([postgres.url, "--cert", one, "--key", other], "does not belong to the certificate"),
        ([postgres.url, "--cert", "absent.pem"], "absent.pem"),
        ([postgres.url, "--listen", postgres.port], "Address already in use"),
    ]:
        errors = sk("pg", "serve", "--upstream", *options, status=1).stderr
        assert cause in errors and "s3cret" not in errors
    assert "s3cret" not in sk("pg", "serve", "--help", env={"SK_SOFT_UPSTREAM": wrong}).stdout
    sk("pg", "register", "--list", "--upstream", wrong.replace(":s3cret", ""), env={"PGPASSWORD": "right"})
