"""The PIN, its tokens, and the commands that need them, judged by python-fido2."""

import pytest
from fido2.ctap2.blob import LargeBlobs
from fido2.ctap2.config import Config
from fido2.ctap2.credman import CredentialManagement
from fido2.ctap2.pin import ClientPin
from support.ctap import PIN, RP_ID, UP, UV, descriptor, make, proof, refused, register, sign, with_pin
from support.verify import sha256

MAY = ClientPin.PERMISSION


def holding(commands, client_pin, permissions, rp_id=None):
    """One of python-fido2's command classes, with a fresh token."""
    return commands(client_pin.ctap, client_pin.protocol, client_pin.get_pin_token(PIN, permissions, rp_id))


def test_three_wrong_pins_need_a_replug_and_eight_block(sk, device, client_pin):
    rounds = [["PIN_INVALID", "PIN_INVALID", "PIN_AUTH_BLOCKED"]] * 2 + [["PIN_INVALID", "PIN_BLOCKED"]]
    for statuses, left in zip(rounds, [5, 2, 0], strict=True):
        for status in statuses:
            with refused(status):
                client_pin.get_pin_token("wrong")
        with refused(statuses[-1]):
            client_pin.get_pin_token(PIN)
        assert client_pin.get_pin_retries() == (left, left > 0)
        device.replug()
        client_pin.ctap = device.ctap2()
    sk("pin", "unblock")
    assert client_pin.get_pin_token(PIN)


@pytest.mark.parametrize("size", [0, 15, 31, 48, 64])
def test_a_pin_hash_that_does_not_decrypt_is_a_wrong_pin(ctap2, client_pin, size):
    version = client_pin.protocol.VERSION
    before = {it: ctap2.client_pin(it, 2)[1] for it in (1, 2)}
    with refused("PIN_INVALID"):
        ctap2.client_pin(
            version, 5, key_agreement=client_pin._get_shared_secret()[0], pin_hash_enc=bytes(size)
        )
    assert client_pin.get_pin_retries()[0] == 7
    assert [it for it in (1, 2) if ctap2.client_pin(it, 2)[1] != before[it]] == [version]


@pytest.mark.parametrize(("size", "status"), [(63, "PIN_AUTH_INVALID"), (48, "INVALID_PARAMETER")])
def test_a_new_pin_must_decrypt_to_64_bytes(ctap2, size, status):
    client_pin = ClientPin(ctap2)
    key, shared = client_pin._get_shared_secret()
    tag = client_pin.protocol.authenticate(shared, bytes(size))
    with refused(status):
        ctap2.client_pin(2, 3, key_agreement=key, new_pin_enc=bytes(size), pin_uv_param=tag)
    client_pin.set_pin(PIN)


def test_a_missing_parameter_comes_before_an_unknown_protocol(ctap2, client_pin):
    asking = {"key_agreement": client_pin._get_shared_secret()[0], "pin_hash_enc": bytes(16)}
    with refused("MISSING_PARAMETER"):
        ctap2.client_pin(3, 9, **asking)
    with refused("INVALID_PARAMETER"):
        ctap2.client_pin(3, 9, **asking, permissions=1)


@pytest.mark.parametrize(
    ("subcommand", "arguments"),
    [
        (4, {1: bytes(32)}),
        (6, {2: {"id": b"id", "type": "public-key"}}),
        (7, {2: {"id": b"id", "type": "public-key"}, 3: {"id": b"user"}}),
    ],
)
def test_credential_management_checks_in_the_order_of_the_specification(ctap2, subcommand, arguments):
    short = dict(list(arguments.items())[:-1])
    for status, request in [
        ("PUAT_REQUIRED", {2: short}),
        ("MISSING_PARAMETER", {3: 3, 4: bytes(32)}),
        ("MISSING_PARAMETER", {2: short, 3: 3, 4: bytes(32)}),
        ("INVALID_PARAMETER", {2: arguments, 3: 3, 4: bytes(32)}),
        ("PIN_AUTH_INVALID", {2: arguments, 3: 2, 4: bytes(32)}),
    ]:
        with refused(status):
            ctap2.send_cbor(0x0A, {1: subcommand} | request)


