"""`sk-soft ssh`: only the token's key gets in, and it tells the lies about which key that is."""

import json

import pytest
from support.command import wait_until
from support.openssh import askpass, keygen


@pytest.fixture
def ssh(sk, sshd):
    def run(*options, key=(), fault="", env=None, status=0):
        env = {"SK_SOFT_FAULTS": fault} | (env or {})
        return sk.execute(*sshd.sk_soft_ssh(*options, key=key), env=env, status=status)

    return run


@pytest.mark.parametrize("key_type", ["ecdsa", "ed25519"])
def test_the_lies_are_sound_for_a_server_that_knows_the_key_they_offer(sk, sshd, ssh, key_type):
    sk("key", "add", "--application", "example.com")
    own = sk("key", "add", "--type", key_type).stdout
    other = sk("key", "add", "--application", "ssh:bob").stdout
    sshd.authorize(own)
    ssh()
    for fault in ("unregistered-key", "other-key=ssh:bob", "other-rp"):
        assert "Permission denied" in ssh(fault=fault, status=255).stderr
        assert "Failed publickey" in sshd.last_log()
        assert (sk.journal()[-1]["faults"], sk.journal()[-1]["client"]) == ([fault], "ssh")

    sshd.authorize(other)
    ssh(fault="other-key=ssh:bob")
    ssh(key=["--key", "ssh:bob"])
    assert "cannot be told" in ssh(fault="no-assertion", status=1).stderr


def test_no_other_way_in_is_taken(sk, sshd, ssh, agent):
    sk.execute("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "plain")
    sk.execute("ssh-add", "plain", env=agent.env)
    keygen(sk, "second")
    own = sk("key", "add").stdout
    sshd.authorize(own + (sk.folder / "plain.pub").read_text() + (sk.folder / "second.pub").read_text())
    (sk.folder / "config").write_text("IdentityFile plain\nIdentityFile second\nControlPath shared\n")
    others = ["-F", "config", "-i", "plain", "-i", "second", "-o", "IdentitiesOnly=no"]

    with sk.start(*sshd.command("plain")[:-1], "-N", "-M", "-S", "shared"):
        wait_until((sk.folder / "shared").exists, "the shared connection")
        ssh(*others, env=agent.env)
        for fault in ("bad-signature", "unregistered-key"):
            assert "Permission denied" in ssh(*others, fault=fault, env=agent.env, status=255).stderr
        assert "-S would share" in ssh("-S", "shared", status=1).stderr


@pytest.mark.parametrize("profile", ["generic", "yubikey5"])
@pytest.mark.parametrize("fault", ["no-up", "touch-denied", "error=-1"])
def test_a_key_that_ssh_offers_twice_lies_twice(sk, sshd, ssh, profile, fault):
    sk("init", "--profile", profile)
    keygen(sk, "id")
    sshd.authorize(sk.folder / "id.pub")
    sk("fault", "add", fault, "--after", "1", "--times", "1")
    for status in (0, 255, 0):
        ssh("-i", "id", key=["--key", "id"], status=status)
    # To OpenSSH, hardware's refused touch is a call for the PIN.
    tries = 4 if (profile, fault) == ("yubikey5", "touch-denied") else 2
    assert [entry["faults"] for entry in sk.journal("sign")] == [[], *[[fault]] * tries, []]


@pytest.mark.parametrize("lie", ["no-up", "other-key=bob"])
def test_a_first_try_that_fails_early_leaves_the_lie_to_the_second(sk, sshd, ssh, lie):
    sk("init", "--profile", "synced", "--pin", "123456")
    sshd.authorize(sk("key", "add").stdout + sk("key", "add", "--user", "bob").stdout)
    sk("fault", "add", "uv-failed", "--times", "2")
    sk("fault", "add", lie, "--times", "1")
    ssh(env=askpass(sk, "123456"), status=255 if lie == "no-up" else 0)
    assert [(it["result"], it["faults"]) for it in sk.journal("sign")] == [
        ("failed", ["uv-failed"]),
        ("ok", [lie]),
    ]
    assert [(it["fault"], it["times"]) for it in sk.json("fault", "list")] == [("uv-failed", 1)]


def test_an_overruled_lie_is_journalled(sk, sshd, ssh):
    sshd.authorize(sk("key", "add").stdout)
    assert "overrules it" in ssh(fault="other-rp,unregistered-key", status=255).stderr
    assert (sk.journal()[-1]["faults"], sk.journal()[-1]["not_fired"]) == (["unregistered-key"], ["other-rp"])


@pytest.mark.parametrize(("key_type", "status"), [("ecdsa", "ok"), ("ed25519", "not-tested")])
def test_a_key_of_another_type_says_nothing_of_accounts(sk, sshd, key_type, status):
    sshd.authorize(sk("key", "add").stdout)
    sk("key", "add", "--user", "bob", "--type", key_type)
    report = json.loads(
        sk("check", "--format=json", "--only=other-key=bob", "--", *sshd.sk_soft_ssh()).stdout
    )
    assert [step["status"] for step in report["steps"] if step["step"] == "account"] == [status]


def test_another_key_is_verified_if_the_honest_one_is(sk, sshd, ssh):
    sk("key", "add", "--verify-required")
    sshd.authorize(sk("key", "add", "--user", "bob").stdout, "verify-required")
    ssh(fault="other-key=bob")


def test_a_key_file_a_pin_and_an_awkward_temporary_folder(sk, sshd, ssh):
    sk("init", "--pin", "123456")
    (sk.folder / "a %d ${b}").mkdir()
    env = askpass(sk, "123456") | {"TMPDIR": sk.folder / "a %d ${b}"}
    keygen(sk, "id", "ecdsa-sk", "verify-required", env=env)
    sshd.authorize(sk.folder / "id.pub", "verify-required")
    ssh(key=["--key", "id"], env=env)
    ssh(key=["--key", "id"], env=env, fault="unregistered-key", status=255)
    assert list(env["TMPDIR"].iterdir()) == []


def test_a_key_that_cannot_serve_is_named(sk, ssh):
    assert "`sk-soft key add` makes one" in ssh(status=1).stderr
    sk.execute("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "plain")
    assert "no security key" in ssh(key=["--key", "plain"], status=1).stderr
    assert "no OpenSSH private key" in ssh(key=["--key", "plain.pub"], status=1).stderr
    keygen(sk, "id")
    sk("init", "--force")
    assert "another token made it" in ssh(key=["--key", "id"], status=1).stderr


@pytest.mark.parametrize("key_type", ["ecdsa", "ed25519"])
def test_the_key_file_serves_stock_ssh(sk, sshd, key_type):
    sshd.authorize(sk("key", "add", "--type", key_type, "--verify-required").stdout, "verify-required")
    (sk.folder / "id").touch(0o600)
    (sk.folder / "id").write_text(sk("key", "show", "--format", "openssh-private").stdout)
    sk.run(*sshd.command("id"), env=askpass(sk, ""))
