"""Races, `kill -9` and a full disk lose nothing."""

import contextlib
import itertools
import json
import os
import random
import signal
import subprocess
import time

import pytest
from support.command import snapshot
from support.openssh import keygen
from support.provider import RESIDENT, UP, code_of
from support.verify import is_valid, sha256


@contextlib.contextmanager
def forked(work):
    """Runs `work(say)` in a child with a process group of its own. Yields its pid and what it says."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            os.setsid()
            work(lambda *words: os.write(writer, json.dumps(words).encode() + b"\n"))
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader) as lines:
        yield pid, (json.loads(line) for line in lines)


def test_sixteen_first_users_make_one_token(sk, provider):
    gate, opener = os.pipe()

    def race(say):
        os.read(gate, 1)
        key = provider.enroll()
        say(key.public_key.hex(), key.handle.hex())

    with contextlib.ExitStack() as stack:
        racers = [stack.enter_context(forked(race)) for _ in range(16)]
        os.write(opener, bytes(16))
        made = [next(said) for _, said in racers]
        assert [os.waitpid(pid, 0)[1] for pid, _ in racers] == [0] * 16

    key = provider.enroll()
    assert len({public_key for public_key, _ in made}) == 16
    for public_key, handle in made:
        key.public_key, key.handle = bytes.fromhex(public_key), bytes.fromhex(handle)
        assert is_valid(key, provider.sign(key))


class Ledger:
    """What the token has acknowledged, and so must never lose."""

    def __init__(self, sk, provider):
        sk("init", "--pin", "pin-start")
        self.sk, self.provider = sk, provider
        self.key = provider.enroll()
        self.handles, self.counter, self.pins = set(), 0, ["pin-start"]

    def enroll(self, say, name):
        say(
            "key",
            self.provider.enroll(flags=UP | RESIDENT, options=[(b"user", name.encode(), 0)]).handle.hex(),
        )

    def sign(self, say, _name):
        say("counter", self.provider.sign(self.key).counter)

    def change_pin(self, say, name):
        say("trying", f"pin-{name}")
        subprocess.run(["sk-soft", "pin", "set", f"pin-{name}"], env=self.sk.env, check=True)
        say("pin", f"pin-{name}")

    def note(self, what, value):
        if what == "key":
            self.handles.add(value)
        elif what == "counter":
            assert value > self.counter
            self.counter = value
        elif what != "took":
            self.pins = [value] if what == "pin" else [*self.pins, value]

    def audit(self):
        signature = self.provider.sign(self.key)
        assert is_valid(self.key, signature)
        self.note("counter", signature.counter)
        # A change that was under way may have happened or not, but nothing else may have.
        stored = json.loads((self.sk.home / "token.json").read_text())["pin"]["hash"]
        self.pins = [pin for pin in self.pins if sha256(pin.encode())[:16].hex() == stored]
        listed = self.provider.resident_keys(pin=self.pins[0].encode())
        assert self.handles <= {key.handle.hex() for key in listed}


def test_five_hundred_kills_lose_nothing(sk, provider):
    ledger = Ledger(sk, provider)
    chance = random.Random(500)
    steps = [ledger.enroll, ledger.sign, ledger.change_pin]
    for number in range(500):
        step = steps[number % 3]

        def work(say, step=step, number=number):
            for repeat in itertools.count():
                start = time.monotonic()
                step(say, f"{number}-{repeat}")
                say("took", time.monotonic() - start)

        with forked(work) as (pid, said):
            while (words := next(said))[0] != "took":
                ledger.note(*words)
            # This waits for nothing: it picks a moment in one of the next two steps.
            time.sleep(chance.uniform(0, 2 * words[1]))
            os.killpg(pid, signal.SIGKILL)
            assert os.waitpid(pid, 0)[1] == signal.SIGKILL
            for words in said:
                ledger.note(*words)
        ledger.audit()

    assert ledger.handles and ledger.pins != ["pin-start"]
    assert sk.journal()[-1]["operation"] == "list"


def test_a_torn_journal_line_does_not_swallow_the_next(sk, provider):
    key = provider.enroll()
    with (sk.home / "journal.jsonl").open("a") as journal:
        journal.write('{"time":"20')
    provider.sign(key)
    assert [entry["operation"] for entry in sk.journal()] == ["enroll", "sign"]


def test_a_stopped_lock_holder_gives_an_error_rather_than_a_hang(sk, provider, capfd):
    key = provider.enroll()
    with sk.start("flock", sk.home, "sh", "-c", "echo held; exec cat", stdin=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == "held\n"
        assert code_of(provider.sign, key) == -1
    assert "locked for 20s" in capfd.readouterr().err
    assert provider.sign(key).counter == 1


FULL_DISK = """
mount -t tmpfs -o size=128k small "$SK_SOFT_HOME"
cp -a whole/. "$SK_SOFT_HOME"
cat /dev/zero >"$SK_SOFT_HOME/filler" 2>/dev/null || true
refused() { if "$@" 2>>errors; then echo "$* succeeded" >&2; exit 1; fi; }
refused sk-soft key add --force
refused sk-soft key add --user new
refused sk-soft pin set 654321
refused sk-soft fault add no-up
# The journal's last block has room for a few more lines.
for _ in $(seq 30); do ssh-keygen -q -Y sign -n file -f id </dev/null >/dev/null 2>>errors || break; done
rm "$SK_SOFT_HOME/filler"
cp -a "$SK_SOFT_HOME" after
ssh-keygen -q -Y sign -n file -f id </dev/null
"""


def test_a_full_disk_gives_errors_and_leaves_the_token_whole(sk):
    unshare = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    if sk.execute(*unshare, "true", status=None).returncode:
        pytest.skip("a small file system needs a mount namespace, which this machine does not allow")
    keygen(sk, "id", "ecdsa-sk", "resident")
    whole = sk.home.rename(sk.folder / "whole")
    sk.home.mkdir()

    assert "BEGIN SSH SIGNATURE" in sk.run(*unshare, "sh", "-ec", FULL_DISK).stdout

    assert (sk.folder / "errors").read_text().count("No space left on device") == 5
    moving = ["journal.jsonl", "state.json"]
    assert snapshot(sk.folder / "after", skip=moving) == snapshot(whole, skip=moving)
    assert all(json.loads(line) for line in (sk.folder / "after/journal.jsonl").read_text().splitlines())
