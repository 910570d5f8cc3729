"""The application around a WebAuthn library: accounts, one ceremony at a time, and four addresses.

It does only what the libraries' manuals leave to an application: it keeps the challenge, finds the
credential, checks whose it is, and stores the counter. Every other verdict is the library's.
"""

import base64
import contextlib
import json
import os
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text):
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


@dataclass
class Account:
    name: str
    handle: bytes = field(default_factory=lambda: os.urandom(16))


class Site:
    """`library` has `creation_options`, `register`, `request_options` and `log_in`.

    Without `?user=`, a registration is for a new account, and a login for the latest one registered.
    `?user=` with no name starts a login with no allow list.
    """

    def __init__(self, library):
        self.library = library
        self.accounts, self.credentials = {}, {}
        self.latest = self.pending = None

    def answer(self, path, user, response):
        pending, self.pending = self.pending, None
        match path:
            case "/register/options":
                name = user or f"user{len(self.accounts)}"
                account = self.accounts.setdefault(name, Account(name))
                options, state = self.library.creation_options(account, self.ids(account))
            case "/login/options":
                account = self.latest if user is None else self.accounts.get(user)
                options, state = self.library.request_options(self.ids(account))
            case "/register":
                return self.register(*pending, response)
            case "/login":
                return self.log_in(*pending, response)
        self.pending = (account, state)
        return options

    def ids(self, account):
        return [id for id, (owner, _) in self.credentials.items() if owner is account]

    def register(self, account, state, response):
        id, record = self.library.register(state, response)
        assert id not in self.credentials, "the credential is registered already"
        self.credentials[id], self.latest = (account, record), account
        return {"user": account.name}

    def log_in(self, account, state, response):
        id, handle = decode(response["rawId"]), response["response"].get("userHandle")
        assert id in self.credentials, "the credential is unknown"
        owner, record = self.credentials[id]
        assert account in (owner, None), "the credential is another account's"
        assert decode(handle) == owner.handle if handle else account, "the user handle is not the owner's"
        self.credentials[id] = (owner, self.library.log_in(state, response, record))
        return {"user": owner.name}


@contextlib.contextmanager
def serving(make_library):
    """Gives the site's address. `make_library(address)` is called once that is known."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            user = dict(parse_qsl(url.query, keep_blank_values=True)).get("user")
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            try:
                status, reply = 200, site.answer(url.path, user, body and json.loads(body))
            except Exception as error:
                status, reply = 400, {"error": f"{type(error).__name__}: {error}"}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        do_POST = do_GET

        def log_request(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        address = f"http://localhost:{server.server_port}"
        site = Site(make_library(address))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield address
        finally:
            server.shutdown()
