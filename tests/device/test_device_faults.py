"""The device's own faults, on the preload device: the bytes are what each fault says.

python-fido2 speaks on the node's socket, with faults of its own as the library would send them, and
decodes what comes back. libfido2's tools go through the library.
"""

import contextlib
import json
import socket
import struct
import time

import pytest
from fido2 import cbor
from fido2.ctap import CtapError
from fido2.ctap1 import ApduError, Ctap1, RegistrationData
from fido2.ctap2 import Config, Ctap2
from fido2.ctap2.pin import ClientPin
from fido2.hid import CTAPHID, CtapHidDevice
from fido2.hid.base import CtapHidConnection, HidDescriptor
from support.ctap import HASH, PIN, RP_ID, descriptor, make, register, sign, with_pin
from support.preload_device import PreloadDevice
from support.pty_device import PtyDevice
from support.verify import sha256

GET_INFO = b"\x04"
BROADCAST = b"\xff" * 4
STRANGER = {"type": "public-key", "id": b"stranger"}


class Client(CtapHidConnection):
    """One open of the node. `faults` apply to what it sends next."""

    def __init__(self, device):
        self.faults = ""
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.settimeout(60)
        self.socket.connect(str(device.socket))
        device.callback(self.close)
        self.hid = CtapHidDevice(HidDescriptor(device.path, 0, 0, 64, 64, None, None), self)
        self.channel = struct.pack(">I", self.hid._channel_id)
        self.ctap2 = Ctap2(self.hid)

    def write_packet(self, data):
        self.socket.send(f"SK_SOFT_FAULTS={self.faults}".encode())
        self.socket.send(data)

    def read_packet(self):
        if not (packet := self.socket.recv(64)):
            raise ConnectionError("the key was pulled out")
        return packet

    def close(self):
        self.socket.close()

    def ask(self, command=CTAPHID.CBOR, payload=GET_INFO):
        self.write_packet(
            (self.channel + struct.pack(">BH", 0x80 | command, len(payload)) + payload).ljust(64, b"\0")
        )

    def packets_so_far(self):
        """All that comes before the answer to an honest PING."""
        self.faults = ""
        self.ask(CTAPHID.PING, b"the end")
        end = (self.channel + b"\x81\0\7the end").ljust(64, b"\0")
        return list(iter(self.read_packet, end))

    def packets(self, faults, *message):
        self.faults = faults
        self.ask(*message)
        return self.packets_so_far()

    def call(self, faults, command=0x04, request=None):
        """The reply to a CTAP2 command: its status, and its bytes."""
        with self.under(faults):
            reply = self.hid.call(CTAPHID.CBOR, bytes([command]) + (cbor.encode(request) if request else b""))
        return reply[0], reply[1:]

    def members(self, *call):
        """The same, for a reply that must succeed and be canonical."""
        status, data = self.call(*call)
        assert (status, cbor.encode(cbor.decode(data))) == (0, data)
        return cbor.decode(data)

    @contextlib.contextmanager
    def under(self, faults):
        self.faults = faults
        try:
            yield self.ctap2
        finally:
            self.faults = ""


@pytest.fixture
def device(sk):
    with PreloadDevice(sk) as running:
        yield running
        assert running.process.poll() is None, running.messages()


@pytest.fixture
def client(device):
    return Client(device)


def fired(sk):
    lines = map(json.loads, (sk.home / "journal.jsonl").read_text().splitlines())
    return [(line["operation"], *line["faults"]) for line in lines if line["faults"]]


def login(*allowed, **more):
    """A getAssertion for `members` or `call`."""
    listed = {3: list(allowed)} if allowed else {}
    return 0x02, {1: RP_ID, 2: HASH} | listed | {{"extensions": 4, "options": 5}[it]: more[it] for it in more}


def registration(user=None, extensions=None):
    request = {
        1: HASH,
        2: {"id": RP_ID},
        3: {"id": b"u"} | (user or {}),
        4: [{"alg": -7, "type": "public-key"}],
    }
    return 0x01, request | ({6: extensions} if extensions else {})


