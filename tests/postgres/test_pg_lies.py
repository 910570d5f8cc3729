"""The lies that `pg connect` tells, and how a fault finds its way to it."""

import signal

import pytest
from cryptography import x509
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import wait_until

PSQL = ["psql", "-XAtwc", "select current_user"]
REASONS = {
    "fido2tls": {
        "other-challenge": "challenge in the certificate",
        "reused-challenge": "challenge in the certificate",
        "replay-login": "challenge in the certificate",
        "unregistered-key": "not registered",
        "other-key=bob": "not registered",
        "no-assertion": "no certificate",
        "plain-certificate": "no FIDO2 extension",
        "truncated-assertion": "extension is malformed",
        "zero-signature": "does not verify",
    },
    "fido2": {
        "reused-challenge": "does not verify",
        "replay-login": "does not verify",
        "unregistered-key": "not registered",
        "other-key=bob": "not registered",
        "truncated-assertion": "has 34 bytes",
        "zero-signature": "does not verify",
    },
}


@pytest.fixture
def server(sk, serve, register, role, method):
    register(role, sk("key", "add").stdout)
    sk("key", "add", "--user", "bob")
    end = serve("--method", method)
    end.login = end.variables | {"PGUSER": role}
    return end


@pytest.fixture
def overhear(peer, psql):
    """Logs in under a fault. Gives the real challenge, the one that is named, and the assertion."""

    def listen(sock):
        tls, challenge = peer.accept_tls(sock)
        with tls:
            certificate = x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))
            value = certificate.extensions.get_extension_for_oid(wire.OID).value.value
            wire.read_packet(tls)
            peers.welcome(tls)
        assertion, named = wire.Assertion.from_extension(value)
        assertion.verify(named)
        return challenge, named, assertion

    def run(fault=""):
        served = peer.play(listen)
        psql(peer.variables, None, SK_SOFT_FAULTS=fault)
        return served.result()

    return run


def test_each_lie_is_refused_for_its_own_reason_counted_and_journalled(sk, server, psql, method):
    for fault, reason in REASONS[method].items():
        sk("fault", "add", fault, "--after", "1", "--times", "1")
        psql(server.login)
        psql(server.login, status=2)
        wait_until(lambda reason=reason: reason in server.last_line, f"{reason!r} for {fault}")
        assert sk.journal()[-1]["faults"] == [fault]
        assert sk.json("fault", "list") == []
    psql(server.login)


def test_each_lie_is_sound_but_in_one_respect(sk, peer, overhear):
    other = wire.point_of(sk("key", "add", "--user", "Bob").stdout)
    _, old_challenge, old = overhear()

    real, named, assertion = overhear("other-challenge")
    assert named not in (real, old_challenge) and (assertion.point, assertion.counter) == (peer.point, 2)
    _, named, assertion = overhear("reused-challenge")
    assert (named, assertion.point, assertion.counter) == (old_challenge, peer.point, 3)
    assert overhear("replay-login")[1:] == (old_challenge, old)
    real, named, assertion = overhear("unregistered-key")
    assert (named, assertion.flags, assertion.counter) == (real, 1, 4)
    assert assertion.point not in (peer.point, other)
    real, named, assertion = overhear("other-key=Bob")
    assert (named, assertion.point, assertion.flags, assertion.counter) == (real, other, 1, 5)


def test_a_lie_that_cannot_be_told_fails_the_login(sk, server, psql, method):
    sk("key", "add", "--user", "edwards", "--type", "ed25519")
    untold = {
        "replay-login": "no honest login",
        "other-rp": "it takes `sk-soft ssh`",
        "other-key=nobody": "no resident key",
        "other-key=edwards": "only ECDSA",
        "other-key=openssh": "the key of the honest login",
    }
    if method == "fido2":
        untold |= dict.fromkeys(["other-challenge", "no-assertion", "plain-certificate"], "under SASL")
    for fault, why in untold.items():
        errors = psql(server.login, status=2, SK_SOFT_FAULTS=fault).stderr
        assert f"the fault {fault} cannot be told" in errors and why in errors
        assert sk.journal()[-1]["not_fired"] == [fault]
    assert sk.journal("sign") == []
    psql(server.login)


def test_a_fault_inside_reaches_that_client_alone(sk, server):
    script = f"""
        export SK_SOFT_FAULTS=
        mkfifo gate
        sk-soft run --fault no-up -- sh -c '! psql -c select && echo >gate && cat gate' &
        cat gate; psql -c select; echo >gate; wait $!
        ! SK_SOFT_FAULTS=unregistered-key psql -c select || exit 3
        ! SK_SOFT_FAULTS=unplugged psql -c select || exit 4
        ! SK_SOFT_FAULTS=misspelt psql -c select || exit 5
        {" ".join(PSQL[:2])} select
    """
    errors = sk("pg", "connect", "--", "sh", "-ec", script, env=server.login).stderr
    assert 'unknown fault "misspelt"' in errors and "no device has this key" in errors
    assert [entry["faults"] for entry in sk.journal("sign")] == [["no-up"], [], ["unregistered-key"], []]


def test_faults_around_and_inside_add_up(sk, server):
    inside = ["sk-soft", "pg", "connect", "--", "sk-soft", "run", "--fault", "high-s", "--", *PSQL]
    sk.run(*inside, faults=["short-r"], env=server.login)
    assert sk.journal("sign")[-1]["faults"] == ["short-r", "high-s"]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_over_tcp_run_holds_its_fault_until_it_ends(sk, server, start_end, provider, ending):
    client = server.login | start_end("connect", "--listen", "127.0.0.1:0", env=server.login).variables
    assert "authentication failed" in sk.run(*PSQL, faults=["no-up"], env=client, status=2).stderr
    sk.execute(*PSQL, env=client)

    with sk.start("sk-soft", "run", "--fault", "no-up", "--", "sh", "-c", "echo; exec sleep 300") as holder:
        holder.stdout.readline()
        sk.execute(*PSQL, env=client, status=2)
        assert provider.sign(provider.enroll()).flags == 1, "a signer that knows its client is left alone"
        holder.send_signal(ending)
        assert holder.wait() == -ending
        assert holder.stdout.read() == "", "the command has ended too"
    sk.execute(*PSQL, env=client)
    assert list(sk.home.glob("held-*")) == []


def test_a_certificate_and_then_sasl_are_one_login(sk, peer, psql):
    sk("fault", "add", "no-up", "--after", "1", "--times", "1")
    for flags in (1, 0, 1):
        served = peer.play(lambda sock: peer.fido2(peer.accept_tls(sock)[0]))
        psql(peer.variables, None)
        assert served.result().flags == flags
    assert [entry["flags"] for entry in sk.journal("sign")] == [1, 1, 0, 0, 1, 1]


def test_another_provider_is_never_left_to_sign_honestly(sk, server, psql, library):
    (sk.folder / "other.so").write_bytes(library.read_bytes())
    login = server.login | {"PGFIDO2PROVIDER": sk.folder / "other.so"}
    psql(login)
    inside = ["pg", "connect", "--", "sk-soft", "run", "--fault", "no-up", "--", *PSQL]
    assert "no-up cannot be told: PGFIDO2PROVIDER" in sk(*inside, env=login, status=2).stderr


def test_a_lie_that_a_failed_touch_uses_up_is_journalled(sk):
    sk("fault", "add", "no-up,touch-manual=10ms", "--times", "1")
    errors = sk("pg", "sandbox", "--", "sk-soft", "pg", "connect", "--", "psql", "-l", status=2).stderr
    assert "fault no-up did not fire" in errors and sk.journal("sign")[-1]["not_fired"] == ["no-up"]
