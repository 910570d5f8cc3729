"""Times a passkey login in one Chromium: through the device, the page script and DevTools' authenticator."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright
from selenium import webdriver
from sk_soft import Token
from support.preload_device import PreloadDevice
from support.web import serving

Sample = Callable[[], float]

REGISTER = """async () => {
  const made = await navigator.credentials.create({ publicKey: {
    challenge: new Uint8Array(32),
    rp: { name: "Bench" },
    user: { id: new Uint8Array(1), name: "tester", displayName: "" },
    pubKeyCredParams: [{ type: "public-key", alg: -7 }],
    authenticatorSelection: { residentKey: "required", userVerification: "required" },
  } });
  window.allowCredentials = [{ type: "public-key", id: made.rawId }];
}"""
LOG_IN = """async () => {
  const publicKey = { challenge: new Uint8Array(32), allowCredentials, userVerification: "required" };
  const start = performance.now();
  await navigator.credentials.get({ publicKey });
  return (performance.now() - start) * 1000;
}"""
CALL_NOTHING = """async () => {
  const start = performance.now();
  await nothing();
  return (performance.now() - start) * 1000;
}"""
DEVTOOLS_KEY = {
    "protocol": "ctap2",
    "ctap2Version": "ctap2_1",
    "transport": "usb",
    "hasResidentKey": True,
    "hasUserVerification": True,
    "isUserVerified": True,
}


class Logins:
    """Each method logs in once, and gives the microseconds that the page waited."""

    def __init__(self, device: PreloadDevice, ours: Page, theirs: Page) -> None:
        self._device, self._ours, self._theirs = device, ours, theirs
        self.shares: list[float] = []

    def through_the_device(self) -> float:
        """Also adds the device's processor time to `shares`."""
        before = self._device_time()
        waited = float(self._ours.evaluate(LOG_IN))
        self.shares.append(self._device_time() - before)
        return waited

    def through_devtools(self) -> float:
        return float(self._theirs.evaluate(LOG_IN))

    def _device_time(self) -> float:
        threads = Path(f"/proc/{self._device.process.pid}/task").iterdir()
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1000


@contextlib.contextmanager
def logins(device: PreloadDevice) -> Iterator[Logins]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), env=device.sk.env)
        ours, theirs = browser.new_page(), browser.new_page()
        register(ours, theirs)
        yield Logins(device, ours, theirs)


@contextlib.contextmanager
def under_playwright(token: Token) -> Iterator[tuple[Sample, Sample, Sample]]:
    """Gives a login through `attach`, one through DevTools, and the call of a binding that does nothing."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        ours, theirs = browser.new_page(), browser.new_page()
        ours.expose_function("nothing", lambda: None)
        with token.attach(ours.context):
            register(ours, theirs)
            yield (
                lambda: float(ours.evaluate(LOG_IN)),
                lambda: float(theirs.evaluate(LOG_IN)),
                lambda: float(ours.evaluate(CALL_NOTHING)),
            )


@contextlib.contextmanager
def under_selenium(token: Token) -> Iterator[tuple[Sample, Sample]]:
    """Gives the two logins, each in a Chromium of its own, since `attach` takes a whole one."""
    options = webdriver.ChromeOptions()
    for argument in ["--headless", *(["--no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(argument)

    def start() -> webdriver.Chrome:
        return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))

    def run(driver: webdriver.Chrome, function: str) -> float:
        return float(driver.execute_script(f"return ({function})()") or 0)

    with serving(lambda *_: "") as port, start() as ours, start() as theirs, token.attach(ours):
        theirs.execute_cdp_cmd("WebAuthn.enable", {})
        theirs.execute_cdp_cmd("WebAuthn.addVirtualAuthenticator", {"options": DEVTOOLS_KEY})
        for driver in (ours, theirs):
            driver.get(f"http://localhost:{port}/")
            run(driver, REGISTER)
        yield (lambda: run(ours, LOG_IN), lambda: run(theirs, LOG_IN))


def register(ours: Page, theirs: Page) -> None:
    """Gives each page a passkey, `theirs` in DevTools' authenticator."""
    devtools = theirs.context.new_cdp_session(theirs)
    devtools.send("WebAuthn.enable")
    devtools.send("WebAuthn.addVirtualAuthenticator", {"options": DEVTOOLS_KEY})
    for page in (ours, theirs):
        page.route("**", lambda route: route.fulfill(content_type="text/html", body=""))
        page.goto("http://localhost/")
        page.evaluate(REGISTER)