def test_a_status_is_for_its_command_alone(sk, client):
    key = descriptor(register(client.ctap2))
    silently = login(key, options={"up": False})
    assert client.call("status=getInfo:0xf1") == (0xF1, b"")
    assert client.call("status=GETINFO:0:c0ffee") == (0, b"\xc0\xff\xee")
    assert client.call("status=getAssertion:39", *login(key)) == (39, b"")
    assert client.call("status=getAssertion:39", *silently)[0] == 0
    assert client.call("status=probe:39", *silently) == (39, b"")
    assert client.call("status=clientPin:0x31", 0x06, {1: 2, 2: 2}) == (0x31, b"")
    assert client.call("status=getPinToken:0x31", 0x06, {1: 2, 2: 2})[0] == 0
    assert client.call("status=any:1,status=any:2") == (2, b"")
    assert [entry[0] for entry in fired(sk)] == [
        f"reply:{command}"
        for command in ["getInfo", "getInfo", "getAssertion", "probe", "getKeyAgreement", "getInfo"]
    ]
    with client.under("status=u2fVersion:0x6f42"), pytest.raises(ApduError, match=str(0x6F42)):
        Ctap1(client.hid).get_version()
    assert client.packets("hid-error=getInfo:6") == [(client.channel + b"\xbf\0\1\6").ljust(64, b"\0")]


def test_error_keeps_its_reach_and_an_honest_run_its_journal(sk, client):
    assert client.call("error=0x27")[0] == 0
    with client.under("status=reset:1,quirk=refuses-probes,damage=drop:probe.signature,shared-node"):
        sign(client.ctap2, register(client.ctap2))
    assert [(it["operation"], it["faults"], it["not_fired"]) for it in sk.journal()] == [
        ("enroll", [], []),
        ("sign", [], []),
    ]


def test_after_and_times_count_the_commands_that_a_fault_applies_to(sk, client, provider):
    sk("fault", "add", "status=getInfo:0x7f", "--after", 1, "--times", 2)
    provider.sign(provider.enroll(), b"data")
    register(client.ctap2)
    assert [client.call("")[0] for _ in range(4)] == [0, 0x7F, 0x7F, 0]
    assert sk.json("fault", "list") == []


def test_silence_lasts_and_spares_the_next_command(sk, client):
    assert client.packets("silence=getInfo") == []
    assert client.call("silence=makeCredential")[0] == 0
    assert fired(sk) == [("reply:getInfo", "silence=getInfo")]


def test_a_delay_has_keepalives_and_can_be_cancelled(sk, client):
    heard, start = [], time.monotonic()
    with client.under("delay=makeCredential:250ms"):
        make(client.ctap2, on_keepalive=heard.append)
    assert heard == [1]
    assert time.monotonic() - start >= 0.25
    client.faults = "delay=selection:1h"
    client.ask(payload=b"\x0b")
    assert client.read_packet()[4:8] == b"\xbb\0\1\1"
    client.ask(CTAPHID.CANCEL, b"")
    assert client.packets_so_far()[-1][4:8] == b"\x90\0\1\x2d"
    assert sk.journal("select") == []


def test_a_late_reply_answers_the_next_request(client):
    honest = client.packets("")
    client.faults = "late-reply=getInfo"
    client.ask()
    client.socket.settimeout(0.2)
    with pytest.raises(TimeoutError):
        client.read_packet()
    client.socket.settimeout(60)
    assert client.packets_so_far() == honest
    start = time.monotonic()
    assert client.call("late-reply=getInfo:100ms")[0] == 0
    assert time.monotonic() - start >= 0.1


