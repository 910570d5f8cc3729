"""A user's tests, on the plugin alone. They run on the working tree, and again on an installed wheel."""

import json
import os
import subprocess

import psycopg
import pytest
from fido2.server import Fido2Server
from sk_soft import CommandError, FaultNotFired, JournalEntry, Key, Token
from webauthn.helpers.exceptions import InvalidAuthenticationResponse

import webauthn

ORIGIN = "https://example.org"
SITE = {"expected_origin": ORIGIN, "expected_rp_id": "example.org"}


def shell(script, **options):
    return subprocess.run(script, shell=True, capture_output=True, text=True, **options)


def register(token, name="alice"):
    options = webauthn.generate_registration_options(rp_id="example.org", rp_name="Example", user_name=name)
    response = token.webauthn_create(webauthn.options_to_json(options), origin=ORIGIN, algorithm=-7)
    return webauthn.verify_registration_response(
        credential=response, expected_challenge=options.challenge, **SITE
    )


def log_in(token, passkey):
    allowed = [webauthn.helpers.structs.PublicKeyCredentialDescriptor(passkey.credential_id)]
    options = webauthn.generate_authentication_options(rp_id="example.org", allow_credentials=allowed)
    return webauthn.verify_authentication_response(
        credential=token.webauthn_get(json.loads(webauthn.options_to_json(options)), origin=ORIGIN),
        expected_challenge=options.challenge,
        credential_public_key=passkey.credential_public_key,
        credential_current_sign_count=0,
        **SITE,
    )


def stored(token):
    return [tuple(fault.values()) for fault in json.loads(token("fault", "list", "--json"))]


@pytest.mark.parametrize("_", range(2))
def test_each_test_has_a_new_token_that_its_children_find(sk_soft, tmp_path, _):
    assert (sk_soft.keys(), sk_soft.journal(), list(tmp_path.iterdir())) == ([], [], [])
    shell(
        "ssh-keygen -t ecdsa-sk -O resident -N '' -f id && sk-soft key add --user b", cwd=tmp_path, check=True
    )
    first, second = sk_soft.keys()
    assert first["openssh"].split()[1] == (tmp_path / "id.pub").read_text().split()[1]
    assert second["user"] == "b"
    assert "SK_SOFT_FAULTS" not in os.environ


def test_the_types_name_what_the_command_prints(sk_soft):
    line = sk_soft.add_key(type="ed25519", user="-é $x", verify_required=True, force=False, application=None)
    [key], [entry] = sk_soft.keys(), sk_soft.journal()
    assert (key["openssh"], key["user"], key["verify_required"]) == (line, "-é $x", True)
    assert set(Key.__annotations__) <= set(key)
    assert set(JournalEntry.__annotations__) <= set(entry)


def test_the_token_is_left_for_the_test_to_make(sk_soft, tmp_path):
    other = Token(tmp_path / "other")
    for token in (sk_soft, other):
        token("init", "--seed", 7)
    assert sk_soft.add_key() == other.add_key()


def test_a_passkey_login(sk_soft):
    passkey = register(sk_soft)
    with sk_soft.fault("no-up"), pytest.raises(InvalidAuthenticationResponse, match="not present"):
        log_in(sk_soft, passkey)
    with pytest.raises(InvalidAuthenticationResponse, match="not present"), sk_soft.fault(" No-UP"):
        log_in(sk_soft, passkey)
    assert log_in(sk_soft, passkey).credential_id == passkey.credential_id


def test_options_may_be_any_mapping(sk_soft):
    server = Fido2Server({"id": "example.org", "name": "Example"})
    options, state = server.register_begin({"id": b"1", "name": "alice", "displayName": "Alice"})
    assert server.register_complete(state, sk_soft.webauthn_create(options, origin=ORIGIN)).is_user_present()
    with pytest.raises(TypeError, match="hold a bytes"):
        sk_soft.webauthn_get({"challenge": b"raw"}, origin=ORIGIN)
    with pytest.raises(CommandError, match="SecurityError"):
        sk_soft.webauthn_create(options, origin="https://example.com")


