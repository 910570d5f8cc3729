"""Every row of the catalogue, on every front: it is told, or it is reported as not fired.

The rows and their values come from the command, so a new one is covered with no edit here. A seeded token
that is put back before each request gives the same bytes, so whatever differs is the fault's doing.
"""

import contextlib
import itertools
import json
import re
import shutil
import socket
import time

import fronts
import pytest
from cryptography import x509
from fido2.ctap import CtapError
from fido2.ctap1 import APDU, ApduError
from support import pg_peers as peers
from support import pg_wire as wire
from support.command import SkSoft
from support.provider import ECDSA, ED25519, UP, UV, Refused
from support.pty_device import PtyDevice
from support.verify import sha256

DELAY = 0.05
# A row gets the first of these that it takes, and each word that its error message offers.
VALUES = [f"{DELAY * 1000:.0f}ms", "64", "bob"]
# And each of these: a message that the client builds, and one that the key builds.
DAMAGES = ["retype:clientData.type", "grow:authData"]
# The device's own faults are told in tests/device. Every other front must report them.
OF_DEVICE = ["silence=any", "quirk=no-user", "shared-node", "damage=drop:getAssertion.signature"]
# A lie may give what is honest for some requests, as `high-r` does for half. It has this many to differ in.
VARIANTS = 40
# These promise what an honest request gives: a low s, and no verification where none is asked for.
IDLE = {"low-s", "no-uv on u2f", "no-uv on ssh"}
ORIGIN = ["--origin", "https://example.org"]


@pytest.fixture(scope="session")
def catalogue(base_env, tmp_path_factory):
    """The faults of each ceremony."""
    sk = SkSoft(base_env, tmp_path_factory.mktemp("rows"))
    found = {"login": [], "registration": []}
    for row in sk.json("fault", "kinds"):
        # Null pointers take a host that expects them: see tests/planted/test_planted_host.py.
        if row["device_only"] or row["name"].startswith("provider-"):
            continue
        # A server's lies are told in tests/postgres.
        if row["teller"] == "server":
            continue
        for spelling, ceremony in itertools.product(spellings(sk, row), row["ceremonies"]):
            found[ceremony].append(("create:" if ceremony == "registration" else "") + spelling)
    return found


def spellings(sk, row):
    name, usage = row["name"], row["usage"]
    if "=" not in usage:
        return [name]

    def refusal(value):
        prefix = "" if "login" in row["ceremonies"] else "create:"
        return sk("fault", "add", f"{prefix}{name}={value}", status=None).stderr

    words = set(re.findall(r"\b[a-z][a-z0-9-]*", refusal("").partition(": write ")[2]))
    words = sorted(words) + DAMAGES if refusal("any-word") else []
    values = [
        *itertools.islice(itertools.filterfalse(refusal, VALUES), 1),
        *itertools.filterfalse(refusal, words),
    ]
    assert values, f"add a value for {usage} to VALUES"
    # A time's default is too long to wait for.
    has_default = "[=" in usage and VALUES[0] not in values
    return [name] * has_default + [f"{name}={value}" for value in values]


def data(variant):
    return bytes([variant]) * 32


class Front(contextlib.ExitStack):
    """`login` and `registration` give all that the other side gets, or raise `Refused`."""

    def __init__(self, sk, provider):
        super().__init__()
        self.sk, self.provider = sk, provider
        sk("key", "add")
        sk("key", "add", "--user", "bob")
        self.key = provider.resident_keys()[0]
        self.start()

    def start(self):
        pass

    def honest(self, request, variant):
        """What the latest request would have given with no fault."""
        return request(variant)

    def command(self, *words, **options):
        done = self.sk(*words, status=None, **options)
        if done.returncode:
            raise Refused(done.stderr)
        return done.stdout


class Provider(Front):
    def login(self, variant):
        return self.provider.sign(self.key, data(variant), UP | UV)

    def registration(self, variant):
        return self.provider.enroll([ECDSA, ED25519][variant % 2])


