"""A stock headless browser on passkey.html, which runs the ceremonies that a test hands it.

with open_page(sk, chromium(sk)) as page:
    page.begin("create", options)
    credential = page.outcome()
"""

import contextlib
import json
import queue
import threading
from pathlib import Path

import pytest

from .web import serving

SECONDS = 120


def chromium(sk):
    # Its sandbox refuses root, and needs a user namespace, which not every container gives.
    probe = sk.execute("sh", "-c", '[ "$(id -u)" != 0 ] && unshare --user true', status=None)
    return [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
        "--enable-logging=stderr",
        # The address bar's own pages would take half of the processor time.
        "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup",
        "--user-data-dir=profile",
        *(["--no-sandbox"] if probe.returncode else []),
    ]


def firefox(sk):
    sk.execute("mkdir", "profile")
    # Offline, it still reaches localhost.
    return ["firefox-esr", "--headless", "--offline", "--no-remote", "--profile", "profile"]


class Page:
    """passkey.html, as the test sees it."""

    def __init__(self, log):
        self._outcomes, self._ceremonies = queue.Queue(), queue.Queue()
        self._log = log
        self.abort = threading.Event()
        self.origin = None

    def answer(self, path, body):
        if path == "/next":
            self._outcomes.put(json.loads(body))
            return self._ceremonies.get()
        if path == "/abort":
            self.abort.wait()
        return Path(__file__).with_name("passkey.html").read_text()

    def begin(self, method, options, abortable=False):
        """Starts "create" or "get" with options in their JSON form. Setting `abort` ends an abortable one."""
        self._ceremonies.put(json.dumps({"method": method, "options": options, "abortable": abortable}))

    def outcome(self):
        """What the page reports next. If it is silent, only the browser's log can say why."""
        try:
            return self._outcomes.get(timeout=SECONDS)
        except queue.Empty:
            pytest.fail(f"the page was silent for {SECONDS} s. The browser logged:\n{self._log.read_text()}")


@contextlib.contextmanager
def open_page(sk, browser):
    """Runs the command `browser` with the page's address, and gives the page once it is ready."""
    path = sk.folder / "browser.log"
    page = Page(path)
    with serving(page.answer) as port, path.open("w") as log:
        page.origin = f"http://localhost:{port}"
        with sk.start(*browser, page.origin, stdout=log, stderr=log):
            assert page.outcome() == "ready"
            yield page