def test_what_comes_before_a_reply(client):
    honest = client.packets("")
    client.hid.ping(b"earlier")
    stale, *reply = client.packets("stale-reply=getInfo")
    assert (stale[:14], reply) == (client.channel + b"\x81\0\7earlier", honest)
    init, *reply = client.packets("other-init=getInfo")
    assert (init[:7], reply) == (BROADCAST + b"\x86\0\x11", honest)
    packets = client.packets("other-channel=any")
    assert [it[:5] for it in packets[:3]] == [init[15:19] + kind for kind in (b"\x81", b"\0", b"\1")]
    assert init[15:19] != client.channel
    assert packets[3:] == honest
    keepalive, *reply = client.packets("damage=set:keepalive.getInfo.status=7")
    assert (keepalive, reply) == ((client.channel + b"\xbb\0\1\7").ljust(64, b"\0"), honest)


def test_damage_to_packets(client):
    first, second, *rest = client.packets("")
    for damage, packets in {
        "set:packets.getInfo.1.channel=258": [first, b"\0\0\1\2" + second[4:], *rest],
        "set:packets.any.1.sequence=h'90'": [first, second[:4] + b"\x90" + second[5:], *rest],
        "set:packets.getInfo.0.length=65535": [first[:5] + b"\xff\xff" + first[7:], second, *rest],
        "set:packets.getInfo.0.command=129": [first[:4] + b"\x81" + first[5:], second, *rest],
        "repeat:packets.getInfo.1": [first, second, second, *rest],
        "drop:packets.getInfo.0": [second, *rest],
        "cut:packets.getInfo": [first, second, *rest[:-1]],
        "grow:packets.getInfo": [first, second, *rest, bytes(64)],
    }.items():
        assert client.packets(f"damage={damage}") == packets, damage


def test_pulled_out_in_mid_reply_and_back_at_once(sk, device, client):
    honest = client.packets("")
    client.faults = "pulled-out=getInfo"
    client.ask()
    assert [client.read_packet() for _ in honest[: len(honest) // 2]] == honest[: len(honest) // 2]
    with pytest.raises(ConnectionError):
        client.read_packet()
    assert Client(device).channel == b"\0\0\0\1", "it was a power cycle"
    assert fired(sk) == [("reply:getInfo", "pulled-out=getInfo")]


def test_every_reader_of_a_shared_node_gets_every_reply(sk, device, client):
    other = Client(device)
    client.packets("")
    assert other.packets_so_far() == []
    reply = client.packets("shared-node")
    assert other.packets_so_far() == reply
    client.packets("shared-node")
    with pytest.raises(Exception, match="Wrong channel"):
        other.hid.ping()
    assert fired(sk) == [("reply:getInfo", "shared-node")] * 2


def test_a_pty_is_shared_and_pulled_out_too(sk):
    with PtyDevice(sk) as device:
        asker, reader = device.hid(), device.hid()
        sk("fault", "add", "shared-node", "--times", 1)
        asker.ping(b"overheard")
        assert reader._connection.read_packet()[:16] == asker._channel_id.to_bytes(4) + b"\x81\0\x09overheard"
        sk("fault", "add", "pulled-out=getInfo", "--times", 1)
        with pytest.raises(OSError):
            Ctap2(asker)
        assert device.ctap2().info.versions


def test_damage_reaches_any_member_of_a_reply(client):
    info, agreement = client.members(""), (0x06, {1: 2, 2: 2})
    assert client.members("damage=drop:getInfo.versions") == {key: info[key] for key in info if key != 1}
    assert client.members("damage=retype:getInfo.options.rk") == info | {4: info[4] | {"rk": "true"}}
    assert client.members("damage=add:getInfo.uvModality=2,damage=add:getInfo.-1=x") == info | {
        18: 2,
        -1: "x",
    }
    assert client.call("damage=cut:getInfo=2") == (0, cbor.encode(info)[:-2])
    key = client.members("", *agreement)[1]
    for aim in ("getKeyAgreement", "clientPin"):
        assert client.members(f"damage=cut:{aim}.keyAgreement.x", *agreement)[1] == key | {-2: key[-2][:-1]}
    assert client.members("damage=empty:makeCredential.attStmt.x5c.0", *registration())[3]["x5c"][0] == b""
    allowed = descriptor(register(client.ctap2))
    assert client.members("damage=add:getAssertion.numberOfCredentials=99", *login(allowed))[5] == 99
    assert client.call("damage=drop:getAssertion.signature", *login(STRANGER)) == (0x2E, b"")


def test_damage_reaches_init_and_u2f(client):
    (reply,) = client.packets("damage=set:init.capabilities=h'00'", CTAPHID.INIT, b"a nonce!")
    assert reply[4:24] == b"\x86\0\x11a nonce!" + client.channel + b"\2\1\0\0\0"
    u2f, application = Ctap1(client.hid), sha256(RP_ID.encode())
    honest = u2f.register(HASH, application)
    with client.under("damage=drop:u2fRegister.signature,damage=set:u2fRegister.reserved=h'06'"):
        data = u2f.send_apdu(ins=1, data=HASH + application)
    damaged = RegistrationData(b"\5" + data[1:])
    assert (data[0], damaged.certificate, damaged.signature) == (6, honest.certificate, b"")
    with client.under("damage=set:u2fAuthenticate.counter=h'00000063'"):
        assert u2f.authenticate(HASH, application, honest.key_handle).counter == 99


def test_damage_that_cannot_be_done_says_why(sk, device):
    for damage, why in {
        "drop:getInfo.version": 'getInfo has no member "version"; it has versions, extensions',
        "grow:getInfo.aaguid=8000": "it is too long to send",
        "set:packets.getInfo.1.sequence=256": "that member holds a number of 8 bits",
    }.items():
        done = sk.run("fido2-token", "-I", device.path, faults=[f"damage={damage}"])
        assert "FIDO_2_1" in done.stdout
        assert f"the fault damage={damage} never fired: {why}" in done.stderr
        assert why in device.messages()
    assert fired(sk) == []


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("silence=getinformation", "COMMAND as any, init, ping"),
        ("status=getInfo", "write status=COMMAND:N[:HEX]"),
        ("status=getInfo:256", "write status="),
        ("status=getInfo:0:abc", "write status="),
        ("delay=getInfo:5", "TIME with a unit"),
        ("quirk=odd", "unknown-version, unknown-algorithm"),
        ("damage=cut:packets", "packets.COMMAND"),
        ("create:silence=makeCredential", "take no prefix: write silence=makeCredential"),
        ("hop2:damage=drop:getInfo.aaguid", "take no prefix"),
    ],
)
def test_a_bad_fault_is_refused(sk, fault, complaint):
    assert complaint in sk("fault", "add", fault, status=2).stderr


