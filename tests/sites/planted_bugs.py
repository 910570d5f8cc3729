"""The bugs that can be planted in the passkey site of planted_site.py, and the sound styles that it has."""

from typing import NamedTuple

RP_ID = "shop.example.org"
WEB_ORIGIN = f"https://{RP_ID}"
APP_ORIGIN = "android:apk-key-hash:" + "A" * 43

# With no style, a user signs up first, logs in with or without a name, and must be verified. The challenge
# lies in the server's session for five minutes, and any attempt spends it.
STYLES = {
    "registering-makes-account": "There is no sign-up. A free name's first passkey makes its account",
    "registering-does-not-log-in": "The same, and the visitor must then log in",
    "adds-to-own-account": "Creation options are for whoever is logged in, whatever name is given",
    "allow-list": "A login needs a name, and keys need not be discoverable",
    "usernameless": "A login ignores the name, and has no allow list",
    "challenge-table": "Challenges are looked up by their value, so a visitor may have several",
    "challenge-token": "The visitor holds the challenge in a signed token, and the server lists the spent",
    "one-challenge-per-user": "New options for a user end that user's earlier ones, whoever asked for them",
    "retry": "Only a response that is taken spends its challenge",
    "short-timeout": "A challenge lasts two seconds",
    "verification-preferred": "A key with no PIN gets in",
    "handle-per-key": "Each registration has a user handle of its own",
    "clone-disables-key": "A validly signed counter that does not rise disables its key",
    "three-keys": "An account has at most three keys",
    "three-strikes": "Three refused logins in a row lock a key",
    "android-app": "The origin is an Android app's",
    "no-remove": "Keys cannot be removed",
    "no-whoami": "Nothing tells who a visitor is",
    "rate-limit": "After every 50 requests, the site is busy for a tenth of a second",
}


class Bug(NamedTuple):
    ceremony: str
    step: str
    what: str
    styles: tuple[str, ...] = ()
    """The styles of a site that can have this bug. Planting it chooses them."""
    is_policy: bool = False
    """The specification leaves this to the site, so it is no finding."""


