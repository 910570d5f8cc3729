"""The metadata BLOB and its CRLs, before python-fido2, SimpleWebAuthn and OpenSSL."""

import base64
import functools
import json
import ssl
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from cryptography.exceptions import InvalidSignature
from fido2.attestation import UntrustedAttestation
from fido2.mds3 import MdsAttestationVerifier, parse_blob
from judges import attest_to, options, simplewebauthn
from sites.application import decode

# A profile, and a kind of attestation under the root.
KEYS = [("generic", "chain"), ("generic", "apple"), ("windows-hello", "tpm-sha1"), ("u2f", "chain")]


@pytest.fixture
def registrations(sk, client):
    def register(profile, kind):
        sk("init", "--force", "--profile", profile)
        return client.create(options(), "--attestation", kind)

    return [register(*key) for key in KEYS]


@pytest.fixture
def publish(sk):
    """Writes the service's files with these options, and gives the BLOB's address on loopback."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=sk.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def write(folder, *arguments):
            url = f"http://127.0.0.1:{server.server_port}/{folder}"
            sk("metadata", "--output", folder, "--crl-url", url, *arguments)
            return f"{url}/blob.jwt"

        yield write
        server.shutdown()


def parse(sk, *arguments):
    root = ssl.PEM_cert_to_DER_cert(sk("attestation-root").stdout)
    return parse_blob(sk("metadata", *arguments).stdout.strip().encode(), root)


def test_python_fido2_heeds_the_status(sk, registrations):
    blob = parse(sk, "--number=7")
    assert (blob.no, len(blob.entries)) == (7, len(sk.json("profiles")))
    for made in registrations:
        attest_to(MdsAttestationVerifier(blob), made)
    for status in ("revoked", "ATTESTATION_KEY_COMPROMISE"):
        verifier = MdsAttestationVerifier(parse(sk, "--status", status))
        for made in registrations:
            with pytest.raises(UntrustedAttestation, match="No root found"):
                attest_to(verifier, made)


def test_python_fido2_refuses_a_forged_blob(sk):
    with pytest.raises(InvalidSignature):
        parse(sk, "--flaw=signature")


def test_simplewebauthn_heeds_the_status_and_the_crls(sk, publish, registrations):
    with simplewebauthn(sk) as judge:
        assert judge.call("loadMetadata", publish("sound")) is None
        assert [judge.refusal(made) for made in registrations] == [None] * len(KEYS)
        assert judge.call("loadMetadata", publish("bypassed", "--status=USER_VERIFICATION_BYPASS")) is None
        assert "Detected compromised aaguid" in judge.refusal(registrations[0])
        for flaw, reason in [
            ("signature", "signature could not be verified"),
            ("untrusted", "could not be chained"),
            ("revoked-signer", "Found revoked certificate"),
            ("revoked-intermediate", "Found revoked certificate"),
        ]:
            assert reason in judge.call("loadMetadata", publish(flaw, "--flaw", flaw))


@pytest.mark.parametrize(
    ("flaw", "depth"), [(None, None), ("revoked-signer", 0), ("revoked-intermediate", 1)]
)
def test_openssl_takes_the_printed_crls(sk, flaw, depth):
    arguments = ["--flaw", flaw] if flaw else []
    header = json.loads(decode(sk("metadata", *arguments).stdout.split(".")[0]))
    signer, intermediate = (ssl.DER_cert_to_PEM_cert(base64.b64decode(it)) for it in header["x5c"])
    crls, root = sk("metadata", "--crls", *arguments).stdout, sk("attestation-root").stdout
    for name, text in {"signer": signer, "intermediate": intermediate, "crls": crls, "root": root}.items():
        (sk.folder / name).write_text(text)
    verify = (
        "openssl verify -x509_strict -crl_check_all -CRLfile crls -CAfile root -untrusted intermediate signer"
    )
    result = sk.execute(*verify.split(), status=2 if flaw else 0)
    assert not flaw or f"at {depth} depth lookup: certificate revoked" in result.stderr
    assert not sk.home.exists()


def test_the_printed_crls_list_only_the_revoked_leaf(sk, client):
    (sk.folder / "crls").write_text(sk("metadata", "--crls").stdout)
    (sk.folder / "root").write_text(sk("attestation-root").stdout)

    def verify(faults, status):
        made = client.create(options(), "--attestation=chain", faults=faults)
        (sk.folder / "leaf").write_text(ssl.DER_cert_to_PEM_cert(made.attestation["attStmt"]["x5c"][0]))
        command = "openssl verify -x509_strict -crl_check -CRLfile crls -CAfile root leaf"
        return sk.execute(*command.split(), status=status).stderr

    for faults in ("", "create:attestation-flaw=crl-key", "create:attestation-flaw=crl-key-id"):
        verify(faults, 0)
    assert "at 0 depth lookup: certificate revoked" in verify("create:attestation-flaw=revoked", 2)


def test_a_bad_url_is_refused(sk):
    assert "is not a URL in ASCII" in sk("metadata", "--crl-url", "bücher", status=1).stderr
