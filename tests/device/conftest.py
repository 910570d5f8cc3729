"""A pty device on the test's token, and clients of it."""

import pytest
from fido2.ctap2.pin import ClientPin, PinProtocolV1, PinProtocolV2
from support.ctap import PIN
from support.pty_device import PtyDevice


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
