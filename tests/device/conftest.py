"""Devices on the test's token, and clients of them."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from fido2.ctap2.pin import ClientPin, PinProtocolV1, PinProtocolV2
from support.ctap import PIN
from support.preload_device import PreloadDevice
from support.pty_device import PtyDevice

CLIENTS = Path(__file__).parent / "clients"


@pytest.fixture(scope="session")
def reachable(binary):
    """Gives a folder at a path that an ordinary user can read, which a checkout's may not be."""

    def reachable(folder):
        if os.geteuid() != 0 or all(
            step.stat().st_mode & 0o001 for step in [folder, *folder.resolve().parents]
        ):
            return folder.resolve()
        copy = binary.parent / folder.name
        if (
            not copy.exists()
            and subprocess.run(["cp", "-al", f"{folder}/.", copy], capture_output=True).returncode
        ):
            shutil.rmtree(copy, ignore_errors=True)
            shutil.copytree(folder, copy, symlinks=True)
        return copy

    return reachable


@pytest.fixture
def user(unprivileged, reachable):
    """An ordinary user, who can run `user.python` and the scripts in `user.clients`."""
    unprivileged.python = reachable(Path(sys.prefix)) / "bin/python"
    unprivileged.clients = reachable(CLIENTS)
    return unprivileged


@pytest.fixture
def plug(user):
    """Plugs in a preload device with the given options, for `user`."""
    with contextlib.ExitStack() as devices:
        yield lambda *options, **how: devices.enter_context(PreloadDevice(user, *options, **how))


@pytest.fixture
def device(sk):
    with PtyDevice(sk) as running:
        yield running
        assert running.process.poll() is None, running.messages()


@pytest.fixture
def ctap2(device):
    return device.ctap2()


@pytest.fixture(params=[PinProtocolV1, PinProtocolV2], ids=["protocol1", "protocol2"])
def client_pin(request, ctap2):
    """The PIN commands in each protocol, with the PIN set."""
    commands = ClientPin(ctap2, request.param())
    commands.set_pin(PIN)
    return commands
