"""Programs that find a key by themselves, unmodified and run by an ordinary user, through preload."""

import pytest
from support.ctap import PIN


def test_libfido2_lists_it_until_it_is_unplugged(user, plug):
    device = plug()
    assert user.execute("fido2-token", "-L").stdout.startswith(
        f"{device.path}: vendor=0x1209, product=0x0001"
    )
    device.unplug()
    assert user.execute("fido2-token", "-L").stdout == ""
    device.plug_in()
    assert "FIDO_2_1" in user.execute("fido2-token", "-I", device.path).stdout


def test_ykman_shows_a_yubikey_5_with_fido2(user, plug):
    ykman = [user.python, user.python.with_name("ykman")]
    plug("--profile", "yubikey5")
    info = user.execute(*ykman, "info").stdout
    assert "Device type: YubiKey 5C\n" in info and "Firmware version: 5.7.1\n" in info
    assert ["FIDO2", "Enabled"] in [line.split() for line in info.splitlines()]
    user("pin", "set", PIN)
    fido = user.execute(*ykman, "fido", "info").stdout
    assert "19083c3d-8383-4b18-bc03-8f1c9ab2fd1b" in fido and "8 attempt(s) remaining" in fido


def test_pam_u2f_lets_in_only_an_honest_key(user, plug):
    plug()
    name = user.execute("id", "-un").stdout.strip()
    (user.folder / "keys").write_text(user.execute("pamu2fcfg", "-u", name).stdout)
    (user.folder / "pam.d").mkdir()
    (user.folder / "pam.d/login").write_text(f"auth required pam_u2f.so authfile={user.folder}/keys debug\n")
    wrapped = {
        "LD_PRELOAD": f"libpam_wrapper.so:{user.env['LD_PRELOAD']}",
        "PAM_WRAPPER": "1",
        "PAM_WRAPPER_SERVICE_DIR": user.folder / "pam.d",
    }
    login = ["pamtester", "login", name, "authenticate"]
    assert "successfully authenticated" in user.execute(*login, env=wrapped).stdout
    refused = user.execute(*login, env=wrapped | {"SK_SOFT_FAULTS": "bad-signature"}, status=1)
    assert "Authentication failure" in refused.stderr
    assert user.journal("sign")[-1]["faults"] == ["bad-signature"]


def test_a_luks_image_opens_with_the_key_that_was_enrolled_and_no_other(user):
    def inside(*command, home="token", **how):
        return user("--home", home, "device", "--transport", "preload", "--", *command, **how)

    user.execute("truncate", "-s", "2M", "disk")
    cheap = ["--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000", "--luks2-keyslots-size", "1M"]
    user.execute("cryptsetup", "luksFormat", "-q", *cheap, "disk", "-", input="secret")
    inside("systemd-cryptenroll", "--fido2-device=auto", "disk", env={"PASSWORD": "secret"})
    unlock = ["cryptsetup", "open", "--test-passphrase", "--token-only", "--verbose", "disk"]
    assert "Key slot 1 unlocked" in inside(*unlock).stdout
    assert "unlocked" not in inside(*unlock, home="other", status=None).stdout
    assert "no usable credential" in user("--home", "other", "log").stdout


HIDAPI = """
import hid
assert "hidraw" in hid.hidapi._name, hid.hidapi._name
(found,) = hid.enumerate()
print(found["path"].decode(), found["product_string"], hex(found["usage_page"]))
with hid.Device(0x1209, 0x0001) as key:
    print(key.product)
    key.write(bytes.fromhex("00 ffffffff 86 0008") + b"nonce..." + bytes(49))
    print(key.read(64, 60_000)[7:15].decode(), flush=True)
    try:
        key.read(64, 60_000)
    except hid.HIDException:
        print("pulled out")
"""


def test_a_client_on_hidapis_hidraw_back_end(user, plug):
    device = plug()
    with user.start(user.python, "-c", HIDAPI) as client:
        lines = [client.stdout.readline() for _ in range(3)]
        assert lines == [f"{device.path} test key 0xf1d0\n", "test key\n", "nonce...\n"]
        device.unplug()
        assert client.communicate() == ("pulled out\n", "")


@pytest.mark.parametrize("transport", ["preload", "pty"])
def test_a_fault_set_inside_the_device_lands(user, transport):
    """tests/device/guest has the same for uhid."""
    script = """
        hash=$(head -c 32 /dev/zero | base64)
        printf '%s\\n' "$hash" example.com tester dGVzdGVy >request
        fido2-cred -M -i request "$SK_SOFT_DEVICE" | fido2-cred -V >made
        tail -n +2 made >key.pem
        printf '%s\\n' "$hash" example.com "$(head -n 1 made)" >request
        sk-soft run --fault bad-signature -- fido2-assert -G -i request -o lie "$SK_SOFT_DEVICE"
        fido2-assert -G -i request "$SK_SOFT_DEVICE" | fido2-assert -V -p key.pem
        ! fido2-assert -V -p -i lie key.pem
    """
    result = user("device", "--transport", transport, "--", "sh", "-ec", script)
    assert "FIDO_ERR_INVALID_SIG" in result.stderr
    assert [entry["faults"] for entry in user.journal("sign")] == [["bad-signature"], []]
