"""A PostgreSQL on loopback, started without sk-soft's help."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import psycopg

from .ports import reserve_port

# Members of these roles must give a password; everyone else is trusted.
RULES = """\
host all +by_scram 127.0.0.1/32 scram-sha-256
host all +by_password 127.0.0.1/32 password
host all all 127.0.0.1/32 trust
"""
NEW_CERTIFICATE = (
    "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    " -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
)


def programs() -> Path:
    """The folder of the newest server that Debian's packages have installed."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    if not found:
        raise RuntimeError("no PostgreSQL server is installed: run scripts/setup")
    return found[-1].parent


def libraries(folder: Path) -> dict[str, str]:
    """The environment in which the programs in `folder` find their own libpq."""
    found = next(folder.parent.rglob("libpq.so.5"), None)
    return {"LD_LIBRARY_PATH": str(found.parent)} if found else {}


class Postgres:
    """A cluster that runs for the length of a `with` block. `pem` holds its P-256 certificate and key."""

    def __init__(self, folder: Path | None = None, rules: str = RULES) -> None:
        """`folder` has the server's programs, by default the stock ones, and `rules` is its pg_hba.conf."""
        self.programs, self.rules = folder or programs(), rules
        self.user = "postgres" if os.geteuid() == 0 else None
        self.reservation = reserve_port()
        self.port: int = self.reservation.getsockname()[1]
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"

    def __enter__(self) -> Postgres:
        self.folder = Path(tempfile.mkdtemp(prefix="stock-pg-", dir="/tmp"))
        self.pem = pem = self.folder / "server.pem"
        subprocess.run(
            [*NEW_CERTIFICATE.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True
        )
        pem.chmod(0o600)
        if self.user:
            shutil.chown(self.folder, self.user)
            shutil.chown(pem, self.user)
        self.run("initdb", "-U", "postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
        (self.folder / "data/pg_hba.conf").write_text(self.rules)
        with (self.folder / "data/postgresql.conf").open("a") as settings:
            settings.write(
                f"listen_addresses = '127.0.0.1'\nport = {self.port}\nunix_socket_directories = ''\n"
                f"ssl = on\nssl_cert_file = '{pem}'\nssl_key_file = '{pem}'\nfsync = off\n"
            )
        self.start()
        self.sql("CREATE ROLE by_scram; CREATE ROLE by_password")
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self.reservation.close()
        shutil.rmtree(self.folder)

    def start(self) -> None:
        self.run("pg_ctl", "start", "--wait", "--log=log")

    def stop(self) -> None:
        self.run("pg_ctl", "stop", "--wait", "--mode=fast")

    def run(self, program: str, *arguments: str) -> None:
        command = [str(self.programs / program), "-D", "data", *arguments]
        subprocess.run(
            command,
            cwd=self.folder,
            user=self.user,
            env=libraries(self.programs),
            check=True,
            stdout=subprocess.DEVNULL,
        )

    def connect(self, **options: Any) -> psycopg.Connection[Any]:
        return psycopg.connect(self.url, **{"autocommit": True, "sslmode": "disable", **options})

    def sql(self, statement: str, *parameters: object, **options: Any) -> list[Any]:
        """Runs a statement, by default as the superuser, and gives its rows."""
        with self.connect(**options) as connection:
            cursor = connection.execute(statement.encode(), parameters or None)
            return cursor.fetchall() if cursor.description else []