def test_unsorted_keys(client):
    status, data = client.call("unsorted-keys=getInfo")
    info, honest = cbor.decode(data), client.members("")
    assert (status, info) == (0, honest)
    assert (list(info), list(info[4])) == (list(honest)[::-1], list(honest[4])[::-1])


def test_quirks_of_get_info(client):
    info = client.members("")
    for quirk, changed in {
        "unknown-version": {1: [*info[1], "FIDO_2_9"]},
        "unknown-algorithm": {10: [*info[10], {"alg": -19, "type": "public-key"}]},
        "unknown-member": {99: True},
        "list-of-one": {7: 1},
        "implied-credential": {1: ["U2F_V2", "FIDO_2_0", "FIDO_2_1_PRE"]},
    }.items():
        assert client.members(f"quirk={quirk}") == info | changed
    assert set(info) - set(client.members("quirk=default-message-size")) == {5}


def test_a_quirk_fires_only_where_it_shows(sk, client):
    key = descriptor(register(client.ctap2))
    sk("fault", "add", "quirk=implied-credential,quirk=first-credential-only", "--times", "1")
    assert "FIDO_2_1" not in client.members("")[1]
    assert 1 in client.members("", *login(key, STRANGER)) and fired(sk) == []
    assert 1 not in client.members("", *login(key))
    assert client.call("", *login(STRANGER, key)) == (0x2E, b"")
    assert len(fired(sk)) == 2 and "FIDO_2_1" in client.members("")[1]