class Ctap2(Front):
    def start(self):
        self.device = self.enter_context(PtyDevice(self.sk, "--builtin-uv", "--attestation", "chain"))
        self.connect()

    def connect(self):
        self.ctap = self.device.ctap2()

    def send(self, command, request):
        try:
            return self.ctap.send_cbor(command, request)
        except CtapError as error:
            raise Refused(error.code) from error

    def login(self, variant):
        allowed = [{"id": self.key.handle, "type": "public-key"}]
        return self.send(0x02, {1: "ssh:", 2: data(variant), 3: allowed, 5: {"uv": True}})

    def registration(self, variant):
        offer = [{"alg": [-7, -8][variant % 2], "type": "public-key"}]
        return self.send(
            0x01, {1: data(0), 2: {"id": "example.org"}, 3: {"id": b"u"}, 4: offer, 7: {"uv": True}}
        )


class U2f(Ctap2):
    def connect(self):
        self.ctap = self.device.ctap1()

    def send(self, instruction, control, request):
        while True:
            try:
                return self.ctap.send_apdu(ins=instruction, p1=control, data=request)
            except ApduError as error:
                if error.code != APDU.USE_NOT_SATISFIED:
                    raise Refused(error.code) from error
            # U2F clients wait for a touch by asking again.
            time.sleep(0.02)

    def login(self, variant):
        handle = bytes([len(self.key.handle)]) + self.key.handle
        return self.send(0x02, 0x03, data(variant) + sha256(fronts.APPLICATION) + handle)

    def registration(self, variant):
        return self.send(0x01, 0x00, data(variant) + sha256(b"example.org"))


class Webauthn(Front):
    def start(self):
        # The keys for `ssh:` go, so that `bob` is one key's name.
        for key in self.sk.json("key", "list"):
            self.sk("key", "remove", key["id"])
        self.registration(0, "bob")

    def login(self, variant):
        options = {"challenge": f"AAA{variant:03}A", "userVerification": "required"}
        return self.command("webauthn", "get", *ORIGIN, input=json.dumps(options))

    def registration(self, variant, user="alice"):
        options = {
            "challenge": f"AAA{variant:03}A",
            "rp": {"name": "Example"},
            "user": {"id": user[:3] + "A", "name": user, "displayName": ""},
            "pubKeyCredParams": [{"alg": [-7, -8][variant % 2], "type": "public-key"}],
            "authenticatorSelection": {"residentKey": "required", "userVerification": "required"},
            "attestation": ["direct", "none"][variant % 2],
        }
        return self.command("webauthn", "create", *ORIGIN, input=json.dumps(options))


class Sshsig(Webauthn):
    def login(self, variant):
        (self.sk.folder / "note").write_bytes(data(variant))
        signature = self.sk.folder / "note.sig"
        signature.unlink(missing_ok=True)
        return self.command("webauthn", "sshsig", *ORIGIN, "-n", "file", "note"), signature.read_text()


class Ssh(Front):
    """In ssh's place, ssh-keygen signs fixed data with the identity that ssh would get."""

    def start(self):
        ssh = self.sk.folder / "bin/ssh"
        ssh.parent.mkdir()
        ssh.write_text('#!/bin/sh\n[ "$1" = -G ] || exec ssh-keygen -Y sign -n test -f "$SK_SOFT_IDENTITY"\n')
        ssh.chmod(0o755)
        self.env = {"PATH": f"{ssh.parent}:{self.sk.env['PATH']}"}

    def login(self, variant):
        return self.command("ssh", "--", "host", input=str(variant), env=self.env)


class Sasl(Front):
    def start(self):
        self.peer = self.enter_context(contextlib.closing(peers.Server(self.sk.folder)))
        command = ["sk-soft", "pg", "connect", "--require-uv", "--listen", "127.0.0.1:0"]
        log = self.enter_context((self.sk.folder / "connect.log").open("w"))
        end = self.enter_context(self.sk.start(*command, env=self.variables(), stderr=log))
        self.port = int(end.stdout.readline().rpartition(":")[2])

    def variables(self):
        return self.peer.variables | {"PGSSLMODE": "disable", "PGSSLROOTCERT": ""}

    def login(self, variant):
        with peers.dial(self.port) as client:
            client.sendall(wire.startup("tester"))
            try:
                with self.peer.accept() as sock:
                    return self.overhear(sock, variant)
            except (OSError, EOFError) as error:
                raise Refused(error) from error
            finally:
                # Its answer shows that it is done with the token.
                with contextlib.suppress(OSError):
                    client.recv(1, socket.MSG_PEEK)

    def overhear(self, sock, variant):
        wire.read_packet(sock)
        offer = peers.ask(sock, wire.authentication(10, b"FIDO2\0\0"))
        return offer, peers.ask(sock, wire.authentication(11, b"\1" + data(variant) + b"\1"))


