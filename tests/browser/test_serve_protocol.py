"""`browser serve`, as a test in any language drives it."""

import contextlib
import json
import subprocess

import pytest
from support.command import wait_until
from support.ports import reserve_port

ORIGIN = "https://example.org"
CREATION = {
    "challenge": "AAEC",
    "rp": {"name": ""},
    "user": {"id": "AQ", "name": "alice", "displayName": ""},
    "pubKeyCredParams": [],
    "authenticatorSelection": {"residentKey": "required"},
}


def relay(id, call, options, *above, **more):
    message = json.dumps({"call": call, "origin": ORIGIN, "options": options, **more})
    return json.dumps({"id": id, "do": "relay", "frames": [f"{ORIGIN}/login", *above], "message": message})


@contextlib.contextmanager
def serving(sk):
    with sk.start("sk-soft", "browser", "serve", stdin=subprocess.PIPE) as process:
        assert json.loads(process.stdout.readline())["script"] == sk("browser", "script").stdout

        def ask(line):
            process.stdin.buffer.write((line if isinstance(line, bytes) else line.encode()) + b"\n")
            process.stdin.flush()
            return json.loads(process.stdout.readline())

        assert "value" in json.loads(ask(relay(0, "create", CREATION))["answer"])
        yield process, ask


def test_a_malformed_request_gets_an_error_and_loses_nothing(sk):
    with serving(sk) as (_, ask):
        ask('{"id": 1, "do": "choose", "user": "bob"}')
        for line, id, cause in [
            ("", None, "EOF"),
            (b"\xff{", None, "expected value"),
            ("[" * 1000, None, "cannot be read"),
            ('{"id": "a"}', "a", "missing field `do`"),
            ('{"id": 2, "do": "fly"}', 2, "unknown variant `fly`"),
            ('{"id": 3, "do": "choose", "user": 7}', 3, "expected a string"),
            ('{"id": 4, "do": "relay", "frames": [], "message": "\\ud800"}', 4, "escape"),
        ]:
            reply = ask(line)
            assert reply["id"] == id and cause in reply["error"], line
        for line in [relay(5, "fly", {}), relay(5, "get", []), relay(5, "get", {"challenge": "A" * 2**21})]:
            assert json.loads(ask(line)["answer"])["error"] == "TypeError"

        login = relay(6, "get", {"challenge": "AAEC"})
        assert '"bob" has no passkey' in json.loads(ask(login)["answer"])["message"]
        ask('{"id": 7, "do": "choose", "user": "alice"}')
        assert json.loads(ask(login)["answer"])["value"]["response"]["userHandle"] == "AQ"


def test_a_lie_that_would_be_true_is_not_told(sk):
    ordinary, conditional = relay(1, "create", CREATION), relay(1, "create", CREATION, conditional=True)
    with serving(sk) as (_, ask):
        for fault, request in [
            ("create:no-up", conditional),
            ("create:no-uv", conditional),
            ("create:flags=0x40", conditional),
            ("create:cross-origin", relay(1, "create", CREATION, "https://top.example")),
            ("create:top-origin", relay(1, "create", CREATION, "https://other.test")),
        ]:
            sk("fault", "add", fault, "--times", "2")
            assert "already" in json.loads(ask(request)["answer"])["message"], fault
            assert not sk.journal()[-1]["faults"]
            assert "value" in json.loads(ask(ordinary)["answer"]) and sk.journal()[-1]["faults"]


def test_check_leaves_out_what_a_conditional_creation_in_a_frame_cannot_show(sk):
    request = relay(1, "create", CREATION, "https://top.example", conditional=True)
    (sk.folder / "request").write_text(request + "\n")
    # It takes every response, and keeps its input open until the answer has come.
    taker = """coproc sk-soft browser serve
        cat request >&${COPROC[1]}
        read -ru ${COPROC[0]} greeting; read -ru ${COPROC[0]} reply
        [[ $reply == *rawId* ]]"""
    void = ["no-up", "flags=0x44", "no-uv", "cross-origin", "no-cross-origin-member"]
    only = [f"--only=create:{fault}" for fault in [*void, "top-origin", "wrong-rp"]]
    ran = sk("check", "--format=json", "--require-uv", *only, "--", "bash", "-c", taker, status=None)
    verdicts = {case["fault"][len("create:") :]: case["verdict"] for case in json.loads(ran.stdout)["cases"]}
    assert verdicts == dict.fromkeys(void, "not-exercised") | {"top-origin": "policy", "wrong-rp": "finding"}


@pytest.mark.parametrize("ending", ["its input ends", "it is told to"])
def test_it_ends_though_a_ceremony_waits(sk, ending):
    with serving(sk) as (process, _):
        sk("fault", "add", "touch-manual=1h")
        print(relay(1, "get", {"challenge": "AAEC"}), file=process.stdin, flush=True)
        wait_until(lambda: list(sk.home.glob("touch-*")), "the request to wait")
        if ending == "its input ends":
            process.stdin.close()
        else:
            print('{"do": "end"}', file=process.stdin, flush=True)
        assert process.wait(60) == 0
        assert json.loads(json.loads(process.stdout.read())["answer"])["error"] == "AbortError"


def test_a_session_that_cannot_be_reached_is_named(sk):
    with reserve_port() as closed:
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for option, url, cause in [
            ("--bidi", f"ws://{address}", "refused"),
            ("--bidi", f"wss://{address}", "ws://"),
            ("--devtools", address, "refused"),
        ]:
            stderr = sk("browser", "serve", option, url, status=1).stderr
            assert url in stderr and cause in stderr.rpartition(url)[2]
