"""Builds the fuzz targets, seeds them from the tests, runs each within its limits, and prints a table."""

import argparse
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import seeds
from support import ROOT

TARGETS = re.findall(r'^    \("(\w+)", ', (ROOT / "fuzz/src/main.rs").read_text(), re.MULTILINE)
PROGRAM = ROOT / "target/fuzz/sk-soft-fuzz"
WORK = ROOT / "target/fuzz/work"

MIB = 1 << 20
RESIDENT_LIMIT = 512 * MIB
# Also stops one huge allocation that is never touched.
ADDRESS_LIMIT = 1024 * MIB
SECONDS_FOR_AN_INPUT = 20


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"default: {' '.join(TARGETS)}")
    parser.add_argument("--seconds", type=positive, default=300, help="for each target (%(default)s)")
    parser.add_argument("--inputs", type=positive, default=10**9, help="the most for each (%(default)s)")
    parser.add_argument("--jobs", type=positive, default=2, help="targets at a time (%(default)s)")
    options = parser.parse_args()
    targets = list(dict.fromkeys(options.targets)) or TARGETS
    if unknown := [target for target in targets if target not in TARGETS]:
        parser.error(f"there is no target {unknown[0]}; the targets are: {' '.join(TARGETS)}")

    # As after Ctrl-C, the scratch folder goes on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    build = ["cargo", "build", "--locked", "--profile=fuzz", "--package=sk-soft-fuzz", "--features=link"]
    subprocess.run(build, env=os.environ | {"RUSTC_WRAPPER": str(ROOT / "fuzz/instrument")}, check=True)
    seeds.provide(WORK, [target for target in targets if not (WORK / target / "seeds").exists()])

    # The targets' tokens are synced at every change, which only memory does quickly.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, ThreadPoolExecutor(options.jobs) as pool:
        # A rebuild must not change the program in the middle of a run.
        program = Path(shutil.copy(PROGRAM, WORK / f"running-{os.getpid()}"))
        try:
            print("| Target | Seeds | Seconds | Processor seconds | Inputs | Edges | Peak MiB | Result |")
            print("|---|---|---|---|---|---|---|---|", flush=True)
            runs = pool.map(lambda it: run(program, it, scratch, options.seconds, options.inputs), targets)
            return 0 if all(list(runs)) else 1
        finally:
            pool.shutdown(cancel_futures=True)
            program.unlink()


def positive(text: str) -> int:
    """To libFuzzer, 0 means no limit."""
    if not 0 < int(text) < 2**31:
        raise ValueError(text)
    return int(text)


def run(program: Path, target: str, scratch: str, seconds: int, inputs: int) -> bool:
    """Prints the target's row. Gives whether it found nothing."""
    folder = WORK / target
    (folder / "corpus").mkdir(exist_ok=True)
    flags = {
        "max_total_time": seconds,
        "runs": inputs,
        "timeout": SECONDS_FOR_AN_INPUT,
        "rss_limit_mb": RESIDENT_LIMIT // MIB,
        "max_len": seeds.MAX_LEN,
        "dict": folder / "words",
        "artifact_prefix": f"{folder}/",
        # An input that makes an RSA key would otherwise take most of the time.
        "entropic_scale_per_exec_time": 1,
        "print_final_stats": 1,
        # The token warns of each fault that does not fire.
        "close_fd_mask": 2,
    }
    command = [str(program), *(f"-{name}={value}" for name, value in flags.items()), "corpus", "seeds"]
    # None of the user's own tokens, services or passwords is within reach.
    env = {"FUZZ_TARGET": target, "HOME": scratch, "TMPDIR": scratch, "PGSYSCONFDIR": scratch}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=env, stderr=log)
        resource.prlimit(process.pid, resource.RLIMIT_AS, (ADDRESS_LIMIT, ADDRESS_LIMIT))
        _, status, usage = os.wait4(process.pid, 0)
    said = (folder / "log").read_text(errors="replace")

    def last(pattern: str) -> str:
        found = re.findall(pattern, said)
        return f"{int(found[-1]):,}" if found else ""

    row = [
        f"`{target}`",
        last(r"seed corpus: files: (\d+)"),
        last(r"Done \d+ runs in (\d+) second"),
        f"{usage.ru_utime + usage.ru_stime:.0f}",
        last(r"number_of_executed_units: +(\d+)"),
        last(r"cov: (\d+)"),
        last(r"peak_rss_mb: +(\d+)"),
        f"failed: {folder / 'log'}" if status else "passed",
    ]
    print(f"| {' | '.join(row)} |", flush=True)
    for finding in re.findall(r"Test unit written to (.*)", said):
        print(f"To see why: FUZZ_TARGET={target} {PROGRAM} {finding}", file=sys.stderr)
    return status == 0


if __name__ == "__main__":
    sys.exit(main())