def test_quirks_that_refuse(sk, client):
    key = descriptor(register(client.ctap2))

    def of_length(length):
        return STRANGER | {"id": bytes(length)}

    # What each refuses, with which status, and the nearest request that it takes.
    rows = [
        ("list-limits", login(*[key] * 9), 0x15, login(*[key] * 8)),
        ("list-limits", login(key, of_length(129)), 0x15, login(key, of_length(128))),
        ("list-of-one", login(key, key), 0x15, login(key)),
        ("refuses-lists", login(key, key), 0x15, login(key)),
        ("default-message-size", login(key, of_length(900)), 0x39, login(key, of_length(700))),
        ("refuses-probes", login(key, options={"up": False}), 0x2B, login(key)),
        ("refuses-extensions", login(key, extensions={"credBlob": True}), 0x16, login(key)),
        ("first-credential-only", login(STRANGER, key), 0x2E, login(key)),
        ("refuses-empty-display-name", registration({"displayName": ""}), 0x03, registration()),
        ("needs-display-name", registration(), 0x12, registration({"displayName": ""})),
    ]
    for quirk, refused, status, taken in rows:
        assert client.call("", *refused)[0] == 0, quirk
        assert client.call(f"quirk={quirk}", *refused) == (status, b""), quirk
        assert client.call(f"quirk={quirk}", *taken)[0] == 0, quirk
    assert [fault for _, fault in fired(sk)] == [f"quirk={quirk}" for quirk, *_ in rows]
    assert client.call("quirk=invalid-credential", *login(STRANGER)) == (0x22, b"")
    assert client.call("quirk=invalid-credential", *login(STRANGER, key))[0] == 0


def test_quirks_under_always_uv(sk, client):
    key = descriptor(register(client.ctap2))
    probe = login(key, options={"up": False})
    assert client.call("quirk=probe-needs-uv", *probe)[0] == 0
    Config(client.ctap2).toggle_always_uv()
    sk("pin", "set", PIN)
    assert [client.call(it, *probe)[0] for it in ("", "quirk=probe-needs-uv")] == [0, 0x36]
    assert [client.call(it, *login(key))[0] for it in ("", "quirk=always-uv-missing-parameter")] == [
        0x36,
        0x14,
    ]


def test_quirks_of_a_ceremony_s_reply(client):
    key = descriptor(register(client.ctap2, rk=True))
    for quirk, request, members in [
        ("", login(key), {1, 2, 3, 4}),
        ("quirk=implied-credential", login(key), {2, 3, 4}),
        ("quirk=implied-credential", login(key, STRANGER), {1, 2, 3, 4}),
        ("quirk=no-credential", login(), {2, 3, 4}),
        ("quirk=no-user", login(key), {1, 2, 3}),
        ("quirk=no-user", login(), {1, 2, 3, 4}),
        ("quirk=unsigned-extensions", login(key), {1, 2, 3, 4, 8}),
        ("quirk=unsigned-extensions", registration(), {1, 2, 3, 6}),
    ]:
        assert set(client.members(quirk, *request)) == members, quirk
    assert client.members("quirk=enterprise-attestation", *registration())[4] is True
    with client.under("quirk=other-cred-protect") as ctap2:
        levels = [make(ctap2, extensions=it).auth_data.extensions for it in (None, {"credProtect": 2})]
    assert levels == [{"credProtect": 2}, {"credProtect": 3}]


def test_u2f_credentials_can_be_hidden(client):
    old = STRANGER | {"id": Ctap1(client.hid).register(HASH, sha256(RP_ID.encode())).key_handle}
    new = descriptor(register(client.ctap2))
    assert client.members("", *login(old, new))[1] == old
    assert client.members("quirk=hides-u2f", *login(old, new))[1] == new
    assert client.call("quirk=hides-u2f", *login(old)) == (0x2E, b"")


