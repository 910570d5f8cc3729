"""examples/passkey-site works in a browser, has the one bug that the tutorial tells of, and can be mended."""

import contextlib
import http.cookiejar
import json
import shutil
import sys
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect, sync_playwright
from support import ROOT
from support.browser import chromium

EXAMPLE = ROOT / "examples/passkey-site"


@contextlib.contextmanager
def running(sk, is_mended=False):
    """Gives the site's origin."""
    source = (EXAMPLE / "app.py").read_text()
    if is_mended:
        source = source.replace('.get("login")', '.pop("login", None)')
    (sk.folder / "app.py").write_text(source)
    with sk.start(sys.executable, "app.py", 0, stderr=None) as site:
        yield site.stdout.readline().strip()


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_recorded_login_works_again_until_the_bug_is_mended(sk, is_mended):
    cookies = urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar())
    visitor = urllib.request.build_opener(cookies, urllib.request.ProxyHandler({}))

    def post(path, body):
        try:
            return visitor.open(origin + path, body.encode(), timeout=60).read().decode()
        except urllib.error.HTTPError as refusal:
            return refusal.read().decode()

    def respond(method, path):
        options = post(f"{path}/options", '{"username": "alice"}')
        command = ["sk-soft", "webauthn", method, "--origin", origin]
        faults = ["create:no-counter"] if method == "create" else []
        return sk.run(*command, faults=faults, input=options).stdout

    with running(sk, is_mended) as origin:
        assert json.loads(post("/attestation/result", respond("create", "/attestation")))["status"] == "ok"
        login = respond("get", "/assertion")
        errors = [json.loads(post("/assertion/result", login))["errorMessage"] for _ in range(2)]
    assert errors == ["", "Ask for new options" if is_mended else ""]


@pytest.mark.slow
def test_the_page_registers_and_logs_in(sk):
    flags = [flag for flag in chromium(sk)[1:] if not flag.startswith("--user-data-dir")]
    with running(sk) as origin, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        devtools = page.context.new_cdp_session(page)
        key = dict.fromkeys(["hasResidentKey", "hasUserVerification", "isUserVerified"], True)
        devtools.send("WebAuthn.enable")
        devtools.send(
            "WebAuthn.addVirtualAuthenticator", {"options": key | {"protocol": "ctap2", "transport": "usb"}}
        )
        page.goto(origin)
        for name, button, said in [("alice", "Register", "Registered"), ("", "Log in", "Logged in")]:
            page.get_by_label("Name").fill(name)
            page.get_by_role("button", name=button).click()
            expect(page.get_by_role("status")).to_have_text(f"{said} as alice", timeout=120_000)
