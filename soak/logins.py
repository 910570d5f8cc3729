"""Clients race to log in with one key, by both methods, through both ends, to a stock PostgreSQL."""

import contextlib
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import psycopg
from support.command import SkSoft
from support.postgres import Postgres

ROLE = "soak"
METHODS = ["fido2tls", "fido2"]
CLIENT_ENDS_FOR_A_METHOD = 2
CLIENTS = 8
# Each lie, and what the server must say of it. These show that it was checking all along.
CONTROLS = {"counter-stuck": "is not greater than", "bad-signature": "does not verify"}


class Ends(contextlib.ExitStack):
    """A `pg serve` for each method, and several `pg connect` in front of each."""

    def __init__(self, sk: SkSoft) -> None:
        super().__init__()
        self.sk = sk
        self.ports: list[str] = []
        self.server_logs: list[Path] = []

    def add(self, postgres: Postgres, method: str) -> None:
        log = self.sk.folder / f"{method}.log"
        options = [f"--upstream={postgres.url}", f"--cert={postgres.pem}", f"--method={method}", "--verbose"]
        server = {"PGHOST": "127.0.0.1", "PGPORT": self.start(log, {}, "serve", *options)}
        server |= {"PGSSLMODE": "verify-full", "PGSSLROOTCERT": str(postgres.pem)}
        for _ in range(CLIENT_ENDS_FOR_A_METHOD):
            self.ports.append(self.start(self.sk.folder / "connect.log", server, "connect"))
        self.server_logs.append(log)

    def start(self, log: Path, env: dict[str, str], *arguments: str) -> str:
        """Gives the port."""
        command = ["sk-soft", "pg", *arguments, "--listen=127.0.0.1:0"]
        process = self.enter_context(
            self.sk.start(*command, env=env, stderr=self.enter_context(log.open("a")))
        )
        address: str = process.stdout.readline().strip()
        if not address:
            raise RuntimeError(f"{command} did not start: {log.read_text()}")
        return address.rsplit(":", 1)[1]

    def said(self) -> str:
        return "".join(log.read_text() for log in self.server_logs)


def refusal(port: str) -> str | None:
    """Logs in and runs a query. Gives what went wrong, if anything did."""
    settings = f"host=127.0.0.1 port={port} user={ROLE} dbname=postgres"
    try:
        with psycopg.connect(f"{settings} sslmode=disable gssencmode=disable connect_timeout=60") as session:
            row = session.execute("SELECT current_user").fetchone()
    except psycopg.Error as error:
        return str(error)
    return None if row == (ROLE,) else f"logged in as {row}"


def soak(sk: SkSoft, logins: int, deadline: float) -> list[str]:
    """Prints the result, and gives what went wrong."""
    stop = Event()

    def log_in(number: int) -> str | None:
        if stop.is_set() or time.monotonic() > deadline:
            return "the time was up"
        return refusal(ends.ports[number % len(ends.ports)])

    with Postgres() as postgres, Ends(sk) as ends, ThreadPoolExecutor(CLIENTS) as clients:
        postgres.sql(f"CREATE ROLE {ROLE} LOGIN")
        sk("pg", "register", "--upstream", postgres.url, ROLE)
        for method in METHODS:
            ends.add(postgres, method)
        start = time.monotonic()
        try:
            refusals = [why for why in clients.map(log_in, range(logins)) if why]
        finally:
            stop.set()
        seconds, accepted = time.monotonic() - start, logins - len(refusals)

        counters = set(re.findall(r"accepted .*counter (\d+)", ends.said()))
        [(stored,)] = postgres.sql("SELECT counter FROM fido2tls.pg_role_pubkeys")
        faults = {
            "honest logins that failed": len(refusals),
            "logins without a counter of their own": accepted - len(counters),
            "signatures more or fewer than logins": abs(int(sk("counter").stdout) - accepted),
            "counters that the key table is behind or ahead": abs(stored - accepted),
            "lies that were not refused for their reason": sum(not is_caught(ends, lie) for lie in CONTROLS),
        }
    print(
        f"{accepted:,} logins by {CLIENTS} clients through {len(ends.ports)} client ends in {seconds:.0f} s"
    )
    print("".join(f"  {number:,} {what}\n" for what, number in faults.items()), end="", flush=True)
    return [f"{number:,} {what}" for what, number in faults.items() if number] + sorted(set(refusals))[:5]


def is_caught(ends: Ends, lie: str) -> bool:
    ends.sk("fault", "add", lie)
    refused = all(refusal(port) for port in ends.ports)
    ends.sk("fault", "clear")
    return refused and all(CONTROLS[lie] in log.read_text() for log in ends.server_logs)
