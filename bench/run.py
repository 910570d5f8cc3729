"""Measures sk-soft beside its peer, and prints each ratio with its target.

The two sides of a ratio take turns in short rounds, so that a change in the machine's load falls
on both. The figures are those of the round with the median ratio.
The counter and the journal are on.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import browser
import client_check
import device
import login
import passkey
import sandbox
import site_check
from sites.servers import serve
from sk_soft import Token
from support.command import SkSoft
from support.preload_device import PreloadDevice
from support.provider import RESIDENT, Provider
from support.pty_device import PtyDevice

PEER = Path("/usr/lib/openssh/regress/misc/sk-dummy/sk-dummy.so")
ROUNDS = 101
VERDICTS = {True: "yes", False: "NO", None: ""}

Sample = Callable[[], float]


@dataclass
class Row:
    work: str
    ours: str
    other: str
    result: str
    target: str
    met: bool | None


def side_by_side(ours: Sample, other: Sample, rounds: int = ROUNDS) -> tuple[float, float]:
    pairs = sorted(((ours(), other()) for _ in range(rounds)), key=lambda pair: pair[0] / pair[1])
    return pairs[rounds // 2]


def faster(work: str, times: tuple[float, float], least: float, other: str = "peer") -> Row:
    ours, peer = times
    result = f"{peer / ours:.2f} times as fast"
    return Row(
        work,
        f"{ours:,.0f} µs",
        f"{other} {peer:,.0f} µs",
        result,
        f"at least {least:g}",
        peer / ours >= least,
    )


def within(work: str, other: str, times: tuple[float, float], most: float | None) -> Row:
    ours, base = times
    target, met = (f"at most {most:g}", ours / base <= most) if most else ("none", None)
    return Row(
        work, f"{ours:,.0f} µs", f"{other} {base:,.0f} µs", f"{ours / base:.2f} times as long", target, met
    )


def under(work: str, kib: float, limit: float) -> Row:
    return Row(work, f"{kib:,.0f} KiB", "", "", f"under {limit:,.0f} KiB", kib < limit)


def brief(work: str, microseconds: float, limit: float) -> Row:
    return Row(work, f"{microseconds:,.0f} µs", "", "", f"under {limit:,.0f} µs", microseconds < limit)


def process_start(env: dict[str, str]) -> float:
    start = time.perf_counter()
    os.waitpid(os.posix_spawn("/bin/true", ["true"], env), 0)
    return (time.perf_counter() - start) * 1e6


class Bench:
    def __init__(self, command: Path, folder: Path) -> None:
        self.command, self.folder = command, folder
        self.env = {
            name: value for name, value in os.environ.items() if not name.startswith(("SK_SOFT_", "SSH_"))
        }
        self.env |= {"PATH": f"{command.parent}:{self.env['PATH']}", "XDG_CACHE_HOME": str(folder)}
        self.harness = folder / "provider"
        source = Path(__file__).with_name("provider.c")
        subprocess.run(["cc", "-O2", "-o", self.harness, source, "-ldl", "-lcrypto"], check=True)
        self.library = Path(SkSoft(self.env, folder)("provider").stdout.strip())
        self.sk = self.token(1)

    def token(self, resident_keys: int) -> SkSoft:
        sk = SkSoft(self.env, Path(tempfile.mkdtemp(dir=self.folder)))
        os.environ["SK_SOFT_HOME"] = str(sk.home)
        provider = Provider(self.library)
        for number in range(resident_keys):
            provider.enroll(flags=RESIDENT, options=[(b"user", b"%d" % number, 0)])
        return sk

    def timed(self, work: str, library: Path, count: int = 50, sk: SkSoft | None = None) -> Sample:
        return lambda: float((sk or self.sk).execute(self.harness, work, library, count).stdout)

    def postgres(self) -> Iterator[Row]:
        yield within("fido2tls login, both ends", "TLS and SCRAM", login.measure(self.command), 1.5)
        starts = side_by_side(lambda: sandbox.ours(self.sk), sandbox.plain, rounds=11)
        yield within("pg sandbox -- true", "initdb and pg_ctl start", starts, 0.4)
        yield brief("sshd -- true", statistics.median(sandbox.sshd(self.sk) for _ in range(11)), 300_000)

    def memory(self) -> Iterator[Row]:
        start, warm, end = map(
            int, self.sk.execute(self.harness, "memory", self.library, 100_000).stdout.split()
        )
        yield under("Memory that the provider adds", end - start, 2e6 / 1024)
        yield under("The size of its file", self.library.stat().st_size / 1024, 1_480_968 / 1024)
        # The allocator may touch another page or two; a leak of one byte a call would be 98 KiB.
        yield under("Its growth over 100,000 calls", end - warm, 32)

    def against_the_peer(self) -> Iterator[Row]:
        sign = self.timed("sign", self.library)
        yield faster("sk_sign, library kept open", side_by_side(sign, self.timed("sign", PEER)), 4)
        yield within(
            "sk_sign, against the floor", "OpenSSL", side_by_side(sign, self.timed("openssl", PEER)), None
        )
        cycles = side_by_side(self.timed("cycle", self.library), self.timed("cycle", PEER))
        yield faster("dlopen, sk_sign, dlclose", cycles, 2)
        whole = side_by_side(self.ssh_keygen(self.library), self.ssh_keygen(PEER), rounds=300)
        yield faster("ssh-keygen -Y sign", whole, 1)

    def ssh_keygen(self, library: Path) -> Sample:
        key = self.folder / library.stem
        self.sk.execute("ssh-keygen", "-w", library, "-t", "ecdsa-sk", "-N", "", "-f", key)
        command = ["ssh-keygen", "-q", "-w", str(library), "-Y", "sign", "-n", "file", "-f", str(key)]

        def sample() -> float:
            start = time.perf_counter()
            subprocess.run(command, env=self.sk.env, input=b"", capture_output=True, check=True)
            return (time.perf_counter() - start) * 1e6

        return sample

    def with_many_keys(self) -> Iterator[Row]:
        hundred, thousand = self.token(100), self.token(1000)
        signs = side_by_side(
            self.timed("resident", self.library, sk=thousand), self.timed("resident", self.library)
        )
        yield within("sk_sign, 1,000 resident keys", "1 key", signs, 1.2)
        many, few = (self.timed("list", self.library, 5, sk) for sk in (thousand, hundred))
        # Linear growth is 10 and quadratic 100. The rest is room for the processor's caches.
        yield within("Listing 1,000 resident keys", "100 keys", side_by_side(many, few), 13)

    def on_a_pty(self) -> Iterator[Row]:
        handle = bytes.fromhex(self.sk.json("key", "list")[0]["handle"])
        with PtyDevice(self.sk) as running:
            client = device.Client(running, handle)
            times = side_by_side(lambda: client.median(50), self.timed("resident", self.library))
            yield within("getAssertion on a pty", "sk_sign", times, 3)
            yield under("Peak memory of the device", device.peak_kib(running), 20e6 / 1024)

    def passkey_login(self) -> Iterator[Row]:
        sk = self.token(0)
        with PtyDevice(sk, "--builtin-uv") as running:
            times = side_by_side(*passkey.logins(sk, running))
        yield faster("webauthn get, a whole process", times, 20, "python-fido2")

    def through_preload(self) -> Iterator[Row]:
        sk = self.token(0)
        plain = sk.env
        with PreloadDevice(sk, "--builtin-uv") as running:
            added = statistics.median(process_start(sk.env) - process_start(plain) for _ in range(1001))
            yield brief("What preloading adds to a process's start", added, 1000)
            with browser.logins(running) as logins:
                times = side_by_side(logins.through_the_device, logins.through_devtools)
            yield within("Chromium's login through preload", "DevTools' key", times, None)
            yield brief("The device's share of that", statistics.median(logins.shares), 2000)

    def in_the_page(self) -> Iterator[Row]:
        with mock.patch.dict(os.environ, self.env, clear=True):
            token, other = Token(self.token(0).home), "DevTools' key"
            with browser.under_playwright(token) as (ours, theirs, floor):
                yield within("A login in the page, Playwright", other, side_by_side(ours, theirs), 1.5)
                yield within("Playwright's empty binding", other, side_by_side(floor, theirs), None)
            with browser.under_selenium(token) as logins:
                yield within("A login in the page, Selenium", other, side_by_side(*logins), 1.5)

    def better_auth(self) -> Iterator[Row]:
        sk = self.token(0)
        with serve("better-auth", sk.folder) as url:
            rounds = [
                (site_check.through_site_file(sk, "better-auth", url), site_check.as_script(sk, url))
                for _ in range(3)
            ]
        times = [(ours.microseconds, script.microseconds) for ours, script in rounds]
        times.sort(key=lambda pair: pair[0] / pair[1])
        yield within("check --site better-auth", "as a script", times[1], 0.2)
        yield under("Peak memory of that check", max(ours.peak_kib for ours, _ in rounds), 50e6 / 1024)

    def example(self) -> Iterator[Row]:
        file = site_check.EXAMPLE / "site.toml"
        with site_check.example(self.sk) as url:
            times = [site_check.through_site_file(self.sk, file, url).microseconds for _ in range(3)]
        yield brief("A check of examples/passkey-site", statistics.median(times), 5e6)

    def client(self) -> Iterator[Row]:
        microseconds, fired = sorted(client_check.with_libfido2(self.token(0)) for _ in range(3))[1]
        yield brief("check --client, libfido2", microseconds, 30e6)
        yield Row("Faults that fire in it", str(fired), "", "", "at least 40", fired >= 40)


BENCHMARKS = {
    "provider": Bench.against_the_peer,
    "keys": Bench.with_many_keys,
    "pty": Bench.on_a_pty,
    "preload": Bench.through_preload,
    "page": Bench.in_the_page,
    "passkey": Bench.passkey_login,
    "postgres": Bench.postgres,
    "memory": Bench.memory,
    "better-auth": Bench.better_auth,
    "example": Bench.example,
    "client": Bench.client,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", type=Path)
    parser.add_argument("--only", action="append", choices=BENCHMARKS, help="run only this benchmark")
    arguments = parser.parse_args()
    print("| Work | sk-soft | Beside | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    missed = 0
    with tempfile.TemporaryDirectory(prefix="sk-soft-bench-") as folder:
        bench = Bench(arguments.command.resolve(), Path(folder))
        for row in (row for name in arguments.only or BENCHMARKS for row in BENCHMARKS[name](bench)):
            cells = [row.work, row.ours, row.other, row.result, row.target, VERDICTS[row.met]]
            print(f"| {' | '.join(cells)} |", flush=True)
            missed += row.met is False
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
