"""A copy of an installed library in which any one refusal can be switched off, in a process of its own."""

import contextlib
import importlib.metadata
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sk_soft import Token

HERE = Path(__file__).parent
NODE_MODULES = HERE.parent / "target/node/node_modules"


@dataclass
class Outcome:
    record: dict[str, Any] | None
    """What the site stores for the credential, if the library took the response."""
    error: str | None
    met: list[str]
    """The refusals that the response ran into, in order, also one that was switched off."""


@dataclass
class Library:
    version: str
    refusals: dict[str, str]
    """Each one's FILE:LINE, and how it starts."""
    process: subprocess.Popen[str]

    def verify(self, request: dict[str, Any], disabled: str | None) -> Outcome:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request | {"disabled": disabled}), file=self.process.stdin, flush=True)
        return Outcome(**json.loads(self.process.stdout.readline()))


def _instrument(folder: Path, pattern: str, keyword: str, guard: str) -> dict[str, str]:
    """Puts `guard` before each line that starts with `keyword`, and returns those lines."""
    refusals = {}
    for path in sorted(folder.rglob(pattern)):
        lines = path.read_text().split("\n")
        for at, line in enumerate(lines):
            if found := re.match(rf"( *)({keyword}\b.*)", line):
                name = f"{path.relative_to(folder)}:{at + 1}"
                refusals[name] = found[2] + (lines[at + 1].strip() if line.endswith(("(", "{")) else "")
                lines[at] = found[1] + guard.format(json.dumps(name)) + found[2]
        path.write_text("\n".join(lines))
    return refusals


@contextlib.contextmanager
def _start(version: str, refusals: dict[str, str], *command: str | Path) -> Iterator[Library]:
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Library(version, refusals, process)


def py_webauthn(scratch: Path, token: Token) -> contextlib.AbstractContextManager[Library]:
    installed = importlib.metadata.distribution("webauthn")
    source, copy = str(installed.locate_file("webauthn")), scratch / "webauthn"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    refusals = _instrument(copy, "*.py", "raise", 'if __import__("__main__").refuses({}): ')
    # Beside the copy, it imports that.
    verifier = shutil.copy(HERE / "verify.py", scratch)
    return _start(installed.version, refusals, sys.executable, verifier, token("attestation-root"))


def simplewebauthn(scratch: Path, token: Token) -> contextlib.AbstractContextManager[Library]:
    copy = shutil.copytree(NODE_MODULES / "@simplewebauthn/server", scratch / "server")
    (scratch / "node_modules").symlink_to(NODE_MODULES.resolve())
    refusals = _instrument(copy / "esm", "*.js", "throw", "if (globalThis.refuses({})) ")
    version = json.loads((copy / "package.json").read_text())["version"]
    # A CRL that got past a disabled refusal would stay in the cache, and pass from then on.
    revocation = copy / "esm/helpers/isCertRevoked.js"
    revocation.write_text(revocation.read_text().replace("if (cached)", "if (false)"))
    # Metadata is loaded for a whole copy.
    shutil.copytree(copy, scratch / "server-with-metadata")
    verifier = shutil.copy(HERE / "verify.mjs", scratch)
    return _start(
        version, refusals, "node", "--no-warnings", verifier, token("attestation-root"), token("metadata")
    )


LIBRARIES = {"webauthn": py_webauthn, "simplewebauthn": simplewebauthn}