def test_always_uv_with_no_pin_asks_for_one_whatever_is_offered(ctap2):
    credential = register(ctap2)
    Config(ctap2).toggle_always_uv()
    for offer in ({}, {"pin_uv_param": bytes(32), "pin_uv_protocol": 2}):
        with refused("PUAT_REQUIRED"):
            make(ctap2, **offer)
        with refused("PUAT_REQUIRED"):
            sign(ctap2, credential, **offer)


def test_a_pin_cannot_be_set_twice_or_too_short(client_pin):
    with refused("PIN_AUTH_INVALID"):
        client_pin.set_pin("another")
    holding(Config, client_pin, MAY.AUTHENTICATOR_CFG).set_min_pin_length(6)
    with refused("PIN_POLICY_VIOLATION"):
        client_pin.change_pin(PIN, "ééééé")
    client_pin.change_pin(PIN, "éééééé")
    assert client_pin.get_pin_token("éééééé")


def test_with_a_pin_only_resident_keys_need_it(ctap2, client_pin):
    assert not make(ctap2).auth_data.flags & UV
    with refused("PUAT_REQUIRED"):
        make(ctap2, rk=True)
    with refused("PIN_INVALID"):
        make(ctap2, pin_uv_param=b"")
    assert make(ctap2, rk=True, **proof(client_pin, client_pin.get_pin_token(PIN))).auth_data.flags & UV


def test_a_token_survives_probes_and_is_spent_by_a_touch(ctap2, client_pin):
    credential = register(ctap2)
    auth = proof(client_pin, client_pin.get_pin_token(PIN, MAY.GET_ASSERTION, RP_ID))
    assert sign(ctap2, credential, options={"up": False}, **auth).auth_data.flags == UV
    assert sign(ctap2, credential, **auth).auth_data.flags == UP | UV
    with refused("PIN_AUTH_INVALID"):
        sign(ctap2, credential, **auth)


def test_a_token_keeps_to_its_permissions_and_relying_party(ctap2, client_pin):
    auth = proof(client_pin, client_pin.get_pin_token(PIN, MAY.MAKE_CREDENTIAL, RP_ID))
    with refused("PIN_AUTH_INVALID"):
        ctap2.get_assertion(RP_ID, sha256(b"client data"), **auth)
    with refused("PIN_AUTH_INVALID"):
        make(ctap2, rp_id="example.org", **auth)
    with refused("PIN_AUTH_INVALID"):
        make(ctap2, **auth | {"pin_uv_param": auth["pin_uv_param"][:8]})
    make(ctap2, **auth)
    with refused("UNAUTHORIZED_PERMISSION"):
        client_pin.get_pin_token(PIN, MAY.BIO_ENROLL)


@pytest.mark.parametrize("by", ["a new token", "a new PIN"])
def test_a_token_is_voided(ctap2, client_pin, by):
    auth = proof(client_pin, client_pin.get_pin_token(PIN))
    if by == "a new token":
        client_pin.get_pin_token(PIN)
    else:
        client_pin.change_pin(PIN, "654321")
    with refused("PIN_AUTH_INVALID"):
        make(ctap2, **auth)


def test_credentials_are_listed_renamed_and_deleted(sk, ctap2, client_pin):
    sk("key", "add", "--verify-required")
    credential = register(ctap2, rk=True, **with_pin(ctap2))
    manager = holding(CredentialManagement, client_pin, MAY.CREDENTIAL_MGMT)
    assert [rp[3]["id"] for rp in manager.enumerate_rps()] == ["ssh:", RP_ID]
    assert [key[10] for key in manager.enumerate_creds(sha256(b"ssh:"))] == [3]
    with refused("NOT_ALLOWED"):
        manager.enumerate_rps_next()

    with refused("INVALID_PARAMETER"):
        manager.update_user_info(descriptor(credential), {"id": b"other"})
    manager.update_user_info(descriptor(credential), {"id": b"user", "name": "new"})
    (listed,) = manager.enumerate_creds(sha256(RP_ID.encode()))
    assert (listed[6], listed[8]) == ({"id": b"user", "name": "new"}, credential.public_key)

    manager.delete_cred(descriptor(credential))
    with refused("NO_CREDENTIALS"):
        manager.delete_cred(descriptor(credential))
    assert manager.get_metadata()[1] == 1


