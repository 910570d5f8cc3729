"""Signs from racing processes that are killed at random, then logs in to PostgreSQL again and again."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import logins
import signatures
from support.command import SkSoft


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("sk_soft", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--signatures", type=count, default=1_000_000, help="0 skips these (%(default)s)")
    parser.add_argument("--kills", type=count, default=10_000, help="among the signatures (%(default)s)")
    parser.add_argument("--logins", type=count, default=20_000, help="0 skips these (%(default)s)")
    parser.add_argument("--minutes", type=count, default=30, help="until it gives up (%(default)s)")
    options = parser.parse_args()
    if not options.signatures and not options.logins:
        parser.error("there is nothing to do")
    deadline = time.monotonic() + 60 * options.minutes
    # As after Ctrl-C, the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    for name in [name for name in os.environ if name.startswith(("SK_SOFT_", "PG"))]:
        del os.environ[name]
    failures = []
    with tempfile.TemporaryDirectory(prefix="sk-soft-soak-") as scratch:
        # A rebuild must not change the command in the middle of a run.
        shutil.copy(options.sk_soft, Path(scratch, "sk-soft"))
        env = os.environ | {"PATH": f"{scratch}:{os.environ['PATH']}", "XDG_CACHE_HOME": f"{scratch}/cache"}

        def new_token() -> SkSoft:
            return SkSoft(env, Path(tempfile.mkdtemp(dir=scratch)))

        if options.signatures:
            failures += signatures.soak(new_token(), options.signatures, options.kills, deadline)
        if options.logins:
            failures += logins.soak(new_token(), options.logins, deadline)
    for failure in failures:
        print(f"FAILED: {failure}", file=sys.stderr)
    return 1 if failures else 0


def count(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
