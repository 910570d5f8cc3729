"""Times a passkey login from a new process: `sk-soft webauthn get`, and python-fido2's client on a pty."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from support import ROOT
from support.command import SkSoft
from support.pty_device import PtyDevice

ORIGIN = "https://example.org"
CREATION = {
    "challenge": "AAECAw",
    "rp": {"name": "Bench"},
    "user": {"id": "AQ", "name": "tester", "displayName": ""},
    "pubKeyCredParams": [],
    "authenticatorSelection": {"residentKey": "required", "userVerification": "required"},
}


def logins(sk: SkSoft, device: PtyDevice) -> tuple[Callable[[], float], Callable[[], float]]:
    """Each logs in once with the same passkey, and gives the microseconds from its start to its end."""
    made = json.loads(sk("webauthn", "create", "--origin", ORIGIN, input=json.dumps(CREATION)).stdout)
    allowed = [{"type": "public-key", "id": made["id"]}]
    options = {"challenge": "BAUG", "rpId": "example.org", "allowCredentials": allowed}
    request = json.dumps(options | {"userVerification": "required"}).encode()
    env = sk.env | {"PYTHONPATH": str(ROOT / "tests")}

    def login(*command: str | Path) -> float:
        start = time.perf_counter()
        ran = subprocess.run(command, env=env, input=request, stdout=subprocess.PIPE, check=True)
        elapsed = time.perf_counter() - start
        if json.loads(ran.stdout)["id"] != made["id"]:
            raise RuntimeError(f"{command} logged in with another key")
        return elapsed * 1e6

    client = Path(__file__).with_name("fido2_login.py")
    return (
        lambda: login("sk-soft", "webauthn", "get", "--origin", ORIGIN),
        lambda: login(sys.executable, client, device.path, ORIGIN),
    )
