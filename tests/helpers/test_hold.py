"""`fault hold`, on which both helpers' `fault` stands."""

import base64
import contextlib
import signal
import subprocess

import pytest

SIGN = ["ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id"]


@contextlib.contextmanager
def holding(sk, *arguments):
    with sk.start("sk-soft", "fault", "hold", *arguments, stdin=subprocess.PIPE) as process:
        assert process.stdout.readline(), process.stderr.read()
        yield process


def let_go(process):
    stderr = process.communicate("", 60)[1]
    return process.returncode, stderr


@pytest.fixture
def key(sk):
    sk.run("ssh-keygen", "-t", "ed25519-sk", "-N", "", "-f", "id")


def test_it_takes_out_its_own_faults_alone(sk, key):
    sk("fault", "add", "no-uv", "--after", "5")
    with holding(sk, "no-up,counter=3") as process:
        sk("fault", "add", "replay", "--after", "5")
        sk.run(*SIGN)
        assert let_go(process) == (0, "")
    assert [(it["fault"], it["after"]) for it in sk.json("fault", "list")] == [("no-uv", 4), ("replay", 4)]
    assert "no-uv is stored already" in sk("fault", "hold", "NO-UV", status=1).stderr
    assert len(sk.json("fault", "list")) == 2


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["no-up", "short-r"], "short-r never fired: it could not apply to the key"),
        (["no-up", "--after", "1"], "no-up never fired: no request was one that it applies to"),
        (["no-up", "error=-2"], "no-up never fired: the last request failed"),
    ],
)
def test_it_says_why_a_fault_never_fired(sk, key, arguments, why):
    with holding(sk, *arguments) as process:
        sk.run(*SIGN, status=None)
        status, stderr = let_go(process)
    assert status == 1 and why in stderr
    assert sk.json("fault", "list") == []


def test_a_lie_from_before_does_not_count(sk, key):
    sk.run(*SIGN, faults=["no-up"])
    assert "never fired: the token got no request" in sk("fault", "hold", "no-up", status=1).stderr
    assert sk("fault", "hold", "No-UP", "--optional").stdout == "no-up\n"


def test_a_lie_to_a_silent_probe_does_not_count(sk):
    sk("key", "add")
    handle = base64.b64encode(bytes.fromhex(sk.json("key", "show")["handle"])).decode()
    probe = ["device", "--transport=pty", "--", "sh", "-c", 'fido2-assert -G -t up=false "$SK_SOFT_DEVICE"']
    with holding(sk, "counter=9") as process:
        sk(*probe, input=f"{'A' * 43}=\nssh:\n{handle}\n")
        assert sk.journal("probe")[-1]["faults"] == ["counter=9"]
        assert let_go(process)[0] == 1


@pytest.mark.parametrize(("others", "status"), [([], 0), (["touch-denied"], 1)])
def test_a_clients_lie_counts_only_if_the_key_signed(sk, others, status):
    with holding(sk, "other-challenge") as process:
        login = ["sk-soft", "pg", "sandbox", "--", "sk-soft", "pg", "connect", "--", "psql", "-c", "select"]
        sk.run(*login, faults=others, status=2)
        assert sk.journal("login")[-1]["faults"] == ["other-challenge"]
        assert let_go(process)[0] == status


@pytest.mark.parametrize(("others", "status"), [([], 0), (["touch-denied"], 1)])
def test_the_same_holds_where_another_process_signs(sk, sshd, others, status):
    sk("key", "add")
    sshd.authorize(sk("key", "add", "--user", "bob").stdout)
    with holding(sk, "other-key=bob") as process:
        sk.run(*sshd.sk_soft_ssh(), faults=others, status=255 * status)
        assert let_go(process)[0] == status


def test_a_refused_key_counts_though_ssh_goes_on_to_another(sk, sshd, key):
    sshd.authorize(sk.folder / "id.pub")
    with holding(sk, "unregistered-key") as process:
        sk.execute(*sshd.sk_soft_ssh("-i", "id", key=["--key", "id"]), status=255)
        assert "and no other" in sk.journal("sign")[-1]["reason"]
        assert let_go(process)[0] == 0


def test_a_signal_lets_go(sk):
    with holding(sk, "no-up") as process:
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert sk.json("fault", "list") == []
