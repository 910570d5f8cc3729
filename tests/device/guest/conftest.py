"""These tests need root on a throw-away kernel with uhid. ../test_guest.py runs them there."""

import pytest
from support.pty_device import RunningDevice


@pytest.fixture
def plug(sk):
    """Plugs in a uhid device with the given options, and waits for udev to have seen it."""
    devices = []

    def plug(*options):
        devices.append(RunningDevice(sk, *options))
        sk.execute("udevadm", "settle")
        return devices[-1]

    yield plug
    for device in devices:
        device.close()
