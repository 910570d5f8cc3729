"""OpenSSH with its built-in provider, which finds the device as it would find hardware."""

import pytest
from support.ctap import PIN
from support.openssh import askpass, keygen


def enrol(sk, key_type="ecdsa-sk", *options, env=None):
    extra = [word for option in options for word in ("-O", option)]
    sk.execute("ssh-keygen", "-w", "internal", "-t", key_type, "-f", "id", "-N", "", *extra, env=env)


def fronts(sk):
    return [entry["front"] for entry in sk.journal() if entry["operation"] in ("enroll", "sign")]


@pytest.mark.parametrize("key_type", ["ecdsa-sk", "ed25519-sk"])
def test_it_enrols_logs_in_and_is_refused_under_no_up(sk, plug, sshd, key_type):
    plug()
    enrol(sk, key_type)
    sshd.authorize(sk.folder / "id.pub")
    login = sshd.command("id", provider="internal")
    sk.execute(*login)
    sk("fault", "add", "no-up", "--times", "1")
    assert "Permission denied" in sk.execute(*login, status=255).stderr
    assert "user presence (authenticator touch) requirement not met" in sshd.last_log()
    sk.execute(*login)
    assert fronts(sk) == ["ctap2"] * 4


def test_it_downloads_resident_keys_that_log_in(sk, plug, sshd):
    sk("init", "--pin", PIN)
    plug()
    typed = askpass(sk, PIN)
    enrol(sk, "ed25519-sk", "resident", "verify-required", "application=ssh:work", env=typed)
    added = sk("key", "add").stdout
    sk.execute("ssh-keygen", "-w", "internal", "-K", "-N", "", env=typed)
    assert (sk.folder / "id_ecdsa_sk_rk.pub").read_text().split()[:2] == added.split()[:2]
    sshd.authorize(sk.folder / "id.pub", "verify-required")
    sk.execute(*sshd.command("id_ed25519_sk_rk_work", provider="internal"), env=typed)


def test_builtin_uv_meets_verify_required_without_a_pin(sk, plug, sshd):
    plug("--builtin-uv")
    enrol(sk, "ecdsa-sk", "resident", "verify-required", env=askpass(sk, ""))
    sshd.authorize(sk.folder / "id.pub", "verify-required")
    sk.execute(*sshd.command("id", provider="internal"))
    assert sk.journal("sign")[-1]["flags"] == 0x05


def test_a_key_from_the_provider_logs_in_through_the_device(sk, plug, sshd):
    plug()
    keygen(sk)
    sshd.authorize(sk.folder / "id.pub")
    sk.execute(*sshd.command("id", provider="internal"))
    assert fronts(sk) == ["provider", "ctap2"]


def test_a_key_from_the_device_logs_in_through_the_provider(sk, plug, sshd):
    plug()
    enrol(sk)
    sshd.authorize(sk.folder / "id.pub")
    sk.run(*sshd.command("id"))
    assert fronts(sk) == ["ctap2", "provider"]
