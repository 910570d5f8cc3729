"""Stock headless browsers with no virtual authenticator. PyPI's `webauthn` is the relying party."""

import json

import pytest
from support.browser import SECONDS, chromium, firefox, open_page
from support.command import wait_until
from webauthn.helpers import structs
from webauthn.helpers.exceptions import InvalidAuthenticationResponse

import webauthn

REQUIRED = structs.UserVerificationRequirement.REQUIRED


def playwright(user):
    return [user.python, user.clients / "playwright_page.py"]


class Account:
    """A relying party's record of one passkey, which it has the page make."""

    def __init__(self, page):
        self.page = page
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
        self._begin("create", options)
        self.passkey = webauthn.verify_registration_response(**self._result())
        self.counter = self.passkey.sign_count

    def log_in(self, named=True):
        self.ask(named)
        self.counter = webauthn.verify_authentication_response(
            **self._result(),
            credential_public_key=self.passkey.credential_public_key,
            credential_current_sign_count=self.counter,
        ).new_sign_count

    def ask(self, named=True, **how):
        allowed = [structs.PublicKeyCredentialDescriptor(self.passkey.credential_id)] if named else []
        options = webauthn.generate_authentication_options(
            rp_id="localhost", allow_credentials=allowed, user_verification=REQUIRED, timeout=SECONDS * 1000
        )
        self._begin("get", options, **how)

    def _begin(self, method, options, **how):
        self._challenge = options.challenge
        self.page.begin(method, json.loads(webauthn.options_to_json(options)), **how)

    def _result(self):
        """The arguments with which `webauthn` verifies the ceremony."""
        credential = self.page.outcome()
        assert "error" not in credential
        return {
            "credential": credential,
            "expected_challenge": self._challenge,
            "expected_rp_id": "localhost",
            "expected_origin": self.page.origin,
            "require_user_verification": True,
        }


@pytest.mark.parametrize("browser", [chromium, playwright, firefox])
def test_a_passkey_logs_in_is_refused_when_it_lies_and_outlasts_an_unplug(user, plug, browser):
    """One test, since starting a browser costs more than all of this."""
    key = plug("--builtin-uv")
    with open_page(user, browser(user)) as page:
        account = Account(page)
        assert [key["application"] for key in user.json("key", "list")] == ["localhost"]
        account.log_in()
        account.log_in(named=False)

        for fault, reason in [
            ("counter-rollback", f"sign count of {account.counter - 1} was not greater"),
            ("no-up", "User was not present"),
            ("no-uv", "user was not verified"),
        ]:
            user("fault", "add", fault, "--times", "1")
            with pytest.raises(InvalidAuthenticationResponse, match=reason):
                account.log_in()
            assert user.journal("sign")[-1]["faults"] == [fault]
            before = account.counter
            account.log_in()
            assert account.counter > before

        user("fault", "add", "touch-manual=1h")
        account.ask(abortable=True)
        wait_until(lambda: list(user.home.glob("touch-*")), "the request to wait")
        key.unplug()
        if browser is not firefox:
            # Chromium says that the key was removed, in a dialog that nobody can close.
            page.abort.set()
        assert page.outcome()["error"].startswith("NotAllowedError" if browser is firefox else "AbortError")
        key.plug_in()
        account.log_in()
