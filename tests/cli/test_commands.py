"""The commands that set a token up and lead clients to it."""

import os
import re
import signal
from pathlib import Path

import pytest
from support.command import snapshot

AWKWARD = """a b'c"d$(touch owned)`e`\\f"""


def subcommands(sk, path=()):
    text = sk(*path, "--help").stdout
    yield path, text
    listing = re.search(r"^Commands:\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)
    for name in re.findall(r"^  (\S+)", listing[1] if listing else "", re.MULTILINE):
        if name != "help":
            yield from subcommands(sk, (*path, name))


def test_every_command_has_examples_and_takes_home(sk):
    helps = dict(subcommands(sk))
    assert {("init",), ("key", "add"), ("pg", "sandbox"), ("device",)} <= set(helps)
    assert [path for path, text in helps.items() if "Examples:" not in text or "--home" not in text] == []


def test_help_groups_every_command_and_starts_with_check(sk):
    text = sk("--help").stdout
    listed = re.findall(r"^  ([a-z][a-z-]+)  ", text, re.MULTILINE)
    assert listed[0] == "check" and "\n Use the key\n  run " in text
    sk("man", "man")
    assert all(re.match(rf"sk-soft(-({'|'.join(listed)}))?\b[.-]", it.name) for it in sk.folder.glob("man/*"))


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("noup", "no-up"),
        ("counter_rolback", "counter-rollback"),
        ("badsignature", "bad-signature"),
        ("zzz", None),
    ],
)
def test_a_misspelt_fault_gets_one_guess(sk, slip, meant):
    said = sk("fault", "add", slip, status=2).stderr
    assert f"did you mean {meant}" in said if meant else "did you mean" not in said
    assert len(said) < 250


def test_init_replaces_a_token_only_by_force(sk):
    sk("init", "--seed", "one", "--pin", "1234")
    line = sk("key", "add").stdout
    sk("counter", "9")
    sk("fault", "add", "no-up")
    (sk.home / "notes.txt").write_text("mine")
    before = snapshot(sk.home)
    assert "already exists" in sk("init", status=1).stderr
    assert "at least 4 characters" in sk("init", "--force", "--pin", "123", status=1).stderr
    assert snapshot(sk.home) == before

    sk("init", "--force", env={"SK_SOFT_SEED": "one"})
    assert (sk("counter").stdout, sk("pin").stdout) == ("0\n", "not set\n")
    assert sk.json("key", "list") == sk.json("fault", "list") == sk.journal() == []
    assert sk("key", "add").stdout == line
    assert (sk.home / "notes.txt").read_text() == "mine"


def test_a_shared_folder_keeps_its_mode(sk):
    sk.folder.chmod(0o755)
    (sk.folder / "other").touch()
    sk("init", "--home", ".")
    assert sk.folder.stat().st_mode & 0o777 == 0o755


def test_the_pin_is_read_from_input_and_cleared(sk, provider):
    sk("pin", "set", "-", input="\ufeff12 34\r\n")
    assert provider.resident_keys(pin=b"12 34") == []
    assert "at most 63 bytes" in sk("pin", "set", "é" * 32, status=1).stderr
    sk("pin", "clear")
    assert provider.resident_keys() == []
    assert "has no PIN" in sk("pin", "unblock", status=1).stderr


def test_env_survives_awkward_paths(sk):
    env = {"XDG_CACHE_HOME": sk.folder / AWKWARD / "cache"}
    script = (
        'eval "$(sk-soft env --home "$1")"; cd /; ssh-keygen -q -t ecdsa-sk -N "" -f "$SK_SOFT_HOME/id"; env'
    )
    for shell in ("sh", "bash"):
        lines = sk.execute(shell, "-ec", script, shell, f"{AWKWARD}/{shell}", env=env).stdout.splitlines()
        plain = sk("env", "--plain", "--home", f"{AWKWARD}/{shell}", env=env).stdout.splitlines()
        provider = sk("provider", env=env).stdout.strip()
        home = sk.folder / AWKWARD / shell
        names = ("SSH_SK_PROVIDER", "PGFIDO2PROVIDER", "PGSKPROVIDER")
        assert plain == [f"SK_SOFT_HOME={home}", *(f"{name}={provider}" for name in names)]
        assert set(plain) <= set(lines)
        assert (home / "token.json").exists()
    assert not (sk.folder / "owned").exists()
    assert "line break" in sk("env", "--plain", "--home", "a\nPATH=b", status=1).stderr