def test_quirks_of_a_listing(sk, client):
    sk("pin", "set", PIN)

    def listing(faults, subcommand, arguments=None):
        pin = ClientPin(client.ctap2)
        token = pin.get_pin_token(PIN, ClientPin.PERMISSION.CREDENTIAL_MGMT)
        proof = pin.protocol.authenticate(
            token, bytes([subcommand]) + (cbor.encode(arguments) if arguments else b"")
        )
        return client.call(
            faults, 0x0A, {1: subcommand, 3: 2, 4: proof} | ({2: arguments} if arguments else {})
        )

    assert listing("", 2) == (0x2E, b"")
    assert listing("quirk=empty-listing", 2) == (0, cbor.encode({5: 0}))
    register(client.ctap2, rk=True, **with_pin(client.ctap2))
    assert set(cbor.decode(listing("quirk=no-total-rps", 2)[1])) == {3, 4}
    site = {1: sha256(RP_ID.encode())}
    honest = listing("", 4, site)[1]
    cut = honest.replace(b"\x64name\x64name", b"\x64name\x78\x40" + b"name".ljust(63, b".") + b"\xc3")
    cut = cut.replace(b"\x64Name", b"\x78\x40" + b"Name".ljust(63, b".") + b"\xc3")
    assert listing("quirk=cut-name", 4, site) == (0, cut)
    key = cbor.decode(listing("damage=empty:enumerateCredentials.publicKey.y", 4, site)[1])[8]
    assert key == cbor.decode(honest)[8] | {-3: b""}


def test_libfido2_meets_the_faults(sk, device):
    def info(fault, status=0):
        return sk.execute("fido2-token", "-I", device.path, env={"SK_SOFT_FAULTS": fault}, status=status)

    assert "FIDO_2_1, FIDO_2_9\n" in info("quirk=unknown-version").stdout
    assert "maxcredcntlst: 1\n" in info("quirk=list-of-one").stdout
    assert info("other-channel=any,delay=getInfo:10ms").stdout == info("").stdout
    # It falls back to U2F when it cannot read getInfo.
    for fault in ("unsorted-keys=getInfo", "status=getInfo:1", "damage=set:packets.getInfo.1.sequence=5"):
        assert "version strings" not in info(fault).stdout, fault
    for fault in ("pulled-out=init", "hid-error=init:0x7f", "damage=cut:init"):
        assert "FIDO_ERR_RX" in info(fault, status=1).stderr, fault


def test_one_command_blocks_the_pin(sk, client):
    assert "has no PIN" in sk("pin", "block", status=1).stderr
    sk("pin", "set", PIN)
    sk("pin", "block")
    with pytest.raises(CtapError, match="PIN_BLOCKED"):
        with_pin(client.ctap2)
    sk("pin", "unblock")
    register(client.ctap2, **with_pin(client.ctap2))


def test_one_command_blocks_built_in_verification(sk):
    sk("init", "--profile", "bio", "--pin", PIN)
    sk("pin", "block-uv")
    with PreloadDevice(sk) as device:
        pin = ClientPin(Client(device).ctap2)
        with pytest.raises(CtapError, match="UV_BLOCKED"):
            pin.get_uv_token(ClientPin.PERMISSION.GET_ASSERTION, RP_ID)
        assert (pin.get_uv_retries(), pin.get_pin_retries()[0]) == (0, 8)
        pin.get_pin_token(PIN)
        assert pin.get_uv_retries() == 3


def test_one_command_fills_the_storage(sk, client):
    sk("key", "fill", "--leave", 1)
    register(client.ctap2, rk=True)
    assert client.ctap2.get_info().remaining_disc_creds == 0
    with pytest.raises(CtapError, match="KEY_STORE_FULL"):
        register(client.ctap2, rk=True, user=b"other")
    assert "the token is full" in sk("key", "add", status=1).stderr
    resident = ["ssh-keygen", "-t", "ecdsa-sk", "-O", "resident", "-N", "", "-f", "id"]
    sk.run(*resident, status=255)
    assert "the token is full" in sk.journal()[-1]["reason"]
    # One that replaces another fits, and so does one that is not resident.
    register(client.ctap2, rk=True)
    register(client.ctap2)
    sk("key", "remove", RP_ID)
    sk.run(*resident)
    sk("key", "unfill")
    assert client.ctap2.get_info().remaining_disc_creds == 9999
