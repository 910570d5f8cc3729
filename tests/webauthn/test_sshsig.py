"""Stock ssh-keygen judges the signatures of `webauthn sshsig`."""

import base64

import pytest
from passkey_client import ED25519, ORIGIN, creation

TEXT = "a note\n" * 5000


def sign(sk, *options, faults=""):
    (sk.folder / "note").write_text(TEXT)
    command = ["webauthn", "sshsig", "--origin", ORIGIN, *options, "note"]
    line = sk(*command, env={"SK_SOFT_FAULTS": faults}).stdout
    (sk.folder / "signers").write_text(f"me {line}")
    return line.strip()


def verify(sk, text=TEXT, namespace="file", signature="note.sig", status=0):
    command = ["ssh-keygen", "-Y", "verify", "-f", "signers", "-I", "me", "-n", namespace, "-s", signature]
    ran = sk.execute(*command, input=text, status=status)
    return ran.stdout + ran.stderr


def test_a_new_token_signs_in_the_webauthn_form(sk):
    line = sign(sk)
    assert 'Good "file" signature' in verify(sk)
    blob = base64.b64decode("".join((sk.folder / "note.sig").read_text().splitlines()[1:-1]))
    assert b"webauthn-sk-ecdsa-sha2-nistp256@openssh.com" in blob and ORIGIN.encode() in blob
    assert "Could not verify" in verify(sk, TEXT + "more", status=255)
    assert sign(sk) == line
    assert [key["openssh"] for key in sk.json("key", "list")] == [line]


def test_the_passkey_namespace_and_output_can_be_chosen(sk, client):
    for options in (creation("alice"), creation("bob"), creation("carol", [ED25519])):
        client.create(options)
    lines = {key["user"]: key["openssh"] for key in sk.json("key", "list")}
    assert sign(sk) == lines["bob"]
    site = ["--origin=https://www.example.org", "--rp-id=example.org"]
    chosen = sk("webauthn", "sshsig", *site, "--user=alice", "-n", "git", "--output=other", "note")
    assert chosen.stdout.strip() == lines["alice"]
    (sk.folder / "signers").write_text(f"me {chosen.stdout}")
    assert 'Good "git" signature' in verify(sk, namespace="git", signature="other")


@pytest.mark.parametrize("fault", ["short-r", "short-s", "high-s", "high-r", "extension-data"])
def test_every_valid_form_is_taken(sk, fault):
    sign(sk, faults=fault)
    assert "Good" in verify(sk)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("other-challenge", "invalid format"),
        ("wrong-type", "invalid format"),
        ("bad-signature", "incorrect signature"),
        ("wrong-rp", "incorrect signature"),
    ],
)
def test_lies_are_refused(sk, fault, reason):
    sign(sk, faults=fault)
    assert reason in verify(sk, status=255)
    assert sk.journal("sign")[-1]["faults"] == [fault]
