"""OpenSSH's own regression scripts, with our library in the place of sk-dummy.so."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from support.ports import reserve_port

SUITE = Path("/usr/lib/openssh/regress")
QUICK = "keytype sshsig agent hostkey-agent"
SLOW = (
    "cert-userkey cert-hostkey agent-restrict keygen-change keygen-comment keygen-convert limit-keytype krl"
)
# The others enrol security keys, but never sign with one.
SIGNING = {"keytype", "sshsig", "agent", "hostkey-agent", "cert-userkey", "cert-hostkey"}


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "script", [*QUICK.split(), *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW.split())]
)
def test_regression_script(sk, library, script):
    # A short path, because the scripts make sockets in it.
    with tempfile.TemporaryDirectory(prefix="sk-soft-") as folder, reserve_port() as reserved:
        suite = shutil.copytree(SUITE, Path(folder) / "suite", symlinks=True)
        shutil.copy(library, suite / "misc/sk-dummy/sk-dummy.so")
        runner = suite / "run-tests"
        runner.write_text(runner.read_text().replace(str(SUITE), str(suite)))
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        arguments = [folder, "t-exec", f"LTESTS={script}", "SUDO="]
        result = sk.execute(
            runner, *arguments, env={"TEST_SSH_PORT": reserved.getsockname()[1]}, timeout=1400
        )

    assert any(line.startswith("ok ") for line in result.stdout.splitlines()), result.stdout
    done = {entry["operation"] for entry in sk.journal() if entry["result"] == "ok"}
    assert done == ({"enroll", "sign"} if script in SIGNING else {"enroll"})
