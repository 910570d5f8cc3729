"""Runs `sk-soft` and other programs in one folder, on one token."""

import contextlib
import json
import os
import pwd
import signal
import subprocess
import time


class SkSoft:
    def __init__(self, env, folder, user=None):
        self.folder = folder
        self.home = folder / "token"
        self.env = env | {"SK_SOFT_HOME": str(self.home)}
        self._as_user = {"user": user, "group": pwd.getpwnam(user).pw_gid, "extra_groups": []} if user else {}

    def __call__(self, *args, **options):
        """Runs `sk-soft ARGS`; the options are those of `execute`."""
        return self.execute("sk-soft", *args, **options)

    def json(self, *args):
        return json.loads(self(*args, "--json").stdout)

    def run(self, *command, faults=(), **options):
        """Runs a client under `sk-soft run`."""
        return self("run", *(f"--fault={fault}" for fault in faults), "--", *command, **options)

    def journal(self, operation=None):
        return [entry for entry in self.json("log") if operation in (None, entry["operation"])]

    def execute(self, *command, status=0, input="", timeout=120, env=None):
        """Runs any program to its end. It must exit with `status`, unless that is None."""
        with self.start(*command, env=env, stdin=subprocess.PIPE) as process:
            stdout, stderr = process.communicate(input, timeout)
        assert status in (None, process.returncode), f"{command} gave {process.returncode}:\n{stdout}{stderr}"
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    @contextlib.contextmanager
    def start(self, *command, env=None, **options):
        """Starts any program with no terminal, and ends its process group if it still runs at the end."""
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            [str(word) for word in command],
            cwd=self.folder,
            env=self.env | {name: str(value) for name, value in (env or {}).items()},
            text=True,
            start_new_session=True,
            **self._as_user | streams | options,
        ) as process:
            try:
                yield process
            finally:
                _end(process)


def _end(process):
    for ending in (signal.SIGTERM, signal.SIGKILL):
        if process.poll() is None:
            os.killpg(process.pid, ending)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(20)


def wait_until(condition, what, timeout=60):
    """Returns the first true value of `condition`, for changes that announce themselves in no other way."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


def snapshot(folder, skip=()):
    """Every file under `folder` with its bytes, to show that nothing changed."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name not in skip)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
