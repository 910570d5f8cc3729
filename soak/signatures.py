"""Processes sign and make keys on one token through the provider, and are killed as they do.

Each writes down what the token has acknowledged. That is judged afterwards, so that a signer spends its
time inside the provider, where a kill can do harm.
"""

import json
import mmap
import multiprocessing
import os
import random
import signal
import struct
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from support.command import SkSoft
from support.provider import ECDSA, ED25519, RESIDENT, UP, Key, Provider, Signature, code_of
from support.verify import is_valid

SIGNERS = 4
SIGNATURES_FOR_A_NEW_KEY = 500
# A write that stays within a page is never cut by a kill, so both sizes divide a page.
SIGNED = struct.Struct("=BBII16s64s38x")  # key, flags, counter, the highest counter before it, data, r and s
ENROLLED = struct.Struct("B?66p128p60x")  # algorithm, whether resident, public key, handle
BATCH = 10_000


class Race:
    def __init__(self, sk: SkSoft) -> None:
        os.environ["SK_SOFT_HOME"] = str(sk.home)
        self.provider = Provider(sk("provider").stdout.strip())
        kinds = [(algorithm, flags) for algorithm in (ECDSA, ED25519) for flags in (UP, UP | RESIDENT)]
        self.keys = [self.enroll(*kind) for kind in kinds]
        self.signed, self.enrolled = Path(sk.folder, "signed"), Path(sk.folder, "enrolled")
        self.signed.touch()
        self.enrolled.touch()
        # Shared with the signers: who is inside a call, each one's latest counter, and the word to stop.
        shared = memoryview(mmap.mmap(-1, 4 * (2 * SIGNERS + 1))).cast("I")
        self.inside, self.latest, self.stop = shared[:SIGNERS], shared[SIGNERS:-1], shared[-1:]

    def enroll(self, algorithm: int, flags: int) -> Key:
        user = os.urandom(12).hex().encode()
        key: Key = self.provider.enroll(algorithm, flags=flags, options=[(b"user", user, 0)])
        return key

    def count(self) -> int:
        return self.signed.stat().st_size // SIGNED.size

    def start(self, signer: int) -> int:
        parent = os.getpid()
        if pid := os.fork():
            return pid
        try:
            self.work(signer, parent)
            os._exit(0)
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)

    def work(self, signer: int, parent: int) -> None:
        chance = random.Random()
        signed, enrolled = (os.open(path, os.O_WRONLY | os.O_APPEND) for path in (self.signed, self.enrolled))
        while not self.stop[0] and os.getppid() == parent:
            if chance.randrange(SIGNATURES_FOR_A_NEW_KEY) == 0:
                resident = chance.choice([0, RESIDENT])
                self.inside[signer] = True
                key = self.enroll(chance.choice([ECDSA, ED25519]), UP | resident)
                self.inside[signer] = False
                os.write(enrolled, ENROLLED.pack(key.alg, resident, key.public_key, key.handle))
            number, data, floor = chance.randrange(len(self.keys)), chance.randbytes(16), max(self.latest)
            self.inside[signer] = True
            made = self.provider.sign(self.keys[number], data)
            self.inside[signer] = False
            self.latest[signer] = made.counter
            both = made.r if made.s is None else made.r.rjust(32, b"\0") + made.s.rjust(32, b"\0")
            os.write(signed, SIGNED.pack(number, made.flags, made.counter, floor, data, both))

    def run(self, signatures: int, kills: int, deadline: float) -> tuple[int, int, list[str]]:
        """Gives the kills, how many of them fell inside a call, and what went wrong."""
        pids = {signer: self.start(signer) for signer in range(SIGNERS)}
        killed = inside = 0
        failures = []
        try:
            while (done := self.count()) < signatures or killed < kills:
                if time.monotonic() > deadline:
                    failures.append(f"the time was up after {done:,} signatures and {killed:,} kills")
                    break
                # This waits for nothing: it picks the moment.
                time.sleep(random.uniform(0, 0.004))
                signer = random.randrange(SIGNERS)
                if is_due := killed < kills and killed * signatures <= done * kills:
                    os.kill(pids[signer], signal.SIGKILL)
                ended, status = os.waitpid(pids[signer], 0 if is_due else os.WNOHANG)
                if not ended:
                    continue
                del pids[signer]
                if not is_due or status != signal.SIGKILL:
                    failures.append(f"a signer was refused or crashed, with the wait status {status}")
                    break
                killed, inside = killed + 1, inside + self.inside[signer]
                self.inside[signer] = False
                pids[signer] = self.start(signer)
        finally:
            self.stop[0] = True
            statuses = [end(pid) for pid in pids.values()]
        return killed, inside, failures + ["a signer did not end well"] * any(statuses)

    def new_keys(self) -> Iterator[tuple[Key, bool]]:
        for algorithm, resident, public_key, handle in ENROLLED.iter_unpack(self.enrolled.read_bytes()):
            yield Key(algorithm, b"ssh:", UP, public_key, handle), resident

    def lost_keys(self) -> int:
        """Each key that was acknowledged must still sign, and a resident one must be listed."""
        listed = {key.handle for key in self.provider.resident_keys()}

        def is_kept(key: Key, resident: bool) -> bool:
            is_there = (key.handle in listed) == resident and code_of(self.provider.sign, key) == 0
            return is_there and bool(is_valid(key, self.provider.sign(key)))

        return sum(not is_kept(*new) for new in self.new_keys())


