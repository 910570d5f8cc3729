"""Under each strict profile, the provider does what OpenSSH's own USB code does on the token's device.

Each row of one table runs real ssh-keygen or ssh twice, on two copies of one token.
"""

import base64
import itertools
import json
import re
import shutil
from collections import namedtuple

import pytest
from fido2 import cbor
from support.command import SkSoft
from support.openssh import Sshd, keygen

PIN = "123456"
PROFILES = ["yubikey5", "bio", "ctap2.0", "u2f", "synced"]
# The key files that a row may sign with. `foreign` is another token's.
KEYS = {
    "plain": ["ecdsa-sk"],
    "edwards": ["ed25519-sk"],
    "verified": ["ecdsa-sk", "verify-required"],
    "untouched": ["ecdsa-sk", "no-touch-required"],
    "hidden": ["ecdsa-sk", "resident", "application=ssh:hidden"],
    "guarded": ["ecdsa-sk", "resident", "verify-required", "application=ssh:guarded"],
}
OPERATIONS = [
    "enrol ecdsa-sk",
    "enrol ed25519-sk",
    "enrol ecdsa-sk verify-required",
    "enrol ecdsa-sk resident application=ssh:new",
    # These two have a key already, and only the first shows it to an unverified user.
    "enrol ecdsa-sk resident application=ssh:",
    "enrol ecdsa-sk resident application=ssh:hidden",
    "download",
    *(f"sign {key}" for key in ("plain", "edwards", "verified", "untouched", "foreign")),
    *(f"login {key}" for key in ("plain", "verified", "untouched", "foreign")),
]
# What token.json has, and what the user types.
State = namedtuple(
    "State", ["has_pin", "typed", "retries", "settings", "uv_misses"], defaults=[PIN, 8, {}, 0]
)
STATES = {
    "no PIN": State(False),
    "right PIN": State(True),
    "wrong PIN": State(True, typed="654321"),
    "nothing typed": State(True, typed=""),
    "last try": State(True, typed="654321", retries=1),
    "blocked PIN": State(True, retries=0),
    "change forced": State(True, settings={"force_pin_change": True}),
    "alwaysUv": State(True, settings={"always_uv": True}),
    "alwaysUv, no PIN": State(False, settings={"always_uv": True}),
    "finger blocked": State(True, uv_misses=8),
    "finger blocked, no PIN": State(False, uv_misses=8),
}
FAULTS = [
    *("touch-denied", "touch-timeout", "uv-failed", "unplugged", "no-up", "no-uv", "flags=0x85"),
    *("error=0x26", "error=0x2e", "error=0x31", "error=-4", "error=0x36 --times 1", "other-challenge"),
]


def rows(profile):
    """Every operation in every state, under every fault with and without a PIN, and where the two compete."""
    table = [
        *itertools.product(OPERATIONS, STATES, [""]),
        *itertools.product(OPERATIONS, ["no PIN", "right PIN"], FAULTS),
        *itertools.product(OPERATIONS, ["alwaysUv"], ["error=0x26", "uv-failed"]),
    ]
    has_finger = profile in ("bio", "synced")
    return [
        (operation, state, fault)
        for operation, state, fault in table
        if (profile != "u2f" or not STATES[state].has_pin) and (has_finger or not STATES[state].uv_misses)
    ]


@pytest.fixture(scope="module")
def stock(base_env, tmp_path_factory):
    """A folder with a token that has a PIN and keys of every kind, their files, and an sshd for them."""
    sk = SkSoft(base_env, tmp_path_factory.mktemp("stock"))
    keygen(sk, "foreign")
    sk("init", "--force", "--profile", "yubikey5", "--seed", "parity")
    for name, options in KEYS.items():
        keygen(sk, name, *options)
    for application in ("ssh:", "example.com"):
        sk("key", "add", "--application", application)
    sk("key", "add", "--application", "ssh:hidden", "--user", "second")
    sk("pin", "set", PIN)
    script = sk.folder / "askpass"
    script.write_text('#!/bin/sh\ncase $1 in *PIN*) echo >>prompts; echo "$TYPED";; esac\n')
    script.chmod(0o755)
    with Sshd(sk) as sshd:
        lines = [f"no-touch-required {path.read_text()}" for path in sk.folder.glob("*.pub")]
        sshd.authorize("".join(lines))
        yield sk, sshd


