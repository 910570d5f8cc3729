"""libfido2's tools and OpenSSH on a pty. The tools verify what the device gives them."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.command import wait_until
from support.ctap import HASH, PIN, RP_ID
from support.pty_device import PtyDevice


def b64(data):
    return base64.b64encode(data).decode()


class Tools:
    def __init__(self, device):
        self.sk, self.path = device.sk, device.path

    def run(self, *command, answers=(), status=0):
        """Under a shell, since a session leader would take the node for its terminal."""
        typed = "".join(f"{answer}\n" for answer in answers)
        return self.sk.execute("sh", "-c", '"$@"; exit', "-", *command, input=typed, status=status)

    def token(self, *options, **how):
        return self.run("fido2-token", *options, self.path, **how)

    def register(self, *options, kind="es256", user=b"user", check=(), answers=()):
        """Makes and verifies a credential, leaves its public key in key.pem, and returns its id."""
        (self.sk.folder / "request").write_text(f"{b64(HASH)}\n{RP_ID}\nname\n{b64(user)}\n")
        self.run(
            "fido2-cred", "-M", "-i", "request", "-o", "made", *options, self.path, kind, answers=answers
        )
        verified = self.run("fido2-cred", "-V", "-i", "made", *check, kind).stdout
        credential_id, public_key = verified.split("\n", 1)
        (self.sk.folder / "key.pem").write_text(public_key)
        return credential_id

    def sign(self, *lines, options=(), **how):
        (self.sk.folder / "request").write_text("\n".join([b64(HASH), RP_ID, *lines, ""]))
        result = self.run("fido2-assert", "-G", "-i", "request", *options, self.path, **how)
        (self.sk.folder / "signed").write_text(result.stdout)
        return result

    def verify(self, *options, kind="es256", status=0):
        return self.run("fido2-assert", "-V", "-i", "signed", *options, "key.pem", kind, status=status)


@pytest.fixture
def tools(device):
    return Tools(device)


def test_info_shows_a_ctap_2_1_device(tools):
    info = tools.token("-I").stdout
    assert "version strings: U2F_V2, FIDO_2_0, FIDO_2_1_PRE, FIDO_2_1\n" in info
    assert (
        "algorithms: es256 (public-key), eddsa (public-key), es384 (public-key), rs256 (public-key)\n" in info
    )
    assert "caps: 0x05 (wink, cbor, msg)\n" in info


@pytest.mark.parametrize("attestation", ["packed", "self"])
@pytest.mark.parametrize("kind", ["es256", "eddsa"])
def test_a_credential_and_its_assertion_verify(sk, kind, attestation):
    with PtyDevice(sk, "--attestation", attestation) as device:
        tools = Tools(device)
        tools.sign(tools.register(kind=kind))
        tools.verify("-p", kind=kind)


@pytest.mark.parametrize("protocol", [[], ["-u"]], ids=["ctap2", "u2f"])
def test_a_fault_reaches_the_verifier(sk, tools, protocol):
    credential = tools.register(*protocol)
    sk("fault", "add", "bad-signature", "--times", "1")
    tools.sign(credential, options=protocol)
    assert "FIDO_ERR_INVALID_SIG" in tools.verify("-p", status=1).stderr
    tools.sign(credential, options=protocol)
    tools.verify("-p")


def test_u2f_and_ctap2_use_each_others_keys(sk, tools):
    for made_by, used_by in [(["-u"], ["-u"]), (["-u"], []), ([], ["-u"])]:
        tools.sign(tools.register(*made_by), options=used_by)
        tools.verify("-p")
    assert [entry["front"] for entry in sk.journal("sign")] == ["u2f", "ctap2", "u2f"]


def test_a_pin_is_set_changed_and_verifies_the_user(tools):
    credential = tools.register()
    tools.token("-S", answers=["old-pin", "old-pin"])
    tools.token("-C", answers=["old-pin", PIN, PIN])
    wrong = tools.sign(credential, options=["-v"], answers=["old-pin"], status=1)
    assert "FIDO_ERR_PIN_INVALID" in wrong.stderr
    assert "pin retries: 7\n" in tools.token("-I").stdout
    tools.sign(credential, options=["-v"], answers=[PIN])
    tools.verify("-p", "-v")


def test_resident_keys_are_listed_and_deleted(sk, tools):
    tools.token("-S", answers=[PIN, PIN])
    first, second = (tools.register("-r", user=user, answers=[PIN]) for user in (b"one", b"two"))

    def listed():
        return [line.split()[1] for line in tools.token("-L", "-k", RP_ID, answers=[PIN]).stdout.splitlines()]

    assert tools.token("-L", "-r", answers=[PIN]).stdout.split()[2:] == [RP_ID]
    assert listed() == [first, second]
    tools.token("-D", "-i", first, answers=[PIN])
    assert listed() == [second]
    assert len(sk.json("key", "list")) == 1
    assert "FIDO_ERR_NO_CREDENTIALS" in tools.sign(first, status=1).stderr
    tools.sign(options=["-r"])
    tools.verify("-p")


def test_hmac_secret_depends_on_the_salt_and_the_credential(tools):
    def secret(credential, salt):
        output = tools.sign(credential, b64(salt), options=["-h"]).stdout.splitlines()[-1]
        tools.verify("-p", "-h")
        return base64.b64decode(output)

    credential = tools.register("-h", check=["-h"])
    a, b = secret(credential, b"a" * 32), secret(credential, b"b" * 32)
    assert len(a) == 32 and a != b
    assert secret(credential, b"a" * 32 + b"b" * 32) == a + b
    assert secret(tools.register("-h", check=["-h"]), b"a" * 32) != a


def test_a_large_blob_is_stored_with_its_credential(sk, tools):
    tools.token("-S", answers=[PIN, PIN])
    tools.register("-r", "-b", answers=[PIN])
    text = " ".join(str(number**5) for number in range(400))
    (sk.folder / "in").write_text(text)
    tools.token("-S", "-b", "-n", RP_ID, "in", answers=[PIN, PIN])
    tools.token("-G", "-b", "-n", RP_ID, "out", answers=[PIN])
    assert (sk.folder / "out").read_text() == text


def test_openssh_enrols_on_a_pty(sk, tools):
    keygen = ["ssh-keygen", "-t", "ed25519-sk", "-w", "internal", "-f", "id", "-N", ""]
    tools.run(*keygen, "-O", f"device={tools.path}")
    (sk.folder / "note").write_text("note")
    sk.run("ssh-keygen", "-Y", "sign", "-n", "file", "-f", "id", "note")
    sk.execute("ssh-keygen", "-Y", "check-novalidate", "-n", "file", "-s", "note.sig", input="note")


@pytest.mark.parametrize("protocol", [[], ["-u"]], ids=["ctap2", "u2f"])
def test_a_client_killed_while_it_awaits_a_touch_does_not_spoil_the_next(sk, tools, protocol):
    credential = tools.register()
    tools.sign(credential)
    sk("fault", "add", "touch-manual", "--times", "1")
    with sk.start("fido2-assert", "-G", *protocol, "-i", "request", tools.path) as client:
        wait_until(lambda: list(sk.home.glob("touch-*")), "the request to wait")
        client.kill()
        client.wait()
    tools.sign(credential, options=protocol)
    tools.verify("-p")
    assert [entry["result"] for entry in sk.journal("sign")] == ["ok", "failed", "ok"]


def test_clients_that_run_at_once_take_turns(sk, tools):
    tools.token("-S", answers=[PIN, PIN])
    tools.sign(tools.register())
    command = ["fido2-assert", "-G", "-v", "-i", "request", tools.path]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: tools.run(*command, answers=[PIN]), range(20)))
    assert [entry["counter"] for entry in sk.journal("sign")] == list(range(1, 22))


def test_a_client_that_prompts_on_the_node_is_cut_off_rather_than_left_waiting(sk, device, tools):
    assert sk.execute("fido2-token", "-S", device.path, status=None).returncode != 0
    wait_until(lambda: "controlling terminal" in device.messages(), "the explanation")
    tools.token("-S", answers=[PIN, PIN])