def test_a_response_keeps_its_damage_or_raises(sk_soft):
    passkey = register(sk_soft)
    with (
        sk_soft.fault("damage=drop:credential.rawId"),
        pytest.raises(Exception, match="missing required rawId"),
    ):
        log_in(sk_soft, passkey)
    with sk_soft.fault("damage=repeat:credential.rawId"), pytest.raises(ValueError, match="repeated member"):
        log_in(sk_soft, passkey)
    with sk_soft.fault("damage=cut:credential"), pytest.raises(ValueError, match="use webauthn_text"):
        log_in(sk_soft, passkey)

    id = webauthn.helpers.bytes_to_base64url(passkey.credential_id)
    options = {"challenge": "AAAA", "allowCredentials": [{"type": "public-key", "id": id}]}
    with sk_soft.fault("damage=repeat:credential.id"):
        assert sk_soft.webauthn_text("get", options, origin=ORIGIN).count(f'"id":"{id}"') == 2
    with sk_soft.fault("damage=cut:credential"):
        assert json.loads(sk_soft.webauthn_text("get", options, origin=ORIGIN) + "}")["id"] == id


def test_a_refusal_has_the_browsers_name(sk_soft):
    for flags, name in [({}, "NotAllowedError"), ({"strict": True}, "EncodingError"), ({"no": True}, None)]:
        with pytest.raises(CommandError) as caught:
            sk_soft.webauthn_get({"challenge": "AA=="}, origin=ORIGIN, **flags)
        assert caught.value.refusal == name


def test_faults_nest_and_are_counted(sk_soft):
    passkey = register(sk_soft)
    with sk_soft.fault("short-s", after=1):
        with sk_soft.fault("high-r", "counter=9", times=1):
            assert log_in(sk_soft, passkey).new_sign_count == 9
        assert stored(sk_soft) == [("short-s", 0, None)]
        log_in(sk_soft, passkey)
    assert stored(sk_soft) == []


def test_a_fault_that_never_fires(sk_soft):
    with pytest.raises(FaultNotFired, match="no-up never fired"), sk_soft.fault("no-up"):
        pass
    with pytest.raises(FaultNotFired) as caught, sk_soft.fault("no-up"):
        raise ConnectionError
    assert isinstance(caught.value.__cause__, ConnectionError)
    with pytest.raises(FaultNotFired) as caught, sk_soft.fault("no-up"), pytest.raises(ConnectionError):
        pass
    assert "DID NOT RAISE" in str(caught.value.__cause__)
    with pytest.raises(FaultNotFired, match="stored already"), sk_soft.fault("no-up"), sk_soft.fault("no-up"):
        pass
    with pytest.raises(CommandError, match="no resident key"), sk_soft.fault("no-up", optional=True):
        sk_soft("key", "show")
    with pytest.raises(KeyboardInterrupt), sk_soft.fault("no-up"):
        raise KeyboardInterrupt
    with pytest.raises(FaultNotFired, match="no-upp"), sk_soft.fault("no-upp"):
        pytest.fail("the block ran")
    assert stored(sk_soft) == []


def test_the_device(sk_soft, tmp_path):
    before = dict(os.environ)
    with sk_soft.device(profile="yubikey5") as env:
        assert shell("fido2-token -L").stdout.startswith(f"{env['SK_SOFT_DEVICE']}: vendor=0x1050")
        shell("ssh-keygen -t ecdsa-sk -w internal -N '' -f id", cwd=tmp_path, env=env, check=True)
    assert sk_soft.journal()[-1]["front"] == "ctap2"
    assert dict(os.environ) == before
    assert env["SK_SOFT_DEVICE"] not in shell("fido2-token -L", env=env).stdout
    with pytest.raises(CommandError, match="--colour"), sk_soft.device(colour="red"):
        pytest.fail("the block ran")


def test_ssh(sk_soft):
    login = 'ssh -F "$SK_SOFT_SSH_CONFIG" sandbox true'
    with sk_soft.sshd("ForceCommand echo in", verify_required=True), sk_soft.agent():
        assert shell(login).stdout == "in\n"
        with sk_soft.fault("no-uv"):
            assert shell(login).returncode == 255
    assert sk_soft.journal()[-1]["front"] == "agent"


def test_postgresql(sk_soft, monkeypatch, capsys):
    monkeypatch.setenv("PGHOSTADDR", "127.0.0.9")
    before = dict(os.environ)
    with sk_soft.postgres() as env:
        with sk_soft.fault("no-up"), pytest.raises(psycopg.OperationalError, match="authentication failed"):
            psycopg.connect()
        with psycopg.connect() as connection:
            assert connection.execute("select current_user").fetchone() == (env["PGUSER"],)
    assert "user presence" in capsys.readouterr().err
    assert dict(os.environ) == before
    assert not os.path.exists(env["PGHOST"])


def test_postgresql_for_a_client_that_signs(sk_soft):
    with sk_soft.postgres(connect=False, method="fido2"):
        assert shell("psql -c select").returncode == 2
        assert shell("sk-soft pg connect -- psql -Atc 'select current_user'").stdout == "tester\n"
    assert sk_soft.journal()[-1]["client"] == "sasl"
