"""`sk-soft status`."""

import json
import os
import shutil

import pytest


def traps(sk, **env):
    return {trap["name"]: trap for trap in json.loads(sk("status", "--json", env=env).stdout)["traps"]}


def ssh_that_says(sk, banner="OpenSSH_9.2p1", provider="internal"):
    """A PATH whose ssh answers as another release or configuration would."""
    script = sk.folder / "ssh"
    answer = f"if [ $1 = -V ]; then echo '{banner}' >&2; else echo 'securitykeyprovider {provider}'; fi"
    script.write_text(f"#!/bin/sh\n{answer}\n")
    script.chmod(0o755)
    return f"{sk.folder}:{sk.env['PATH']}"


def test_status_shows_the_token_without_making_one(sk):
    assert sk.json("status")["exists"] is False
    assert not sk.home.exists()
    sk("init", "--seed", "s", "--pin", "1234")
    sk("counter", "41")
    sk("fault", "add", "no-up", "--after", "2")
    text = sk("status", env={"SK_SOFT_FAULTS": "high-s"}).stdout
    for fact in [f"{sk.home} (seeded)", "41", "tries left: 8", "no-up --after 2, high-s (SK_SOFT_FAULTS)"]:
        assert fact in text
    assert "unknown fault" in traps(sk, SK_SOFT_FAULTS="no-pu")["bad-faults"]["problem"]


@pytest.mark.parametrize(
    ("banner", "setting", "fix"),
    [
        ("OpenSSH_8.9p1 Ubuntu-3ubuntu0.10, OpenSSL 3.0.2", "", "export SK_SOFT_API_VERSION=0x00090000"),
        ("OpenSSH_9.0p1", "0x00090000", None),
        ("OpenSSH_9.1p1", "0x00090000", "unset SK_SOFT_API_VERSION"),
        ("OpenSSH_10.0p2", "", None),
        ("OpenSSH_8.4p1", "", "use OpenSSH 8.9 or later, or `sk-soft device`"),
    ],
)
def test_the_api_version_is_held_against_the_installed_openssh(sk, banner, setting, fix):
    found = traps(sk, PATH=ssh_that_says(sk, banner), SK_SOFT_API_VERSION=setting)
    assert found.get("api-version", {}).get("fix") == fix


def test_ssh_needs_its_option_unless_configured(sk, library):
    assert "SecurityKeyProvider" in traps(sk, PATH=ssh_that_says(sk))["ssh-provider"]["fix"]
    for configured in ("$SSH_SK_PROVIDER", library):
        assert "ssh-provider" not in traps(sk, PATH=ssh_that_says(sk, provider=configured))


def test_debians_real_ssh_and_agent_need_their_options(sk, library):
    found = traps(sk)
    assert '"internal"' in found["ssh-provider"]["problem"]
    assert f"ssh-agent -P {library}" in found["agent-allow-list"]["fix"]
    assert "api-version" not in found
    with sk.start("ssh-agent", "-D", "-a", "agent.sock", "-P", library) as agent:
        agent.stdout.readline()
        assert "agent-allow-list" not in traps(sk, SSH_AGENT_PID=agent.pid)


def test_what_is_not_installed_sets_no_trap(sk):
    ssh_that_says(sk)
    (sk.folder / "sk-soft").symlink_to(shutil.which("sk-soft", path=sk.env["PATH"]))
    theirs = {"libpq-key", "agent-allow-list"}
    assert theirs <= set(traps(sk))
    assert not theirs & set(traps(sk, PATH=sk.folder))


def test_libpq_needs_a_p256_key_first(sk):
    assert "there is none" in traps(sk)["libpq-key"]["problem"]
    sk("key", "add", "--type", "ed25519")
    sk("key", "add", "--user", "second")
    assert "not P-256" in traps(sk)["libpq-key"]["problem"]
    sk("key", "remove", sk.json("key", "list")[0]["id"])
    assert "libpq-key" not in traps(sk)


def test_uhid_is_reported_when_it_cannot_be_opened(sk):
    assert ("uhid" in traps(sk)) != os.access("/dev/uhid", os.R_OK | os.W_OK)