class Fido2Tls(Sasl):
    def variables(self):
        return self.peer.variables

    def overhear(self, sock, _variant):
        tls, self.challenge = self.peer.accept_tls(sock)
        with tls:
            wire.read_packet(tls)
            der = tls.getpeercert(binary_form=True)
        extensions = x509.load_der_x509_certificate(der).extensions if der else []
        return [it.value.value for it in extensions if it.oid == wire.OID]

    def honest(self, _request, _variant):
        """TLS makes a new challenge each time, so the provider signs the latest again."""
        signed = self.provider.sign(self.key, self.challenge, UP | UV)
        assertion = wire.Assertion(self.key.public_key, signed.flags, signed.counter, signed.r + signed.s)
        return [assertion.extension(self.challenge)]


class Bench:
    """Makes each request on the same token: one that has registered a key and logged in."""

    def __init__(self, sk, front):
        self.sk, self.front = sk, front
        sk("counter", 100)
        if hasattr(front, "registration"):
            front.registration(0)
        front.login(VARIANTS)
        (sk.home / "journal.jsonl").write_text("")
        self.model = shutil.copytree(sk.home, sk.folder / "model")

    def reset(self):
        for folder in ("keys", "ids", "history"):
            shutil.rmtree(self.sk.home / folder, ignore_errors=True)
        (self.sk.home / "faults.json").unlink(missing_ok=True)
        for path in filter(lambda path: path.is_file(), self.model.rglob("*")):
            self.write(path.relative_to(self.model), path.read_bytes())

    def write(self, name, content):
        """A device may look at any moment, and must find no half of a file."""
        (self.sk.home / name).parent.mkdir(exist_ok=True)
        (self.sk.folder / "next").write_bytes(content)
        (self.sk.folder / "next").replace(self.sk.home / name)

    def journalled(self, column):
        lines = (self.sk.home / "journal.jsonl").read_text().splitlines()
        return {fault for line in lines for fault in json.loads(line)[column]}

    def outcome(self, request, fault, variant):
        self.reset()
        if fault == "unplugged" and isinstance(self.front, Ctap2):
            self.front.device.replug()
            self.front.connect()
            return "told" if fault in self.journalled("faults") else "silent"
        self.write("faults.json", json.dumps({"faults": [{"fault": fault, "times": None}]}).encode())
        start = time.monotonic()
        try:
            output = request(variant)
        except Refused:
            return "refused"
        has_waited = fault.endswith(VALUES[0]) and time.monotonic() - start >= DELAY
        if fault not in self.journalled("faults"):
            return "not fired" if fault in self.journalled("not_fired") else "silent"
        self.reset()
        return "told" if has_waited or output != self.front.honest(request, variant) else "honest"


CASES = [
    *((front, "login") for front in (Provider, Ctap2, U2f, Webauthn, Sshsig, Ssh, Sasl, Fido2Tls)),
    *((front, "registration") for front in (Provider, Ctap2, U2f, Webauthn)),
]


@pytest.mark.parametrize(("kind", "ceremony"), CASES)
def test_every_fault_is_told_or_reported(sk, provider, catalogue, kind, ceremony):
    sk("init", "--seed", "every row")
    with kind(sk, provider) as front:
        bench, request = Bench(sk, front), getattr(front, ceremony)
        bench.reset()
        first = request(0)
        bench.reset()
        assert first == front.honest(request, 0), "honest requests must repeat, or any fault would seem told"

        outcomes = {}
        for fault in catalogue[ceremony] + OF_DEVICE * (not isinstance(front, Ctap2)):
            is_idle = {fault, f"{fault} on {kind.__name__.lower()}"} & IDLE
            tries = (bench.outcome(request, fault, variant) for variant in range(1 if is_idle else VARIANTS))
            outcomes[fault] = next((it for it in tries if it != "honest"), "idle" if is_idle else "honest")
    assert {fault: it for fault, it in outcomes.items() if it in ("honest", "silent")} == {}
    assert "told" in outcomes.values()
