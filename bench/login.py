"""Times a fido2tls login through both ends against a TLS and SCRAM login straight to the same server.

Both are libpq connections from this process to one PostgreSQL with fsync off, and both verify the
same P-256 certificate. The counter and the journal are on.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from psycopg import pq
from support.postgres import Postgres

WARM_UP = 20
ROUNDS = 300


def measure(sk_soft: Path) -> tuple[float, float]:
    """The median microseconds of a fido2tls login and of a TLS and SCRAM one, taken in turns."""
    with Postgres() as postgres, tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as running:
        postgres.sql("CREATE ROLE keyed LOGIN; CREATE ROLE scram LOGIN PASSWORD 'bench' IN ROLE by_scram")
        env = {name: value for name, value in os.environ.items() if not name.startswith(("PG", "SK_SOFT_"))}
        env |= {"SK_SOFT_HOME": f"{folder}/token", "SK_SOFT_UPSTREAM": postgres.url}
        subprocess.run([sk_soft, "pg", "register", "keyed"], env=env, check=True, stdout=subprocess.DEVNULL)

        server = running.enter_context(end(sk_soft, env, "serve", "--listen=0", f"--cert={postgres.pem}"))
        host, port = server.split(":")
        env |= {
            "PGHOST": host,
            "PGPORT": port,
            "PGSSLMODE": "verify-full",
            "PGSSLROOTCERT": str(postgres.pem),
        }
        socket = Path(running.enter_context(end(sk_soft, env, "connect")))

        by_key = f"host={socket.parent} port=5432 user=keyed sslmode=disable"
        by_password = (
            f"host=127.0.0.1 port={postgres.port} user=scram password=bench"
            f" sslmode=verify-full sslrootcert={postgres.pem}"
        )
        times = [(log_in(by_key), log_in(by_password)) for _ in range(WARM_UP + ROUNDS)][WARM_UP:]
    return statistics.median(key for key, _ in times), statistics.median(scram for _, scram in times)


@contextlib.contextmanager
def end(sk_soft: Path, env: dict[str, str], *arguments: str) -> Iterator[str]:
    """Runs `sk-soft pg ARGUMENTS` and gives the address that it prints."""
    command = [str(sk_soft), "pg", *arguments]
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            address = process.stdout.readline().strip() if process.stdout else ""
            if not address:
                raise RuntimeError(f"{command} did not start: {process.communicate()[1]}")
            yield address
        finally:
            process.terminate()


def log_in(settings: str) -> float:
    """The microseconds until a new connection is ready for a query."""
    start = time.perf_counter()
    connection = pq.PGconn.connect(f"{settings} dbname=postgres gssencmode=disable".encode())
    elapsed = time.perf_counter() - start
    if connection.status != pq.ConnStatus.OK:
        raise RuntimeError(connection.get_error_message())
    connection.finish()
    return elapsed * 1e6


if __name__ == "__main__":
    fido2tls, scram = measure(Path(sys.argv[1]))
    print(f"fido2tls {fido2tls:.0f} µs, TLS and SCRAM {scram:.0f} µs, ratio {fido2tls / scram:.2f}")
