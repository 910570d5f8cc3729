"""One stock PostgreSQL for all these tests, and ways to put the two ends in front of it."""

import contextlib
import itertools
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen

import pytest
from support import pg_peers, pg_wire
from support.ports import reserve_port
from support.postgres import Postgres

NUMBERS = itertools.count()


@dataclass
class End:
    """A running `pg serve` or `pg connect`."""

    process: Popen
    address: str
    log_file: Path

    @property
    def port(self):
        return int(self.address.rsplit(":", 1)[1])

    @property
    def variables(self):
        return {"PGHOST": "127.0.0.1", "PGPORT": self.port, "PGDATABASE": "postgres"}

    @property
    def log(self):
        return self.log_file.read_text()

    @property
    def last_line(self):
        return self.log.splitlines()[-1]


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def patched():
    """The folder of the patched PostgreSQL's programs."""
    if not os.environ.get("PATCHED_PG"):
        pytest.skip("needs the patched PostgreSQL: set PATCHED_PG to its install prefix")
    return Path(os.environ["PATCHED_PG"]).absolute() / "bin"


@pytest.fixture
def sandbox(sk):
    """Starts a `pg sandbox` that lasts for the test, and gives the variables of its command."""
    with contextlib.ExitStack() as running:

        def start(*options, env=None):
            log_file = sk.folder / f"end{next(NUMBERS)}.log"
            show = "env | grep -E '^(PG|SK_SOFT_)'; echo; exec cat"
            command = ["sk-soft", "pg", "sandbox", *options, "--", "sh", "-c", show]
            with log_file.open("w") as log:
                process = running.enter_context(
                    sk.start(*command, env=env, stdin=subprocess.PIPE, stderr=log)
                )
            lines = itertools.takewhile(str.strip, process.stdout)
            variables = dict(line.rstrip("\n").split("=", 1) for line in lines)
            assert variables, log_file.read_text()
            return End(process, f"127.0.0.1:{variables['PGPORT']}", log_file), variables

        yield start


@pytest.fixture
def new_role(postgres):
    def create(options="", name=None):
        name = name or f"role{next(NUMBERS)}"
        quoted = name.replace('"', '""')
        postgres.sql(f'CREATE ROLE "{quoted}" LOGIN {options}')
        return name

    return create


@pytest.fixture
def role(new_role):
    return new_role()


@pytest.fixture
def register(sk, postgres):
    return lambda *args, **options: sk("pg", "register", "--upstream", postgres.url, *args, **options)


@pytest.fixture
def key(role, register):
    """A key of the tests' own making, registered to `role`."""
    key = pg_wire.Key()
    register(role, key.line)
    return key


@pytest.fixture
def start_end(sk):
    with contextlib.ExitStack() as running:

        def start(*args, env=None):
            log_file = sk.folder / f"end{next(NUMBERS)}.log"
            with log_file.open("w") as log:
                process = running.enter_context(sk.start("sk-soft", "pg", *args, env=env, stderr=log))
            address = process.stdout.readline().strip()
            assert address, log_file.read_text()
            return End(process, address, log_file)

        yield start


@pytest.fixture
def serve(start_end, postgres):
    def start(*options, upstream=postgres.url):
        return start_end("serve", "--upstream", upstream, "--listen", "127.0.0.1:0", *options)

    return start


@pytest.fixture(params=["fido2tls", "fido2"])
def method(request):
    return request.param


@pytest.fixture
def psql(sk):
    """Runs stock psql through a `pg connect` of its own."""

    def run(variables, query="select current_user", *, options=(), status=0, **more):
        client = ["psql", "-XAtw", "-v", "VERBOSITY=verbose", "-c", query or "\\q"]
        return sk("pg", "connect", *options, "--", *client, env=variables | more, status=status)

    return run


@pytest.fixture
def peer(sk):
    """A scripted server, and a key in the token to show to it."""
    with contextlib.closing(pg_peers.Server(sk.folder)) as server:
        server.point = pg_wire.point_of(sk("key", "add").stdout)
        yield server


@pytest.fixture
def closed_port():
    with reserve_port() as reserved:
        yield reserved.getsockname()[1]
