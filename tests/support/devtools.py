"""An empty page on localhost in the machine's Chromium, under Playwright, with no sk-soft in it."""

import contextlib
import shutil

from playwright.sync_api import sync_playwright

from .web import serving

CEREMONY = """async ([method, options, waits]) => {
  const parse = method === "create" ? "parseCreationOptionsFromJSON" : "parseRequestOptionsFromJSON";
  try {
    const publicKey = { ...PublicKeyCredential[parse](options), ...(waits && { timeout: 1000 }) };
    return (await navigator.credentials[method]({ publicKey })).toJSON();
  } catch (error) {
    return { error: error.name };
  }
}"""


@contextlib.contextmanager
def chromium_page():
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
    with serving(lambda path, body: "<!doctype html>") as port, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline).new_page()
        page.goto(f"http://localhost:{port}")
        yield page


def add_authenticator(page):
    """Plugs in DevTools' virtual USB key. Returns a function that sends it a command of `WebAuthn`."""
    session = page.context.new_cdp_session(page)
    session.send("WebAuthn.enable")
    # credProtect comes with credBlob.
    features = ["hasResidentKey", "hasUserVerification", "isUserVerified", "hasLargeBlob", "hasCredBlob"]
    options = {"protocol": "ctap2", "ctap2Version": "ctap2_1", "transport": "usb"} | dict.fromkeys(
        features, True
    )
    added = session.send("WebAuthn.addVirtualAuthenticator", {"options": options})
    return lambda command, **members: session.send(f"WebAuthn.{command}", added | members)


def ceremony(page, method, options, waits=False):
    """The response in its JSON form, or the name of the `error`. One that `waits` gets a short timeout."""
    return page.evaluate(CEREMONY, [method, options, waits])