# Each row is a name, its step, what the server does wrong, and then any styles that it needs.
IN_BOTH = [
    ("challenge-never-spent", "challenge", "The challenge stays in the session"),
    ("challenge-spent-in-cookie", "challenge", "Only the visitor's copy is cleared", "challenge-token"),
    ("challenge-spent-late", "challenge", "Two posts at once both find it unspent"),
    ("any-visitors-challenge", "challenge", "Any live challenge passes", "challenge-table"),
    ("other-ceremonys-challenge", "challenge", "Both ceremonies share their challenges", "challenge-table"),
    ("absent-challenge-skips-check", "challenge", "With no options asked for, nothing is compared"),
    ("absent-challenge-matches-empty", "challenge", "With no options asked for, an empty one is expected"),
    ("challenge-from-client", "challenge", "The expected challenge is taken from the request"),
    ("timeout-not-enforced", "challenge", "A challenge outlasts the options' timeout", "short-timeout"),
    ("one-challenge-for-all", "honest visitors get in", "Anyone's options end everyone else's"),
    ("short-challenge", "options", "A challenge has 8 bytes"),
    ("constant-challenge", "options", "The challenge is made once, at the start"),
    ("null-rp-id", "options", "The RP ID is null, which Chromium refuses"),
    ("padded-options", "options", "The challenge is padded base64, which Chromium refuses"),
    ("parent-origin-passes", "origin", "The parent domain's origin passes"),
    ("subdomain-origin-passes", "origin", "Every subdomain's origin passes"),
    ("port-ignored", "origin", "Only the scheme and the host are compared"),
    ("any-android-app", "origin", "Every app's origin passes", "android-app"),
    ("parent-rp-passes", "relying party", "The parent domain is among the RP IDs"),
    ("subdomain-rp-passes", "relying party", "Subdomains are among the RP IDs"),
    ("preferred-uv-demanded", "honest visitors get in", "A key with no PIN fails", "verification-preferred"),
    ("options-log-in", "session", "Asking for a user's options logs the visitor in as that user"),
    ("pending-user-swapped", "account", "Later options change whom earlier ones are for", "challenge-table"),
    ("refusal-breaks", "well-formed response", "What cannot be read gives a 500"),
]
AT_REGISTRATION = [
    ("stranger-adds-key", "account", "Anyone adds a key to any account"),
    ("any-user-adds-key", "account", "Whoever is logged in adds a key to any account"),
    ("first-key-open-to-anyone", "account", "Anyone adds a key to an account that has none"),
    ("name-taken-meanwhile", "account", "Only the options need a free name", "registering-makes-account"),
    ("name-case-folded", "account", "ALICE is free, and then loads alice", "registering-makes-account"),
    ("duplicate-id-replaces-row", "credential is new", "A known id moves to the newcomer's account"),
    ("duplicate-id-replaces-key", "credential is new", "A known id keeps its owner, and gets the new key"),
    ("duplicate-id-added", "credential is new", "A known id gets a second row"),
    ("duplicate-id-breaks", "credential is new", "A known id gives a 500"),
    ("duplicate-id-race", "credential is new", "Two posts at once both find the id free"),
    ("outer-id-stored", "credential is new", "The attested id is checked, and the unsigned one is stored"),
    ("stored-despite-refusal", "session", "The key is stored before the response is judged"),
    ("library-algorithms-taken", "algorithm", "RS256 is not on offer, but the library's default takes it"),
    ("second-key-replaces-first", "honest visitors get in", "An account has room for one key"),
    ("handle-overwritten", "honest visitors get in", "Each registration gives the account a new handle"),
    ("long-id-cut", "honest visitors get in", "The column silently keeps 250 bytes of an id"),
    ("long-id-breaks", "honest visitors get in", "An id of over 255 bytes gives a 500"),
    ("id-alphabet-mixed", "honest visitors get in", "An id with - or _ is stored so that it is never found"),
    (
        "backup-flag-not-stored",
        "honest visitors get in",
        "BE is compared with a default, so synced keys fail",
    ),
    ("counter-dropped", "counter", "A new key's counter is stored as 0"),
    ("name-in-user-id", "options", "The user handle is the name"),
    ("address-in-user-id", "options", "The user handle is an e-mail address"),
    ("constant-user-id", "options", "Every account has the same user handle"),
    ("no-exclude-list", "options", "The account's keys are not excluded"),
    ("no-rp-name", "options", "The site has no name, which Chromium refuses"),
    ("cred-protect-3", "options", "Chromium refuses level 3 here", "verification-preferred"),
]
AT_LOGIN = [
    ("named-user-logged-in", "account", "Any account's key logs in the name that the options were for"),
    ("any-accounts-key", "account", "A key outside the allow list logs in its own owner"),
    ("handle-trusted", "user handle", "Whoever the unsigned user handle names is logged in"),
    ("handle-ignored", "user handle", "The key's owner is logged in, whatever the handle"),
    ("handle-required", "honest visitors get in", "A handle is demanded even under an allow list"),
    ("only-first-key-works", "honest visitors get in", "Only the account's oldest key is tried"),
    ("id-mismatch-skips-checks", "signature", "An id unlike rawId ends the checks, and that is not heeded"),
    ("registration-logs-in", "signature", "A response with an attestation logs in whoever owns its id"),
    ("missing-signature-passes", "signature", "The signature is verified only if there is one"),
    ("unreadable-signature-passes", "signature", "An error of the ECDSA verifier counts as success"),
    ("eddsa-not-verified", "signature", "An Ed25519 signature is not verified"),
    ("rsa-not-verified", "signature", "An RSA signature is not verified"),
    ("session-despite-refusal", "session", "A bad signature gets an error, and a session too"),
    ("session-fixation", "session", "The session keeps its id across a login"),
    ("counter-never-stored", "counter", "The registration's counter is kept for ever"),
    ("counter-plus-one", "counter", "The stored counter goes up by 1, whatever the key says"),
    ("counter-race", "counter", "Two logins at once are both compared with the old counter"),
    ("counter-per-account", "honest visitors get in", "An account's keys share one counter"),
    ("counter-stored-before-verifying", "forgery changes nothing", "A forged counter locks the owner out"),
    ("flags-stored-before-verifying", "forgery changes nothing", "A forged BE locks the owner out"),
    ("forgery-disables-key", "forgery changes nothing", "A forged low counter disables the key"),
    ("refusal-disables-key", "forgery changes nothing", "A login from another origin disables the key"),
    ("removed-key-only-hidden", "removed key", "A removed key leaves the lists, and still logs in"),
    ("keys-fixed-at-options", "removed key", "A key that was removed after the options still logs in"),
    ("cred-props", "options", "credProps is asked for, which Chromium refuses"),
]
AT_REMOVAL = [
    ("any-users-key", "account", "Whoever is logged in removes any account's key"),
    ("needs-no-login", "account", "Anyone removes any key"),
    ("takes-all", "honest visitors get in", "Removing one key removes the account's others"),
]
POLICY_AT_LOGIN = [
    ("unknown-user-revealed", "options", "Options are refused for a name that has no account"),
    ("empty-handle-refused", "user handle", "An empty handle, as Safari has sent, is taken for a wrong one"),
]


def _bugs(ceremony, rows, is_policy=False):
    return {
        f"{ceremony}:{name}": Bug(ceremony, step, what, tuple(styles), is_policy)
        for name, step, what, *styles in rows
    }


# The site also takes the bugs in a single response that planted_response.py lists.
BUGS = (
    _bugs("registration", IN_BOTH + AT_REGISTRATION)
    | _bugs("login", IN_BOTH + AT_LOGIN)
    | _bugs("login", POLICY_AT_LOGIN, is_policy=True)
    | _bugs("removal", AT_REMOVAL)
)


class Plan:
    """The bugs and the styles of one site."""

    def __init__(self, bugs=(), styles=()):
        self.bugs = set(bugs)
        self.styles = {*styles, *(style for bug in self.bugs & set(BUGS) for style in BUGS[bug].styles)}
        if self.uses("registering-does-not-log-in"):
            self.styles.add("registering-makes-account")
        self.origin = APP_ORIGIN if self.uses("android-app") else WEB_ORIGIN

    def has(self, bug):
        assert bug in BUGS, bug
        return bug in self.bugs

    def uses(self, style):
        assert style in STYLES, style
        return style in self.styles
