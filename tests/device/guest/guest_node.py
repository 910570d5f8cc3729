"""The hidraw node: who finds it, who may make it, and how it comes and goes."""

import contextlib
import fcntl
import itertools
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


def test_openssh_logs_in_and_is_refused_under_a_fault_set_inside_the_device(sk, sshd):
    sk("device", "--", "ssh-keygen", "-w", "internal", "-t", "ecdsa-sk", "-f", "id", "-N", "")
    sshd.authorize(sk.folder / "id.pub")
    login = sshd.command("id", provider="internal")
    sk("device", "--", *login)
    assert (
        "Permission denied"
        in sk("device", "--", "sk-soft", "run", "--fault=no-up", "--", *login, status=255).stderr
    )
    assert "user presence (authenticator touch) requirement not met" in sshd.last_log()


def test_auto_takes_uhid_and_preload_hides_the_machines_own_key(sk, plug):
    real = plug("--profile", "yubikey5").path
    assert sk("device", "--", "sh", "-c", 'echo "$LD_PRELOAD"').stdout == "\n"
    assert sk.execute("fido2-token", "-L").stdout.startswith(f"{real}: vendor=0x1050")
    look = f"fido2-token -L; ls -d /dev/hidraw* /sys/class/hidraw/*; ! fido2-token -I {real}"
    listed = sk("--home", "other", "device", "--transport", "preload", "--", "sh", "-ec", look).stdout
    assert listed.split("\n") == [
        "/dev/hidraw100: vendor=0x1209, product=0x0001 (sk-soft test key)",
        "/dev/hidraw100",
        "/sys/class/hidraw/hidraw100",
        "",
    ]


def test_a_preloaded_monitor_hears_of_other_devices_but_not_of_real_keys(sk, plug):
    monitor = [
        sys.executable,
        Path(__file__).parents[1] / "clients/udev.py",
        "monitor",
        "hid",
        "hidraw",
        "mem",
    ]
    with sk.start("sk-soft", "--home", "other", "device", "--transport", "preload", "--", *monitor) as client:
        assert client.stdout.readline() == "listening\n"
        plug()
        sk.execute("udevadm", "trigger", "--name-match=/dev/null")
        heard = list(itertools.takewhile(lambda line: line != "change mem /dev/null\n", client.stdout))
        assert client.poll() is None
    assert "add hid None\n" in heard and not [line for line in heard if "hidraw" in line]


def test_without_dev_uhid_the_error_says_what_to_do(sk):
    with contextlib.ExitStack() as undo:
        os.rename("/dev/uhid", "/dev/uhid.hidden")
        undo.callback(os.rename, "/dev/uhid.hidden", "/dev/uhid")
        message = sk("device", "--transport", "uhid", "--", "true", status=1).stderr
        assert "hidraw100" in sk("device", "--", "fido2-token", "-L").stdout
    assert "modprobe uhid" in message and "--transport pty" in message
    sk("device", "--transport", "uhid", "--", "true")


def test_the_udev_rule_opens_it_to_a_group(sk, unprivileged):
    uhid = ["device", "--transport", "uhid", "--"]
    message = unprivileged(*uhid, "true", status=1).stderr
    assert "hidraw100" in unprivileged("device", "--", "fido2-token", "-L").stdout
    assert "70-sk-soft.rules" in message and "--transport pty" in message

    sk.execute("groupadd", "--system", "--force", "sk-soft")
    os.makedirs("/run/udev/rules.d", exist_ok=True)
    shutil.copy(ROOT / "packaging/70-sk-soft.rules", "/run/udev/rules.d")
    sk.execute("udevadm", "control", "--reload")
    sk.execute("udevadm", "trigger", "--settle", "--name-match=/dev/uhid")

    member = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--groups=sk-soft"]
    listing = ["sk-soft", "--home", unprivileged.home, *uhid, "fido2-token", "-L"]
    assert "vendor=0x1209" in sk.execute(*member, *listing).stdout
    assert "closed to this user" in unprivileged(*uhid, "true", status=1).stderr