def observe(stock, folder, profile, row, built_in):
    """All that a user can tell of one row, on a new copy of the token."""
    (source, sshd), (operation, state, fault) = stock, row
    state, (verb, *words) = STATES[state], operation.split()
    shutil.rmtree(folder, ignore_errors=True)
    sk = SkSoft(source.env, folder)
    shutil.copytree(source.home, sk.home)
    identity = json.loads((sk.home / "token.json").read_text())
    identity["pin"] = identity["pin"] | {"retries": state.retries} if state.has_pin else None
    identity |= {"profile": profile, "settings": state.settings, "uv_misses": state.uv_misses}
    (sk.home / "token.json").write_text(json.dumps(identity))
    if fault:
        sk("fault", "add", *fault.split())
    (folder / "prompts").touch()

    provider = "internal" if built_in else "$SSH_SK_PROVIDER"
    if verb == "login":
        program, *arguments = sshd.command(source.folder / words[0], provider)
    elif verb == "sign":
        program, arguments = "ssh-keygen", ["-Y", "sign", "-n", "test", "-f", source.folder / words[0]]
    elif verb == "enrol":
        options = [f"-O{option}" for option in [*words[1:], "write-attestation=attestation"]]
        program, arguments = "ssh-keygen", ["-t", words[0], "-N", "", "-f", "id_new", *options]
    else:
        program, arguments = "ssh-keygen", ["-K", "-N", ""]
    env = {"SSH_ASKPASS": source.folder / "askpass", "SSH_ASKPASS_REQUIRE": "force", "TYPED": state.typed}
    wrapper = ["device", "--transport", "preload"] if built_in else ["run"]
    # The answer is for the question whether to overwrite a key.
    result = sk(*wrapper, "--", program, "-vvv", *arguments, env=env, input="y\n", status=None)

    after = json.loads((sk.home / "token.json").read_text())
    return {
        "status": result.returncode,
        "codes": [int(code) for code in re.findall(r"(?:failure|with code) (-\d+)", result.stderr)],
        "prompts": (folder / "prompts").read_text().count("\n"),
        "flags": None if result.returncode else flags(verb, folder, result, sshd),
        "tries": (after["pin"] and after["pin"]["retries"], after.get("uv_misses", 0)),
        "keys": {path.name: path.read_text().split()[1] for path in folder.glob("id_*.pub")},
    }


def flags(verb, folder, result, sshd):
    """The flags of what a successful command has made, as those who receive it read them."""
    if verb == "login":
        return int(re.search(r"sk_flags = 0x(\w+)", sshd.last_log())[1], 16)
    if verb == "sign":
        return base64.b64decode("".join(result.stdout.splitlines()[1:-1]))[-5]
    if verb == "enrol":
        # A magic string, the certificate, the signature and the authenticator data, each after its length.
        rest = (folder / "attestation").read_bytes()
        for _ in range(4):
            end = 4 + int.from_bytes(rest[:4], "big")
            field, rest = rest[4:end], rest[end:]
        return cbor.decode(field)[32]
    return re.findall(r"key \d+: \S+ (\S+ \S+ \(flags \w+\))", result.stderr)


def compare(stock, folder, profile, table):
    differences = []
    for row in table:
        ours, theirs = (observe(stock, folder / "row", profile, row, built_in) for built_in in (False, True))
        if ours != theirs:
            pairs = {name: (ours[name], theirs[name]) for name in ours if ours[name] != theirs[name]}
            differences.append(f"{row}: provider, built-in: {pairs}")
    assert not differences, "\n".join(differences)


# A prime that divides no side of the table, so that a slice has some of everything.
SLICES = 31
TIERS = [[], *[pytest.mark.slow] * 5, *[pytest.mark.exhaustive] * (SLICES - 6)]


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("part", [pytest.param(part, marks=tier) for part, tier in enumerate(TIERS)])
def test_the_provider_does_what_the_built_in_one_does(stock, tmp_path, profile, part):
    compare(stock, tmp_path, profile, rows(profile)[(part + PROFILES.index(profile)) % SLICES :: SLICES])


@pytest.mark.parametrize(
    ("profile", "row", "expected"),
    [
        ("yubikey5", ("enrol ecdsa-sk resident", "right PIN", ""), (0, [-5, -3], 1, 0xC5)),
        ("yubikey5", ("login verified", "right PIN", ""), (0, [-3], 1, 0x05)),
        ("yubikey5", ("login plain", "no PIN", "touch-denied"), (255, [-3, -1], 1, None)),
        ("yubikey5", ("sign plain", "no PIN", "flags=0x85"), (255, [-4], 0, None)),
        ("yubikey5", ("enrol ecdsa-sk resident", "no PIN", "other-challenge"), (255, [-1], 0, None)),
        ("yubikey5", ("download", "blocked PIN", ""), (255, [-1], 1, None)),
        ("bio", ("login verified", "right PIN", ""), (0, [], 0, 0x05)),
        ("ctap2.0", ("enrol ed25519-sk", "no PIN", ""), (255, [-2], 0, None)),
        ("u2f", ("sign untouched", "no PIN", ""), (255, [-1], 0, None)),
        ("synced", ("sign plain", "no PIN", ""), (0, [], 0, 0x1D)),
    ],
)
def test_what_is_compared_is_really_seen(stock, tmp_path, profile, row, expected):
    for built_in in (False, True):
        seen = observe(stock, tmp_path / "row", profile, row, built_in)
        assert (seen["status"], seen["codes"], seen["prompts"], seen["flags"]) == expected
