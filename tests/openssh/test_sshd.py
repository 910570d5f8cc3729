"""Logins to a real sshd, directly and through ssh-agent."""

import pytest
from support.openssh import Agent, askpass, keygen

NO_UP = "user presence (authenticator touch) requirement not met"
NO_UV = "user verification requirement not met"


@pytest.mark.parametrize(
    ("key_options", "verdicts"),
    [
        ("", {0: NO_UP, 1: None, 4: NO_UP, 5: None}),
        ("verify-required", {0: NO_UP, 1: NO_UV, 4: NO_UP, 5: None}),
        ("no-touch-required", {0: None, 1: None, 4: None, 5: None}),
        ("no-touch-required,verify-required", {0: NO_UV, 1: NO_UV, 4: None, 5: None}),
    ],
)
def test_sshd_holds_flags_to_its_key_options(sk, sshd, key_options, verdicts):
    keygen(sk)
    sshd.authorize(sk.folder / "id.pub", key_options)
    for flags, reason in verdicts.items():
        sk.run(*sshd.command("id"), faults=[f"flags={flags}"], status=255 if reason else 0)
        assert (reason or "Accepted publickey") in sshd.last_log()
        assert sk.journal("sign")[-1]["flags"] == flags


@pytest.mark.parametrize("key_type", ["ecdsa-sk", "ed25519-sk"])
@pytest.mark.parametrize(
    ("option", "flags"), [("user=u", 1), ("no-touch-required", 0), ("verify-required", 5)]
)
def test_an_honest_login_has_the_flags_of_the_key_file(sk, sshd, key_type, option, flags):
    keygen(sk, "id", key_type, option)
    sshd.authorize(sk.folder / "id.pub", "no-touch-required")
    sk.run(*sshd.command("id"))
    assert f"sk_counter = 1, sk_flags = 0x{flags:02x}" in sshd.last_log()


def test_a_verify_required_login_needs_the_right_pin(sk, sshd):
    keygen(sk, "id", "ecdsa-sk", "verify-required")
    sk("pin", "set", "123456")
    sshd.authorize(sk.folder / "id.pub", "verify-required")

    assert (
        "wrong PIN; tries left: 7" in sk.run(*sshd.command("id"), env=askpass(sk, "0000"), status=255).stderr
    )
    assert "this request needs it" in sk.run(*sshd.command("id"), status=255).stderr
    sk.run(*sshd.command("id"), env=askpass(sk, "123456"))
    assert "123456" not in (sk.home / "journal.jsonl").read_text()


def test_a_running_agent_sees_stored_faults(sk, sshd, agent):
    keygen(sk)
    sshd.authorize(sk.folder / "id.pub")
    sk.run("ssh-add", "id", env=agent.env)
    sk.execute(*sshd.command(provider="none"), env=agent.env)

    sk("fault", "add", "no-up", "--times", "1")
    sk.execute(*sshd.command(provider="none"), env=agent.env, status=255)
    assert NO_UP in sshd.last_log()
    sk.execute(*sshd.command(provider="none"), env=agent.env)


def test_the_agent_loads_resident_keys(sk, agent):
    line = sk("key", "add").stdout.strip()
    sk.run("ssh-add", "-K", env=agent.env | askpass(sk, ""))
    assert sk.execute("ssh-add", "-L", env=agent.env).stdout.startswith(line)


def test_an_agent_without_an_allow_list_refuses_the_cached_provider(sk):
    keygen(sk)
    with Agent(sk, None) as agent:
        assert "agent refused operation" in sk.run("ssh-add", "id", env=agent.env, status=1).stderr
