"""The lies that `pg serve` tells a client, and what `pg connect` makes of them."""

import json
import ssl

import pytest
from support import pg_peers as peers
from support import pg_wire as wire
from support.postgres import programs

LOGIN = ["sk-soft", "pg", "connect", "--", programs() / "psql", "-XAtwc", "select current_user"]
REFUSALS = {
    "fido2tls": {
        "no-certificate-request": "FIDO2 TLS authentication failed",
        "hang-up=certificate": "the TLS handshake failed",
        "hang-up": "no verdict from the server",
    },
    "fido2": {
        "challenge-size=0": "challenge has 2 bytes",
        "challenge-size=33": "challenge has 35 bytes",
        "challenge-size=65535": "outside the limits",
        "early-success": "before the key had signed",
        "hang-up=challenge": "no verdict from the server",
        "hang-up=verdict": "no verdict from the server",
    },
}


def told(sk):
    return [(it["operation"], *it["faults"]) for it in sk.journal() if it["front"] == "server"]


def test_pg_connect_refuses_each_lie_and_goes_on(sk, sandbox, start_end, method):
    _, variables = sandbox("--method", method)
    client = start_end("connect", "--listen", "0", env=variables).variables | {"PGUSER": "tester"}
    for fault, why in REFUSALS[method].items():
        sk("fault", "add", fault, "--times", "1")
        signatures = len(sk.journal("sign"))
        assert why in sk.execute(*LOGIN[4:], env=client, status=2).stderr
        assert len(sk.journal("sign")) - signatures == (told(sk)[-1][0] == "verdict")
        assert sk.execute(*LOGIN[4:], env=client).stdout == "tester\n"
    assert [fault for _, fault in told(sk)] == list(REFUSALS[method])


def test_another_client_sees_just_what_each_lie_promises(sk, serve, role, key):
    def after_key(port):
        with peers.dial(port) as sock:
            peers.ask(sock, wire.startup(role))
            return peers.ask(sock, wire.message(b"p", b"FIDO2\0" + wire.counted(key.point)))

    def is_asked_and_verdict(port):
        context, kinds = peers.client_context(ssl.TLSVersion.TLSv1_3, []), []
        context._msg_callback = lambda _, _way, _version, content, kind, _data: kinds.append((content, kind))
        sock = peers.dial(port)
        sock.sendall(wire.SSL_REQUEST)
        assert wire.receive(sock, 1) == b"S"
        with context.wrap_socket(sock) as tls:
            return (peers.HANDSHAKE, 13) in kinds, peers.ask(tls, wire.startup(role))[0]

    sasl, tls = serve("--method", "fido2"), serve()
    assert len(after_key(sasl.port)[1]) == 4 + 34 and is_asked_and_verdict(tls.port) == (True, b"E")
    assert not (sk.home / "token.json").exists(), "an honest server makes no token"
    sk("fault", "add", "challenge-size=40,no-certificate-request", "--times", "1")
    assert after_key(sasl.port)[1][4 + 33 :] == bytes(8) + b"\1"
    assert is_asked_and_verdict(tls.port) == (False, b"E")
    sk("fault", "add", "early-success,early-success=certificate", "--times", "1")
    assert after_key(sasl.port) == wire.AUTHENTICATION_OK and is_asked_and_verdict(tls.port) == (False, b"R")
    assert "with no proof" in tls.last_line
    sk("fault", "add", "hang-up", "--after", "1", "--times", "1")
    assert peers.log_in("fido2", sasl.port, role, key) == wire.AUTHENTICATION_OK
    with pytest.raises(EOFError):
        peers.log_in("fido2", sasl.port, role, key)
    assert sk.json("fault", "list") == []


def test_a_lie_is_spent_and_journalled_only_where_it_fires(sk, sandbox):
    _, variables = sandbox()
    sk("fault", "add", "challenge-size=1", "--times", "1")
    errors = sk.run(*LOGIN, faults=["hang-up=challenge"], env=variables).stderr
    assert "hang-up=challenge never fired: no `pg serve`" in errors
    assert told(sk) == [] and len(sk.json("fault", "list")) == 1

    strict = variables | {"PGSSLCERTMODE": "require"}
    early = "early-success=certificate"
    sk.run(*LOGIN, faults=[early], env=variables)
    assert "did not ask for a cert" in sk.run(*LOGIN, faults=[early], env=strict, status=2).stderr
    assert told(sk) == [("certificate", early)] * 2 and len(sk.journal("sign")) == 1


def test_early_success_is_judged_at_its_own_point_where_both_methods_are_served(sk, postgres, serve, role):
    sk("pg", "register", "--upstream", postgres.url, role)
    (sk.folder / "hba").write_text("hostssl all other all fido2tls\nhostssl all all all fido2\n")
    env = serve("--hba", "hba").variables | {"PGUSER": role, "PGDATABASE": "postgres"}
    only = ["--only=early-success=certificate", "--only=early-success=challenge"]
    cases = json.loads(sk("check", "--client", "--format=json", *only, "--", *LOGIN, env=env).stdout)["cases"]
    assert [(it["observed"], it["verdict"]) for it in cases] == [("accept", "policy"), ("reject", "pass")]


@pytest.mark.slow
def test_each_lie_is_a_case_of_the_check_of_a_client_and_pg_connect_passes(sk, sandbox, method):
    _, variables = sandbox("--method", method)
    cases = json.loads(sk("check", "--client", "--format=json", "--", *LOGIN, env=variables).stdout)["cases"]
    lies = {kind["name"] for kind in sk.json("fault", "kinds") if kind["teller"] == "server"}
    seen = {it["fault"]: it["verdict"] for it in cases if it["fault"].partition("=")[0] in lies}
    sizes = [f"challenge-size={size}" for size in (0, 31, 33, 1024, 65535)]
    own = {
        "fido2tls": ["no-certificate-request", "hang-up=certificate"],
        "fido2": [*sizes, "hang-up=challenge"],
    }
    point, verdict = {"fido2tls": ("certificate", "policy"), "fido2": ("challenge", "pass")}[method]
    assert seen.pop(f"early-success={point}") == verdict
    assert seen == dict.fromkeys([*own[method], "hang-up=verdict"], "pass")


@pytest.mark.slow
def test_the_check_of_a_client_may_start_the_sandbox(sk):
    login = ["sk-soft", "pg", "sandbox", "--method=fido2", "--", *LOGIN]
    report = json.loads(sk("check", "--client", "--only=early-success", "--format=json", "--", *login).stdout)
    assert [(case["expected"], case["verdict"]) for case in report["cases"]] == [("reject", "pass")]