def test_env_clean_takes_away_another_key_and_a_lie(sk):
    stray = {"SK_SOFT_FAULTS": "misspelt", "SK_SOFT_DEVICE": "/dev/null", "PGFIDO2PIN": "1234"}

    def left_by(option):
        script = f'eval "$(sk-soft env {option})"; env'
        lines = sk.execute("sh", "-ec", script, env=stray | {"SK_SOFT_SEED": "mine"}).stdout.splitlines()
        assert {"SK_SOFT_SEED=mine", f"SK_SOFT_HOME={sk.home}"} <= set(lines)
        return {line.partition("=")[0] for line in lines} & set(stray)

    assert left_by("") == set(stray) and left_by("--clean") == set()
    assert {f"{name}=" for name in stray} <= set(sk("env", "--plain", "--clean").stdout.splitlines())


def test_the_cached_provider_is_written_once_and_mended(sk, library):
    env = {"XDG_CACHE_HOME": sk.folder / "cache"}
    path = Path(sk("provider", env=env).stdout.strip())
    inode = path.stat().st_ino
    sk("provider", env=env)
    assert path.stat().st_ino == inode
    path.write_bytes(b"cut")
    sk("provider", env=env)
    assert path.read_bytes() == library.read_bytes()
    assert "set XDG_CACHE_HOME" in sk("provider", env={"XDG_CACHE_HOME": "/dev/null"}, status=1).stderr


def test_run_passes_on_status_and_signals(sk):
    sk.run("sh", "-c", "exit 7", status=7)
    assert 'cannot run "no-such-program"' in sk.run("no-such-program", status=1).stderr
    with sk.start("sk-soft", "run", "--", "sh", "-c", "echo ready; exec sleep 100") as process:
        assert process.stdout.readline() == "ready\n"
        process.terminate()
        assert process.wait() == -signal.SIGTERM


def test_run_adds_to_the_inherited_faults(sk):
    shown = sk.run(
        "printenv", "SK_SOFT_FAULTS", faults=[" NO-UV, counter = 3"], env={"SK_SOFT_FAULTS": "no-up"}
    )
    assert shown.stdout == "no-up,no-uv,counter=3\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "--fault", "no-pu", "--", "touch", "ran"], "did you mean no-up?"),
        (["run", "--fault", "", "--", "touch", "ran"], '""; `sk-soft fault kinds` lists the faults'),
        (["fault", "add", "counter=x"], "write counter=N"),
        (["fault", "add", "no-up", "--times", "0"], "--times"),
        (["counter", "4294967296"], "4294967295"),
        (["check", "--expect", "no-up", "--", "touch", "ran"], "FAULT=accept"),
        (["check", "--only", "low-s", "--", "touch", "ran"], "add one with --expect"),
    ],
)
def test_usage_errors_exit_2_and_do_nothing(sk, arguments, cause):
    assert cause in sk(*arguments, status=2).stderr
    assert list(sk.folder.iterdir()) == []


def test_a_misspelt_variable_stops_run_but_not_the_mending(sk):
    env = {"SK_SOFT_FAULTS": "no-pu"}
    assert "SK_SOFT_FAULTS: unknown fault" in sk.run("true", env=env, status=2).stderr
    sk("init", env=env)
    (sk.home / "faults.json").write_text("damaged")
    sk("fault", "clear", env=env)
    assert sk.json("fault", "list") == []


def test_a_closed_pipe_ends_a_listing_quietly(sk):
    reader, writer = os.pipe()
    os.close(reader)
    with sk.start("sk-soft", "fault", "kinds", stdout=writer) as process:
        os.close(writer)
        assert (process.stderr.read(), process.wait()) == ("", -signal.SIGPIPE)
