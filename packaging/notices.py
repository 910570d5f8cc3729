"""Gathers the licences of the code that is linked into the packages, which must travel with it."""

import json
import re
import subprocess
from collections import defaultdict
from pathlib import Path

# The command, and the two libraries that it carries.
LINKED = ["--package=sk-soft-cli", "--package=sk-soft", "--package=sk-soft-preload"]
FEATURES = ["--locked", "--features=sk-soft-cli/vendored-openssl"]
LICENCE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)
PREAMBLE = """\
sk-soft is built with the Rust standard library (MIT OR Apache-2.0) and with the code below.
Each licence follows the list of those that it covers.
"""


def notices(workspace: Path, host: str) -> str:
    def cargo(*words: str) -> str:
        return subprocess.check_output(["cargo", *words, *FEATURES], cwd=workspace, text=True)

    # Unlike the metadata, the tree leaves out what only tests, macros and unused features need.
    tree = cargo("tree", *LINKED, "--edges=normal,no-proc-macro", "--prefix=none")
    linked = set(re.findall(r"^(\S+) v(\S+)", tree, re.MULTILINE))
    covered = defaultdict(list)
    for crate in json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={host}"))["packages"]:
        name, version, folder = crate["name"], crate["version"], Path(crate["manifest_path"]).parent
        if name == "openssl-src":
            title, folder = f"OpenSSL {version.partition('+')[2]} (Apache-2.0)", folder / "openssl"
        elif crate["source"] and (name, version) in linked:
            title = f"{name} {version} ({crate['license']})"
        else:
            continue
        for text in licences(folder) or ["These come with no text of their licence."]:
            covered[text].append(title)
    sections = ["\n".join(["=" * 79, *titles, "", text, ""]) for text, titles in covered.items()]
    return "\n".join([PREAMBLE, *sections])


def licences(folder: Path) -> list[str]:
    files = [path for path in sorted(folder.iterdir()) if LICENCE.match(path.name) and path.is_file()]
    return [path.read_text("utf-8", "replace").strip() for path in files]
