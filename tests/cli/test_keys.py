"""`sk-soft key`."""

import pytest
from cryptography.hazmat.primitives import serialization as ser
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from support.saving import SAVED_FORMS
from support.verify import is_valid

P256 = ec.derive_private_key(0x00C0FFEE << 224, ec.SECP256R1())
EDWARDS = ed25519.Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
PEM, DER = ser.Encoding.PEM, ser.Encoding.DER
PKCS8, SEC1, OPENSSH = (
    ser.PrivateFormat.PKCS8,
    ser.PrivateFormat.TraditionalOpenSSL,
    ser.PrivateFormat.OpenSSH,
)


def encoded(key, encoding=PEM, form=PKCS8, password=None):
    return key.private_bytes(
        encoding, form, ser.BestAvailableEncryption(password) if password else ser.NoEncryption()
    )


def public_pem(key):
    return key.public_key().public_bytes(PEM, ser.PublicFormat.SubjectPublicKeyInfo).decode()


def assert_imports(sk, provider, key, content):
    (sk.folder / "my 'key'").write_bytes(content)
    sk("key", "add", "--force", "--from", "my 'key'")
    assert sk("key", "show", "--format", "pem").stdout == public_pem(key)
    (listed,) = provider.resident_keys()
    assert is_valid(listed, provider.sign(listed))


@pytest.mark.parametrize(
    ("key", "form"), [(P256, PKCS8), (P256, SEC1), (P256, OPENSSH), (EDWARDS, PKCS8), (EDWARDS, OPENSSH)]
)
def test_a_key_imports_however_it_was_saved(sk, provider, key, form):
    text = encoded(key, PEM, form).decode()
    pasted = [
        text.replace("\n", " "),
        text.replace("\n", "\\n"),
        f"Bag Attributes: none\n{text}trailing words\n",
    ]
    forms = [save(text) for save in SAVED_FORMS.values()] + [text.encode() for text in pasted]
    for content in forms + ([] if form == OPENSSH else [encoded(key, DER, form)]):
        assert_imports(sk, provider, key, content)


@pytest.mark.parametrize(
    "command",
    [
        "openssl ecparam -genkey -name prime256v1 -out key",
        "openssl genpkey -algorithm ed25519 -out key",
        "ssh-keygen -q -t ecdsa -N '' -f key",
        "ssh-keygen -q -t ed25519 -N '' -f key",
    ],
)
def test_the_tools_own_files_import(sk, provider, command):
    sk.execute("sh", "-c", command)
    content = (sk.folder / "key").read_bytes()
    load = ser.load_ssh_private_key if b"OPENSSH" in content else ser.load_pem_private_key
    assert_imports(sk, provider, load(content, None), content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "it is empty"),
        (lambda: b"hello", "not a private key"),
        (lambda: encoded(P256)[:90], "cut"),
        (lambda: encoded(P256, DER)[:90], "not a whole P-256 or Ed25519"),
        (lambda: public_pem(P256).encode(), "holds a public key"),
        (lambda: encoded(P256, password=b"secret"), "it is encrypted"),
        (lambda: encoded(P256, PEM, SEC1, b"secret"), "it is encrypted"),
        (lambda: encoded(P256, DER, PKCS8, b"secret"), "it is encrypted"),
        (lambda: encoded(ec.derive_private_key(7, ec.SECP256K1()), PEM, SEC1), "not a whole P-256"),
        (lambda: encoded(ec.derive_private_key(7, ec.SECP256K1())), "not a whole P-256"),
        (lambda: encoded(ec.derive_private_key(7, ec.SECP384R1())), "not a whole P-256"),
        (lambda: encoded(rsa.generate_private_key(65537, 2048), PEM, OPENSSH), "it is ssh-rsa"),
        (lambda: bytes(70_000), "limit of 65536 bytes"),
    ],
    ids=range(13),
)
def test_a_file_that_is_no_usable_key_is_explained(sk, content, cause):
    (sk.folder / "key").write_bytes(content())
    assert cause in sk("key", "add", "--from", "key", status=1).stderr
    assert sk.json("key", "list") == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [("-t ed25519 -N secret", "it is encrypted"), ("-t ecdsa-sk -N ''", "security key's handle")],
)
def test_an_unusable_openssh_key_is_explained(sk, options, cause):
    sk.run("sh", "-c", f"ssh-keygen -q -f key {options}")
    assert cause in sk("key", "add", "--from", "key", status=1).stderr


def test_the_type_must_fit_the_imported_key(sk):
    (sk.folder / "key").write_bytes(encoded(EDWARDS))
    assert "holds an ed25519 key" in sk("key", "add", "--type", "ecdsa", "--from", "key", status=1).stderr
    assert "limit of 65536" in sk("key", "add", "--from", "/dev/zero", status=1).stderr


def test_keys_are_added_shown_and_removed(sk):
    first = sk("key", "add").stdout
    assert "--user, or --force" in sk("key", "add", status=1).stderr
    second = sk("key", "add", "--type", "ED25519", "--user", "a\nb", "--verify-required").stdout
    assert "(ECDSA-SK)" in sk.execute("ssh-keygen", "-lf", "-", input=first).stdout
    assert "(ED25519-SK)" in sk.execute("ssh-keygen", "-lf", "-", input=second).stdout

    one, two = sk.json("key", "list")
    assert (two["type"], two["user"], two["verify_required"]) == ("ed25519", "a\nb", True)
    assert len(sk("key", "list").stdout.splitlines()) == 3
    assert sk("key", "show").stdout == first
    assert sk("key", "show", two["id"][:8].upper()).stdout == second
    assert len(bytes.fromhex(sk("key", "show", "--format", "hex").stdout)) == 65

    assert "fits 2 keys" in sk("key", "remove", "ssh:", status=1).stderr
    assert "no resident key has" in sk("key", "remove", "ssh:none", status=1).stderr
    sk("key", "remove", "", status=2)
    sk("key", "remove", one["id"])
    assert sk.json("key", "list") == [two]
