"""fido2_login.py PTY ORIGIN: what `sk-soft webauthn get` does, with python-fido2's client."""

import json
import sys

from fido2.client import DefaultClientDataCollector, Fido2Client
from fido2.hid import CtapHidDevice
from fido2.hid.base import HidDescriptor
from fido2.webauthn import PublicKeyCredentialRequestOptions
from support.pty_device import PACKET_SIZE, PtyConnection

path, origin = sys.argv[1:]
device = CtapHidDevice(HidDescriptor(path, 0, 0, PACKET_SIZE, PACKET_SIZE, None, None), PtyConnection(path))
options = PublicKeyCredentialRequestOptions.from_dict(json.load(sys.stdin))
login = Fido2Client(device, DefaultClientDataCollector(origin)).get_assertion(options).get_response(0)
print(json.dumps(dict(login)))
