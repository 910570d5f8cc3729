"""The planted site's tables, in one SQLite file that all its copies share."""

import contextlib
import fcntl
import os
import sqlite3
import time

SCHEMA = """
    create table if not exists site (secret, requests, busy_until);
    create table if not exists accounts (name primary key, handle);
    create table if not exists sessions (id primary key, user, named);
    create table if not exists challenges (ticket, ceremony, challenge, user, handle, issued, session);
    create index if not exists challenges_by_session on challenges (session);
    create table if not exists spent (ticket primary key);
    create table if not exists keys (id, owner, handle, key, counter, flags, removed, is_disabled, strikes);
    create index if not exists keys_by_id on keys (id);
    create index if not exists keys_by_owner on keys (owner);
"""
# How long a site with a race takes between its check and its write.
RACE_SECONDS = 0.05


class Store:
    def __init__(self, path):
        # A waiting copy wakes as soon as this lock is free, where SQLite's own would poll.
        self._lock = os.open(f"{path}.lock", os.O_CREAT | os.O_RDWR)
        with self.alone():
            self._db = sqlite3.connect(path, isolation_level=None)
            self._db.row_factory = sqlite3.Row
            self._db.executescript(f"pragma synchronous = off; pragma journal_mode = memory; {SCHEMA}")
            if not self.one("select * from site"):
                self.run("insert into site values (?, 0, 0)", os.urandom(32))
            self.secret = self.one("select secret from site")["secret"]

    @contextlib.contextmanager
    def alone(self):
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(self._lock, fcntl.LOCK_UN)

    def let_others_in(self):
        """Opens the window of a race, inside `alone`."""
        fcntl.flock(self._lock, fcntl.LOCK_UN)
        time.sleep(RACE_SECONDS)
        fcntl.flock(self._lock, fcntl.LOCK_EX)

    def run(self, statement, *values):
        return self._db.execute(statement, values).fetchall()

    def one(self, statement, *values):
        return next(iter(self.run(statement, *values)), None)
