"""OpenSSH with its built-in provider, which finds the device as it would find hardware."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.ctap import PIN
from support.openssh import askpass, keygen


def enrol(sk, key_type="ecdsa-sk", *options, env=None):
    extra = [word for option in options for word in ("-O", option)]
    sk.execute("ssh-keygen", "-w", "internal", "-t", key_type, "-f", "id", "-N", "", *extra, env=env)


def fronts(sk):
    return [entry["front"] for entry in sk.journal() if entry["operation"] in ("enroll", "sign")]


@pytest.mark.parametrize("key_type", ["ecdsa-sk", "ed25519-sk"])
def test_it_enrols_logs_in_and_is_refused_under_no_up(user, plug, sshd, key_type):
    plug()
    enrol(user, key_type)
    sshd.authorize(user.folder / "id.pub")
    login = sshd.command("id", provider="internal")
    user.execute(*login)
    user("fault", "add", "no-up", "--times", "1")
    assert "Permission denied" in user.execute(*login, status=255).stderr
    assert "user presence (authenticator touch) requirement not met" in sshd.last_log()
    user.execute(*login)
    assert fronts(user) == ["ctap2"] * 4


def test_it_downloads_resident_keys_that_log_in(user, plug, sshd):
    user("init", "--pin", PIN)
    plug()
    typed = askpass(user, PIN)
    enrol(user, "ed25519-sk", "resident", "verify-required", "application=ssh:work", env=typed)
    added = user("key", "add").stdout
    user.execute("ssh-keygen", "-w", "internal", "-K", "-N", "", env=typed)
    assert (user.folder / "id_ecdsa_sk_rk.pub").read_text().split()[:2] == added.split()[:2]
    sshd.authorize(user.folder / "id.pub", "verify-required")
    user.execute(*sshd.command("id_ed25519_sk_rk_work", provider="internal"), env=typed)


def test_builtin_uv_meets_verify_required_without_a_pin(user, plug, sshd):
    plug("--builtin-uv")
    enrol(user, "ecdsa-sk", "resident", "verify-required", env=askpass(user, ""))
    sshd.authorize(user.folder / "id.pub", "verify-required")
    user.execute(*sshd.command("id", provider="internal"))
    assert user.journal("sign")[-1]["flags"] == 0x05


def test_a_key_from_the_provider_logs_in_through_the_device(user, plug, sshd):
    plug()
    keygen(user)
    sshd.authorize(user.folder / "id.pub")
    user.execute(*sshd.command("id", provider="internal"))
    assert fronts(user) == ["provider", "ctap2"]


def test_a_key_from_the_device_logs_in_through_the_provider(user, plug, sshd):
    plug()
    enrol(user)
    sshd.authorize(user.folder / "id.pub")
    user.run(*sshd.command("id"))
    assert fronts(user) == ["ctap2", "provider"]


def test_a_fault_of_one_client_spares_the_next(user, plug, sshd):
    plug()
    enrol(user)
    sshd.authorize(user.folder / "id.pub")
    login = sshd.command("id", provider="internal")
    assert "Permission denied" in user.execute(*login, env={"SK_SOFT_FAULTS": "no-up"}, status=255).stderr
    assert "user presence (authenticator touch) requirement not met" in sshd.last_log()
    user.execute(*login)


def test_forty_signatures_from_eight_clients_at_once_all_succeed(user, plug):
    plug()
    enrol(user)
    (user.folder / "signers").write_text(f"tester {(user.folder / 'id.pub').read_text()}")

    def sign(number):
        signature = user.execute(
            "ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id", input=f"{number}"
        ).stdout
        (user.folder / f"{number}.sig").write_text(signature)
        verify = ["-Y", "verify", "-n", "file", "-I", "tester", "-f", "signers", "-s", f"{number}.sig"]
        user.execute("ssh-keygen", *verify, input=f"{number}")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(sign, range(40)))
    assert [entry["result"] for entry in user.journal("sign")] == ["ok"] * 40


def test_a_plain_copy_of_the_setgid_agent_finds_the_key(user):
    user("device", "--transport", "preload", "--", "ssh-keygen", "-t", "ecdsa-sk", "-f", "id", "-N", "")
    use = ["sh", "-c", "ssh-add -q id && ssh-add -T id.pub"]
    missed = user("device", "--transport", "preload", "--", "ssh-agent", *use, status=1).stderr
    assert "ssh-agent is setgid" in missed and "plain copy" in missed and "agent refused" in missed
    shutil.copyfile(shutil.which("ssh-agent"), user.folder / "ssh-agent")
    (user.folder / "ssh-agent").chmod(0o755)
    assert user("device", "--transport", "preload", "--", "./ssh-agent", *use).stderr == ""