def test_a_bound_token_manages_only_its_relying_party(ctap2, client_pin):
    own, other = (register(ctap2, rp_id=rp, rk=True, **with_pin(ctap2, rp)) for rp in (RP_ID, "example.org"))
    manager = holding(CredentialManagement, client_pin, MAY.CREDENTIAL_MGMT, RP_ID)
    for call in (manager.get_metadata, manager.enumerate_rps, lambda: manager.delete_cred(descriptor(other))):
        with refused("PIN_AUTH_INVALID"):
            call()
    manager.delete_cred(descriptor(own))


def test_a_token_without_permissions_manages_by_the_prototype_command_only(ctap2, client_pin):
    protocol = client_pin.protocol
    metadata = {1: 1, 3: protocol.VERSION, 4: protocol.authenticate(client_pin.get_pin_token(PIN), b"\1")}
    with refused("PIN_AUTH_INVALID"):
        ctap2.send_cbor(0x0A, metadata)
    assert ctap2.send_cbor(0x41, metadata)[1] == 0


def test_a_bad_large_blob_write_leaves_the_old_one(ctap2):
    blobs = LargeBlobs(ctap2)
    assert blobs.read_blob_array() == []
    blobs.write_blob_array([b"x" * 4000])
    for status, write in [
        ("INTEGRITY_FAILURE", {"offset": 0, "set": bytes(17), "length": 17}),
        ("LARGE_BLOB_STORAGE_FULL", {"offset": 0, "set": bytes(17), "length": 4097}),
        ("INVALID_PARAMETER", {"offset": 0, "set": bytes(18), "length": 17}),
        ("INVALID_SEQ", {"offset": 5, "set": bytes(17)}),
        ("INVALID_PARAMETER", {"offset": 4097, "get": 1}),
        ("INVALID_LENGTH", {"offset": 0, "get": 4000}),
    ]:
        with refused(status):
            ctap2.large_blobs(**write)
    assert blobs.read_blob_array() == [b"x" * 4000]


def test_always_uv_demands_verification_and_turns_u2f_off(ctap2, client_pin):
    credential = register(ctap2)
    with refused("PUAT_REQUIRED"):
        Config(ctap2).toggle_always_uv()
    holding(Config, client_pin, MAY.AUTHENTICATOR_CFG).toggle_always_uv()
    assert "U2F_V2" not in ctap2.get_info().versions
    with refused("PUAT_REQUIRED"):
        make(ctap2)
    with refused("PUAT_REQUIRED"):
        sign(ctap2, credential)
    sign(ctap2, credential, options={"up": False})
    sign(ctap2, credential, **with_pin(ctap2))


def test_min_pin_length_is_told_to_listed_relying_parties_and_forces_a_change(ctap2, client_pin):
    holding(Config, client_pin, MAY.AUTHENTICATOR_CFG).set_min_pin_length(7, [RP_ID])
    asking = {"extensions": {"minPinLength": True}}
    assert make(ctap2, **asking).auth_data.extensions == {"minPinLength": 7}
    assert make(ctap2, rp_id="example.org", **asking).auth_data.extensions is None
    with refused("PIN_POLICY_VIOLATION"):
        with_pin(ctap2)
    client_pin.change_pin(PIN, "1234567")
    assert not ctap2.get_info().force_pin_change


def test_reset_needs_a_touch_and_kills_every_key(sk, device, ctap2):
    credentials = [register(ctap2), register(ctap2, rk=True)]
    sk("pin", "set", PIN)
    device.replug()
    sk("fault", "add", "touch-denied", "--times", "1")
    ctap2 = device.ctap2()
    with refused("OPERATION_DENIED"):
        ctap2.reset()
    sign(ctap2, credentials[0])
    ctap2.reset()
    assert not ctap2.get_info().options["clientPin"]
    for credential in credentials:
        with refused("NO_CREDENTIALS"):
            sign(ctap2, credential)
