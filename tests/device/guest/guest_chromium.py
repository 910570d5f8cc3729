"""Headless Chromium with no virtual authenticator of its own. PyPI's `webauthn` is the relying party."""

import json
import os
import queue
from pathlib import Path

import pytest
import webauthn
from support.web import serving
from webauthn.helpers import structs
from webauthn.helpers.exceptions import InvalidAuthenticationResponse

SECONDS = 600
REQUIRED = structs.UserVerificationRequirement.REQUIRED
CHROMIUM = [
    "chromium",
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-logging=stderr",
    # An emulated machine can outlast Chromium's own timers. A helper process that has not heard from the
    # browser in 15 s exits, and if that is the network service, the page is never loaded.
    f"--ipc-connection-timeout={SECONDS}",
    "--disable-gpu-watchdog",
    "--disable-hang-monitor",
    # The address bar's own pages would take half of the processor time.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


class Page:
    """passkey.html, as the test sees it."""

    def __init__(self, log):
        self.outcomes, self.ceremonies = queue.Queue(), queue.Queue()
        self.log = log
        self.origin = None

    def answer(self, path, body):
        if path != "/next":
            return Path(__file__).with_name("passkey.html").read_text()
        self.outcomes.put(json.loads(body))
        return self.ceremonies.get()

    def outcome(self):
        """What the page reports next. If it is silent, only Chromium's log can say why."""
        try:
            return self.outcomes.get(timeout=SECONDS)
        except queue.Empty:
            pytest.fail(f"the page was silent for {SECONDS} s. Chromium logged:\n{self.log.read_text()}")

    def perform(self, method, options):
        """Runs a ceremony, and returns the arguments with which `webauthn` verifies it."""
        self.ceremonies.put(
            json.dumps({"method": method, "options": json.loads(webauthn.options_to_json(options))})
        )
        credential = self.outcome()
        assert "error" not in credential
        return {
            "credential": credential,
            "expected_challenge": options.challenge,
            "expected_rp_id": "localhost",
            "expected_origin": self.origin,
            "require_user_verification": True,
        }


@pytest.fixture
def page(sk, plug):
    plug("--builtin-uv")
    page = Page(sk.folder / "chromium.log")
    with serving(page.answer) as port, page.log.open("w") as log:
        page.origin = f"http://localhost:{port}"
        with sk.start(*CHROMIUM, f"--user-data-dir={sk.folder}/profile", page.origin, stdout=log, stderr=log):
            assert page.outcome() == "ready"
            yield page


def register(page):
    selection = structs.AuthenticatorSelectionCriteria(
        resident_key=structs.ResidentKeyRequirement.REQUIRED, user_verification=REQUIRED
    )
    options = webauthn.generate_registration_options(
        rp_id="localhost",
        rp_name="Test",
        user_name="tester",
        authenticator_selection=selection,
        timeout=SECONDS * 1000,
    )
    return webauthn.verify_registration_response(**page.perform("create", options))


def log_in(page, passkey, stored_counter, named=True):
    allowed = [structs.PublicKeyCredentialDescriptor(passkey.credential_id)] if named else []
    options = webauthn.generate_authentication_options(
        rp_id="localhost", allow_credentials=allowed, user_verification=REQUIRED, timeout=SECONDS * 1000
    )
    return webauthn.verify_authentication_response(
        **page.perform("get", options),
        credential_public_key=passkey.credential_public_key,
        credential_current_sign_count=stored_counter,
    ).new_sign_count


def test_a_passkey_logs_in_and_is_refused_under_counter_rollback(sk, page):
    passkey = register(page)
    assert [key["application"] for key in sk.json("key", "list")] == ["localhost"]
    counter = log_in(page, passkey, passkey.sign_count)

    sk("fault", "add", "counter-rollback", "--times", "1")
    with pytest.raises(InvalidAuthenticationResponse, match=f"sign count of {counter - 1} was not greater"):
        log_in(page, passkey, counter)
    assert log_in(page, passkey, counter, named=False) > counter