def end(pid: int) -> int:
    """The wait status of a signer that was told to stop. One that hangs is killed."""
    deadline = time.monotonic() + 60
    while not (ended := os.waitpid(pid, os.WNOHANG))[0]:
        if time.monotonic() > deadline:
            os.kill(pid, signal.SIGKILL)
        time.sleep(0.01)
    return ended[1]


def invalid(keys: list[Key], path: Path, first: int) -> int:
    """How many signatures of one batch do not verify."""
    with path.open("rb") as file:
        file.seek(first * SIGNED.size)
        batch = file.read(BATCH * SIGNED.size)
    bad = 0
    for number, flags, counter, _, data, both in SIGNED.iter_unpack(batch):
        parts = (both[:32], both[32:]) if keys[number].alg == ECDSA else (both, None)
        bad += flags != UP or not is_valid(keys[number], Signature(flags, counter, *parts), data)
    return bad


def soak(sk: SkSoft, signatures: int, kills: int, deadline: float) -> list[str]:
    """Prints the result, and gives what went wrong."""
    race, start = Race(sk), time.monotonic()
    killed, inside, failures = race.run(signatures, kills, deadline)
    seconds, made = time.monotonic() - start, race.count()

    counters, stale = set(), 0
    for _, _, counter, floor, _, _ in SIGNED.iter_unpack(race.signed.read_bytes()):
        counters.add(counter)
        stale += counter <= floor
    stored = json.loads((sk.home / "state.json").read_text())["counter"]
    skipped = stored - len(counters)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
        batches = [pool.submit(invalid, race.keys, race.signed, first) for first in range(0, made, BATCH)]
        bad = sum(batch.result() for batch in batches)
    faults = {
        "repeated counters": made - len(counters),
        "counters at or below one given out earlier": stale,
        "counters above the token's own": sum(counter > stored for counter in counters),
        # A kill can cost the one counter that its victim had drawn.
        "skipped counters that no kill explains": max(0, skipped - killed),
        "signatures that do not verify": bad,
        "lost keys": race.lost_keys(),
    }
    print(
        f"{made:,} signatures and {len(list(race.new_keys())):,} new keys by {SIGNERS} processes"
        f" in {seconds:.0f} s; {killed:,} kills, {inside:,} inside a call; {skipped:,} counters skipped"
    )
    print("".join(f"  {number:,} {what}\n" for what, number in faults.items()), end="", flush=True)
    return failures + [f"{number:,} {what}" for what, number in faults.items() if number]
