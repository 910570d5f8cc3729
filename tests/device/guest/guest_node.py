"""The hidraw node: who finds it, who may make it, and how it comes and goes."""

import contextlib
import fcntl
import os
import shutil
import sys
from pathlib import Path

import pytest
from fido2.ctap2 import Ctap2
from fido2.hid import open_device
from support import ROOT
from support.command import wait_until
from support.ctap import register, sign

YKMAN = Path(sys.executable).with_name("ykman")


def test_libfido2_lists_it_until_it_is_unplugged(sk, plug):
    device = plug()
    assert sk.execute("fido2-token", "-L").stdout.startswith(f"{device.path}: vendor=0x1209, product=0x0001")
    device.unplug()
    assert sk.execute("fido2-token", "-L").stdout == ""
    device.plug_in()
    assert "FIDO_2_1" in sk.execute("fido2-token", "-I", device.path).stdout


def test_unplugged_after_one_lets_that_signature_through(sk, plug):
    device = plug()
    with open_device(str(device.path)) as hid:
        credential = register(Ctap2(hid))
        sk("fault", "add", "unplugged", "--after", "1")
        sign(Ctap2(hid), credential)
    wait_until(lambda: not device.path.exists(), "the node to go")


def test_two_devices_each_know_their_own_node(plug):
    devices = [plug(), plug("--profile", "yubikey5")]
    for device, name in zip(devices, ["sk-soft test key", "Yubico YubiKey OTP+FIDO+CCID"], strict=True):
        with open_device(str(device.path)) as hid:
            assert hid.product_name == name


def test_the_longest_request_gets_through_and_feature_reports_are_refused(plug):
    get_feature_of_65_bytes = 0xC0414807
    path = plug().path
    with open_device(str(path)) as hid, open(path, "r+b", buffering=0) as node:
        assert hid.ping(b"x" * 1792) == b"x" * 1792
        with pytest.raises(OSError, match="Input/output error"):
            fcntl.ioctl(node, get_feature_of_65_bytes, bytes(65))


def test_a_client_killed_while_it_awaits_a_touch_frees_the_device(sk, plug):
    device = plug()
    sk("fault", "add", "touch-manual=1h")
    with sk.start("ssh-keygen", "-t", "ecdsa-sk", "-f", "id", "-N", ""):
        wait_until(lambda: list(sk.home.glob("touch-*")), "the request to wait")
    wait_until(lambda: sk.journal("enroll"), "the request to be given up")
    assert "FIDO_2_1" in sk.execute("fido2-token", "-I", device.path).stdout


def test_ykman_shows_a_yubikey_5_with_fido2(sk, plug):
    plug("--profile", "yubikey5")
    info = sk.execute(YKMAN, "info", timeout=600).stdout
    assert "Device type: YubiKey 5C\n" in info and "Firmware version: 5.7.1\n" in info
    assert ["FIDO2", "Enabled"] in [line.split() for line in info.splitlines()]
    sk("pin", "set", "123456")
    fido = sk.execute(YKMAN, "fido", "info", timeout=600).stdout
    assert "19083c3d-8383-4b18-bc03-8f1c9ab2fd1b" in fido and "8 attempt(s) remaining" in fido


def test_without_dev_uhid_the_error_says_what_to_do(sk):
    with contextlib.ExitStack() as undo:
        os.rename("/dev/uhid", "/dev/uhid.hidden")
        undo.callback(os.rename, "/dev/uhid.hidden", "/dev/uhid")
        message = sk("device", "--", "true", status=1).stderr
    assert "modprobe uhid" in message and "--transport pty" in message
    sk("device", "--", "true")


def test_the_udev_rule_opens_it_to_a_group(sk, unprivileged):
    message = unprivileged("device", "--", "true", status=1).stderr
    assert "70-sk-soft.rules" in message and "--transport pty" in message

    sk.execute("groupadd", "--system", "--force", "sk-soft")
    os.makedirs("/run/udev/rules.d", exist_ok=True)
    shutil.copy(ROOT / "packaging/70-sk-soft.rules", "/run/udev/rules.d")
    sk.execute("udevadm", "control", "--reload")
    sk.execute("udevadm", "trigger", "--settle", "--name-match=/dev/uhid")

    member = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--groups=sk-soft"]
    listing = ["sk-soft", "--home", unprivileged.home, "device", "--", "fido2-token", "-L"]
    assert "vendor=0x1209" in sk.execute(*member, *listing).stdout
    assert "closed to this user" in unprivileged("device", "--", "true", status=1).stderr
