"""The tutorials and the README, typed into a shell. Each command prints what the page shows."""

import contextlib
import re
import subprocess
import sys

import pytest
from support import ROOT
from support.manual import PAGES
from support.ports import reserve_port

# The one command that the reader leaves running, in another terminal.
SITE = "venv/bin/python app.py"
ENDED = "the command ended with "


def commands(page):
    """Each command, and the output that is shown for it."""
    for language, block in re.findall(r"^```(sh|console)\n(.*?)^```$", page, re.DOTALL | re.MULTILINE):
        if language == "sh":
            yield block, ""
        else:
            for command, shown in re.findall(r"^\$ (.*\n(?:> .*\n)*)((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
                yield command.replace("\n> ", "\n"), shown


def follow(sk, name, port=8000):
    """Returns the exit status of each `sk-soft check`."""
    # With SK_SOFT_PRELOAD set, `device` never picks uhid, whose keys the other tests would see.
    env = {"source": ROOT, "SK_SOFT_PRELOAD": ":"}
    statuses = []
    with sk.start("bash", stdin=subprocess.PIPE, env=env) as shell, contextlib.ExitStack() as site:
        for command, shown in commands(PAGES[name].read_text().replace(":8000", f":{port}")):
            if command.strip() == SITE:
                site.close()
                printed = site.enter_context(sk.start(sys.executable, "app.py", port)).stdout.readline()
            else:
                print(f"{{ {command}}} </dev/null 2>&1; echo {ENDED}$?", file=shell.stdin, flush=True)
                printed = ""
                while ENDED not in printed:
                    line = shell.stdout.readline()
                    assert line, f"the shell has ended after: {printed}"
                    printed += line
                printed, status = printed.split(ENDED)
                if "sk-soft check" in command:
                    statuses.append(int(status))
            pattern = ".*".join(map(re.escape, re.split(r"\.\.\.\n?", shown)))
            assert re.fullmatch(pattern, printed, re.DOTALL), f"$ {command}{printed}"
    return statuses


@pytest.mark.parametrize("name", ["postgresql", "ssh", pytest.param("passkey-site", marks=pytest.mark.slow)])
def test_a_tutorial_finds_its_bug_and_mends_it(sk, name):
    with reserve_port() as reservation:
        statuses = follow(sk, f"tutorial/{name}.md", reservation.getsockname()[1])
    assert (statuses[0], statuses[-1]) == (1, 0)


def test_the_readme(sk):
    login = sk.folder / "login"
    login.write_text("#!/bin/sh\nexec sk-soft pg sandbox -- sk-soft pg connect -- psql -Xc select\n")
    login.chmod(0o755)
    follow(sk, "../README.md")
