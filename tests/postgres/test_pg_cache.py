"""The sandbox's cached cluster, seen through an installation that counts its runs of initdb."""

import fcntl
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support.postgres import programs

# It has a share folder of its own, and copies a cluster that the real initdb has made once.
INITDB = """#!/bin/sh
here=${0%/*}
case "$*" in *--show*) printf 'share_path=%s\\nPGPATH=%s\\n' "$here/share" "$here" >&2; exit; esac
echo >>"$here/runs"
[ -d "$here/made" ] || { REAL/initdb "$@" && cp -r data "$here/made"; exit; }
[ ! -e "$here/rebuild" ] || { rm "$here/rebuild"; echo >>"$here/share/postgres.bki"; }
cp -r "$here/made" data && chmod 700 data
"""


class Installation:
    def __init__(self, user):
        self.user, self.folder = user, user.folder / "pg"
        self.cache = Path(user.env["XDG_CACHE_HOME"], "sk-soft", f"clusters-{user.folder.stat().st_uid}")
        user.execute("sh", "-c", "mkdir -p pg/share && : >pg/runs && echo 1 >pg/share/postgres.bki")
        scripts = {"initdb": INITDB, "postgres": '#!/bin/sh\nexec REAL/postgres "$@"\n'}
        for name, script in scripts.items():
            (self.folder / name).write_text(script.replace("REAL", str(programs())))
            (self.folder / name).chmod(0o755)

    def sandbox(self, *options, query="select 1", **more):
        script = 'psql "$SK_SOFT_UPSTREAM" -XAtqc "$0"'
        return self.user("pg", "sandbox", "--pg-bin=pg", *options, "sh", "-c", script, query, **more).stdout

    def runs_initdb(self, **options):
        before = (self.folder / "runs").read_text()
        assert self.sandbox(**options) == "1\n"
        return (self.folder / "runs").read_text() != before


@pytest.fixture
def installation(unprivileged):
    return Installation(unprivileged)


def change_unnoticeably(path, old, new):
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_initdb_runs_once_for_each_build(installation):
    assert [installation.runs_initdb() for _ in range(2)] == [True, False]
    change_unnoticeably(installation.folder / "postgres", b"\nexec ", b"\nexec\t")
    assert installation.runs_initdb()
    change_unnoticeably(installation.folder / "share/postgres.bki", b"1", b"2")
    (installation.folder / "rebuild").touch()
    assert [installation.runs_initdb() for _ in range(3)] == [True, True, False]
    assert len(list(installation.cache.iterdir())) == 1


def test_nothing_of_one_sandbox_reaches_the_next(installation):
    installation.sandbox("--password", "sesame", query="create table mine ()")
    left = "select to_regclass('mine'), count(rolpassword) from pg_authid"
    assert installation.sandbox(query=left) == "|0\n"


def test_what_a_crash_or_a_stuck_process_leaves_does_no_harm(installation):
    installation.sandbox()
    (entry,) = installation.cache.iterdir()
    change_unnoticeably(entry, b"max_connections", b"max_Connections")
    for name in ("unfinished", "abandoned"):
        installation.user.execute("touch", "-d", "31 days ago", installation.cache / name)
    stuck = os.open(installation.cache, os.O_RDONLY)
    fcntl.flock(stuck, fcntl.LOCK_EX)
    assert installation.runs_initdb()
    os.close(stuck)
    os.truncate(entry, 1_000_000)
    assert [installation.runs_initdb() for _ in range(2)] == [True, False]
    assert list(installation.cache.iterdir()) == [entry]


def test_sandboxes_may_race_to_fill_it(installation):
    installation.sandbox()
    shutil.rmtree(installation.cache)
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda _: installation.sandbox(), range(3))) == ["1\n"] * 3
    assert not installation.runs_initdb()


def test_a_folder_that_others_can_write_to_is_not_used(installation):
    installation.sandbox()
    installation.cache.chmod(0o777)
    assert installation.runs_initdb()


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_neither_trusts_nor_spoils_another_users_cache(sk, installation):
    installation.sandbox()
    planted = installation.cache.with_name("clusters-0")
    installation.user.execute("cp", "-a", installation.cache, planted)
    installation.user.execute("chmod", "-R", "a+rwX", "pg/made", "pg/runs")
    installation.user.folder.chmod(0o755)
    env = {"XDG_CACHE_HOME": installation.cache.parent.parent}
    sk("pg", "sandbox", "--pg-bin", installation.folder, "true", env=env)
    assert (installation.folder / "runs").read_text() == "\n\n"
    assert [entry.owner() for entry in planted.iterdir()] == ["nobody"]
    assert not installation.runs_initdb()
